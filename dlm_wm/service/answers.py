"""One answer for all the documents in a request: what the public is told, and what only the operator is."""

import json
import re
from collections.abc import Iterable
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.detect.text.predictions import Hints
from dlm_wm.files.extracts import Extract
from dlm_wm.scanning.results import DocumentResult, detect_in
from dlm_wm.service.content import PastedText, Upload, text_hash
from dlm_wm.service.limits import MAX_DOCUMENTS, Refusal

_GAPS_SHOWN = 3
_GAP_CHARACTERS = 600


def answer(detector: Detector, content: PastedText | Upload, max_characters: int, operator: bool) -> dict[str, Any]:
    _check_hints(content.hints, detector, operator)
    extracts = _within_limits(content.extracts(), max_characters)
    entries = detect_in(detector, extracts, [content.hints] * len(extracts))
    if failed := next((entry for entry in entries if entry.proxy_failed), None):
        # The proxy's message names a server of the operator's.
        cause = failed.error if operator else "Try again later, or with less text."
        raise Refusal(502, f"The detector's language model could not read the text. {cause}")
    read = [(entry, entry.found) for entry in entries if entry.found is not None]
    if not read:
        raise Refusal(422, f"Nothing could be read. {_gaps(entries)}")
    best, found = min(read, key=lambda each: (not each[1].watermarked, each[1].p_value))
    # Each document is one more chance of a false alarm, and the request as a whole must keep to the rate.
    p_value = min(1.0, found.p_value * len(read))
    watermarked = found.watermarked and (len(read) == 1 or p_value <= detector.fpr)

    # A marked document is never `too_short`, so showing that beside a positive verdict would leak which were marked.
    short = [] if watermarked else [entry for entry, each in read if each.too_short]
    gaps = _gaps(entries)
    public = {
        "watermarked": True if watermarked else None if short or gaps else False,
        "too_short": bool(short),
        "partly_unread": bool(gaps),
        "summary": _summary(watermarked, short, len(read), gaps),
        "content": content.describe(),
        "fpr": detector.fpr,
    }
    if not operator:
        return public
    detection = found.to_dict() | {"p_value": p_value, "gave_up": any(each.gave_up for _, each in read)}
    if not watermarked:
        detection |= {"identity": None, "names": [], "key_id": None, "spans": []}
    if isinstance(content, Upload):
        detection |= {"source": best.source, "documents": [entry.to_dict() for entry in entries]}
    if content.hints != Hints():
        detection |= {"hints": _signed_form(content.hints)}
    return public | {name: value for name, value in detection.items() if name not in public}


def _check_hints(hints: Hints, detector: Detector, operator: bool) -> None:
    """Each other hint is another test of the same text, so the public could try them until one raised a false alarm."""
    if hints == Hints():
        return
    if not operator:
        raise Refusal(403, "Only the operator can give a prompt or a temperature. Leave them out, or send the token.")
    if detector.proxy is None:
        raise Refusal(422, "A prompt or a temperature only helps a proxy. Leave them out, or serve with --proxy.")


def _signed_form(hints: Hints) -> dict[str, Any]:
    """The hints change the p-value, so the result records them. A prompt is content, and is only hashed."""
    prompt = hints.prompt if isinstance(hints.prompt, str | None) else json.dumps(hints.prompt)
    return {"prompt_sha256": None if prompt is None else text_hash(prompt), "temperature": hints.temperature}


def _within_limits(extracts: Iterable[Extract], max_characters: int) -> list[Extract]:
    kept, characters = [], 0
    for extract in extracts:
        kept.append(extract)
        characters += len(extract.text)
        if characters > max_characters or len(kept) > MAX_DOCUMENTS:
            limit = f"{MAX_DOCUMENTS:,} documents" if len(kept) > MAX_DOCUMENTS else f"{max_characters:,} characters"
            raise Refusal(413, f"The content is over the limit of {limit}. Split it into parts.")
    return kept


def _gaps(entries: list[DocumentResult]) -> str:
    unread = [each for each in entries if each.error or each.unread]
    gaps = [f"{each.source}: {each.error or '; '.join(each.unread) + '.'}" for each in unread[:_GAPS_SHOWN]]
    more = [f"And {len(unread) - _GAPS_SHOWN:,} more."] if len(unread) > _GAPS_SHOWN else []
    return " ".join([*map(_for_the_web, gaps), *more])


def _for_the_web(message: str) -> str:
    """A file reader's message with our form's fields in the place of command-line options, cut to a safe length."""
    message = re.sub(r"--(field|encoding)\b", r"the option '\1'", message)
    return message if len(message) <= _GAP_CHARACTERS else message[:_GAP_CHARACTERS] + "…"


def _summary(watermarked: bool, short: list[DocumentResult], read: int, gaps: str) -> str:
    """The public verdict. DocumentResult.summary cannot serve: it gives away the identity and the p-value."""
    if watermarked:
        verdict = "Watermarked. Some or all of this text carries the mark."
    elif len(short) == read:
        verdict = f"Cannot tell. There is too little text. {_for_the_web(short[0].why_short or '')}".strip()
    elif short:
        verdict = f"Cannot tell. No mark was found, but {len(short):,} of {read:,} documents held too little text."
    elif gaps:
        verdict = "Cannot tell. No mark was found in the part that was read."
    else:
        verdict = "No watermark found. That does not show that a person wrote the text."
    return f"{verdict} Not read: {gaps}" if gaps else verdict
