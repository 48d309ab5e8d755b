"""The facade: it only delegates. What needs torch is imported late, so that detection starts quickly."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dlm_wm.detect.detector import Detector, Text
from dlm_wm.detect.result import Detection
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.keygen import Path, new_key
from dlm_wm.loading.families import profile_for
from dlm_wm.loading.profiles import Profile
from dlm_wm.loading.tokenizers import vocabulary_for
from dlm_wm.proxy import load_proxy
from dlm_wm.readback import reads_back
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identities, Identity, identity_of, parse_identities, parse_identity
from dlm_wm.scheme.key import Key

if TYPE_CHECKING:
    from dlm_wm.analysis.planning import Plan
    from dlm_wm.generation.checkup import Checkup
    from dlm_wm.generation.generator import TextGenerator
    from dlm_wm.generation.prompts import Prompt
    from dlm_wm.generation.writer import Generated
    from dlm_wm.integrations.masked.dream import DreamHook
    from dlm_wm.integrations.request import EmbedRequest
    from dlm_wm.integrations.transformers.processors import Processors


class Watermark:
    """A key, and everything that can be done with it.

    The methods that embed take an `identity` (or a list, one for each row), a `policy`, and the other fields of
    Marking: `strength`, `pace`, `horizon`, `floor`, `protect`, `salt`, `threshold`, `patience` and `budget`.
    """

    def __init__(self, key: Key, tokenizer: Path | None = None) -> None:
        self.key, self.fingerprint = key, Fingerprint(key, vocabulary_for(key, str(tokenizer or key.tokenizer)))

    def __repr__(self) -> str:
        return f"Watermark(id={self.key.id!r}, model={self.key.model!r}, bits={self.key.layout.bits})"

    def __reduce__(self) -> tuple[type[Watermark], tuple[Key, str]]:
        return type(self), (self.key, self.fingerprint.vocabulary.name)

    @classmethod
    def create(
        cls,
        model: Path,
        bits: int = 32,
        colors: int | None = None,
        fragment_bits: int | None = None,
        context: int = 1,
        paper: bool = False,
        *,
        parity: bool | None = None,
        salt_bits: int | None = None,
        tokenizer: Path | None = None,
        profile: Path | None = None,
        secret: bytes | None = None,
    ) -> Watermark:
        """A new key for a model: a hub name or a folder. `secret` is for tests, which need the same key each time."""
        widths = {"bits": bits, "salt_bits": salt_bits, "fragment_bits": fragment_bits, "parity": parity}
        return cls(new_key(model, tokenizer, profile, secret, colors=colors, context=context, paper=paper, **widths))

    @classmethod
    def load(cls, path: Path, tokenizer: Path | None = None) -> Watermark:
        """`tokenizer` names another copy of the key's tokenizer, or of its model's folder, if that has moved."""
        return cls(Key.load(path), tokenizer)

    def save(self, path: Path) -> None:
        """Write the key, readable by its owner alone. An existing file is never overwritten."""
        self.key.save(path)

    @cached_property
    def profile(self) -> Profile:
        return profile_for(self.fingerprint)

    def identity_of(self, name: str) -> int:
        """The identity that this key gives a user's name."""
        return identity_of(self.key, name)

    def detect(self, text: Text, **options: Any) -> Detection:
        """Read a text, or a list of token ids. Options: fpr, identity, user, candidates, spans, algorithm, proxy."""
        return self.detector(**options)(text)

    def detector(self, *others: Watermark, proxy: Any = None, **options: Any) -> Detector:
        """`detect` as a function for many texts, under this key and `others`, with the options prepared once."""
        return Detector([each.fingerprint for each in (self, *others)], proxy=load_proxy(proxy), **options)

    def verify(self, text: Text, identity: Identity | None) -> bool:
        """Whether a reader who did not know the identity would get it from this text. With 0 bits: find the mark."""
        return reads_back(self.fingerprint, text, parse_identity(identity, self.key.layout.bits))

    def plan(self, texts: Iterable[str], **options: float) -> Plan:
        """How much text like these marked samples an identity needs. The options are those of `dlm_wm.plan`."""
        from dlm_wm.analysis.planning import plan_from_texts

        return plan_from_texts(self.fingerprint, [texts] if isinstance(texts, str) else texts, **options)

    def hook(
        self,
        identity: Identities,
        policy: str | None = None,
        *,
        mask_id: int | None = None,
        temperature: float | None = None,
        **marking: Any,
    ) -> DreamHook:
        """`bias` and `commit` for a loop of your own, and `dream` for Dream's."""
        from dlm_wm.integrations.wrapping import hook

        return hook(self._order(identity, policy, marking), self.profile, mask_id, temperature)

    def wrap(
        self,
        target: Any,
        identity: Identities,
        policy: str | None = None,
        *,
        mask_id: int | None = None,
        temperature: float | None = None,
        shifted: bool | None = None,
        strict: bool = False,
        **marking: Any,
    ) -> Any:
        """A diffusers pipeline or a model, watermarked, to be called as before. The original stays unmarked.

        Output that does not carry its identity gives a warning, or with `strict` an error. `mask_id`, `temperature`
        and `shifted` describe the loop that will call a masked model.
        """
        from dlm_wm.integrations.wrapping import wrap

        return wrap(target, self._order(identity, policy, marking, strict), mask_id, temperature, shifted)

    def logits_processor(
        self,
        identity: Identities,
        policy: str | None = None,
        *,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        min_p: float | None = None,
        **marking: Any,
    ) -> Processors:
        """For transformers' `generate`. Give it the temperature, top-k, top-p and min-p that you give `generate`."""
        from dlm_wm.integrations.wrapping import logits_processor

        order = self._order(identity, policy, marking)
        return logits_processor(order, self.profile, min_p, temperature=temperature, top_k=top_k, top_p=top_p)

    def generate(self, prompts: Any, identity: Identities, policy: str | None = None, **options: Any) -> Any:
        """A Generated for one prompt, or a list of them for a list. The options are those of `stream`."""
        return self._text_generator.generate(prompts, identity, policy, **options)

    def stream(
        self, prompts: Iterable[Prompt], identity: Identities, policy: str | None = None, **options: Any
    ) -> Iterator[Generated]:
        """Write marked text after each prompt (and before its `suffix`), yielding each batch as it is done.

        The options: the fields of Marking and Sampling; suffix, seed, batch_size, strict, on_progress and on_step; and
        device, device_map, dtype and trust_remote_code. `model` is a name, a folder or a loaded model to use instead of
        the key's own; it must have the key's tokenizer.
        """
        return self._text_generator.stream(prompts, identity, policy, **options)

    def check(self, model: Any = None, prompts: Iterable[Prompt] | None = None, **options: Any) -> Checkup:
        """Run a model briefly, and say whether the mark gets in. The options are the settings of `stream`."""
        from dlm_wm.generation.checkup import check

        return check(self._text_generator, model, prompts, **options)

    @cached_property
    def _text_generator(self) -> TextGenerator:
        from dlm_wm.generation.generator import TextGenerator

        return TextGenerator(self.fingerprint)

    def _order(
        self, identity: Identities, policy: str | None, marking: dict[str, Any], strict: bool = False
    ) -> EmbedRequest:
        from dlm_wm.integrations.request import EmbedRequest

        identities = parse_identities(identity, self.key.layout.bits)
        return EmbedRequest(self.fingerprint, identities, EmbedConfig.of(policy, marking), strict)
