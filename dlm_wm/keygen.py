"""A new key for a model."""

import os
import secrets
import warnings
from typing import Any

from dlm_wm.detect.colored.recovery import REACH
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.loading import hub
from dlm_wm.loading.families import warn_if_assumed
from dlm_wm.loading.profiles import Profile, find_profile, read_table
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.scheme.formats import choose_format
from dlm_wm.scheme.key import SECRET_BYTES, Key
from dlm_wm.scheme.layout import Layout

Path = str | os.PathLike[str]


def new_key(model: Path, tokenizer: Path | None, profile: Path | None, secret: bytes | None, **settings: Any) -> Key:
    """`settings` are those of Layout.choose, and `key_format`."""
    if not isinstance(model, str | os.PathLike) or not str(model):
        raise WatermarkError(f"Name the model by its hub name or folder, not by {type(model).__name__} or nothing.")
    if secret is not None and (not isinstance(secret, bytes) or len(secret) != SECRET_BYTES):
        raise WatermarkError(f"A secret is {SECRET_BYTES} bytes. Leave it out to get a random one.")
    name, table = hub.portable_name(str(model)), None if profile is None else read_table(profile)
    facts = find_profile(name) if table is None else Profile.from_table(table)
    warn_if_assumed(facts, name)
    if settings["colors"] is None and not settings["paper"]:
        settings["colors"] = facts.colors
    ungraded = bool(settings["paper"]) or settings["parity"] is not None or settings["fragment_bits"] is not None
    key_format = choose_format(settings.pop("key_format", None), ungraded)
    layout = Layout.choose(**settings, sealed=key_format.graded)
    if layout.colors == 2 and layout.widths[0] > REACH["exhaustive"]:
        warnings.warn(
            f"With two colors, a polynomial of {layout.widths[0]} bits is found only if almost every pair holds, "
            "which is rare in real text. Use --fragment-bits 16.",
            WatermarkWarning,
            stacklevel=3,
        )
    source = hub.portable_name(str(tokenizer or facts.tokenizer or name))
    # A model that ships vocab.json may have been saved again, or be given a tokenizer, with only tokenizer.json.
    pattern = facts.split_pattern if facts.split_pattern and hub.find_file(source, "vocab.json") else None
    vocabulary, secret = load_vocabulary(source, pattern), secret or secrets.token_bytes(SECRET_BYTES)
    return Key(secret, layout, name, source, vocabulary.sha256, pattern, table, key_format.version, vocabulary.revision)
