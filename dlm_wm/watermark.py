"""The facade. torch is imported only by the methods that embed, so that detection starts quickly."""

from __future__ import annotations

import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from dlm_wm.detect.detector import Detector, Text
from dlm_wm.detect.recovery import REACH
from dlm_wm.detect.result import Detection
from dlm_wm.embed.marking import Marking, pace_for
from dlm_wm.errors import WatermarkError, WatermarkWarning, check_integer
from dlm_wm.scheme import hub
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identities, Identity, identity_of, parse_identities, parse_identity
from dlm_wm.scheme.key import SECRET_BYTES, Key
from dlm_wm.scheme.layout import Layout
from dlm_wm.scheme.profiles import Profile, Sampling, find_profile, read_table
from dlm_wm.scheme.vocabulary import load_vocabulary

if TYPE_CHECKING:
    from dlm_wm.analysis.planning import Plan
    from dlm_wm.embed.run import Step
    from dlm_wm.generation.loading import Model
    from dlm_wm.generation.prompts import Prompt
    from dlm_wm.generation.writer import Generated, Seeds
    from dlm_wm.integrations.autoregressive import Processors
    from dlm_wm.integrations.dream import DreamHook

Path = str | os.PathLike[str]


class Watermark:
    """A key, and everything that can be done with it.

    The methods that embed take an `identity` (or a list, one for each row), a `policy`, and the other fields of
    Marking: `strength`, `pace`, `floor`, `protect`, `salt`, `threshold`, `patience` and `budget`.
    """

    def __init__(self, key: Key, tokenizer: Path | None = None) -> None:
        self.key = key
        self.fingerprint = Fingerprint(key, load_vocabulary(str(tokenizer or key.tokenizer), key.split_pattern))
        self._models: dict[tuple[object, ...], Model] = {}
        self._loading = threading.Lock()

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
        if not isinstance(model, str | os.PathLike) or not str(model):
            raise WatermarkError(f"Name the model by its hub name or folder, not by {type(model).__name__} or nothing.")
        if secret is not None and (not isinstance(secret, bytes) or len(secret) != SECRET_BYTES):
            raise WatermarkError(f"A secret is {SECRET_BYTES} bytes. Leave it out to get a random one.")
        name, table = hub.portable_name(str(model)), None if profile is None else read_table(profile)
        facts = find_profile(name) if table is None else Profile.from_table(table)
        colors = facts.colors if colors is None and not paper else colors
        layout = Layout.choose(bits, colors, fragment_bits, context, paper, parity, salt_bits)
        if layout.colors == 2 and layout.widths[0] > REACH["exhaustive"]:
            warnings.warn(
                f"With two colors, a polynomial of {layout.widths[0]} bits is found only if almost every pair holds, "
                "which is rare in real text. Use --fragment-bits 16.",
                WatermarkWarning,
                stacklevel=2,
            )
        source = hub.portable_name(str(tokenizer or facts.tokenizer or name))
        digest = load_vocabulary(source, facts.split_pattern).sha256
        return cls(
            Key(secret or secrets.token_bytes(SECRET_BYTES), layout, name, source, digest, facts.split_pattern, table)
        )

    @classmethod
    def load(cls, path: Path, tokenizer: Path | None = None) -> Watermark:
        """`tokenizer` names another copy of the key's tokenizer, if that has moved."""
        return cls(Key.load(path), tokenizer)

    def save(self, path: Path) -> None:
        """Write the key, readable by its owner alone. An existing file is never overwritten."""
        self.key.save(path)

    def identity_of(self, name: str) -> int:
        """The identity that this key gives a user's name."""
        return identity_of(self.key, name)

    def detect(self, text: Text, **options: Any) -> Detection:
        """Read a text, or a list of token ids. The options: fpr, identity, user, candidates, spans and algorithm."""
        return self.detector(**options)(text)

    def detector(self, *others: Watermark, **options: Any) -> Detector:
        """`detect` as a function for many texts, under this key and `others`, with the options prepared once."""
        return Detector([each.fingerprint for each in (self, *others)], **options)

    def verify(self, text: Text, identity: Identity | None) -> bool:
        """Whether a reader who did not know the identity would get it from this text. With 0 bits: find the mark."""
        number = parse_identity(identity, self.key.layout.bits)
        if not self.key.layout.bits:
            return self.detect(text).watermarked
        # The cheap test goes first: where a wide polynomial is absent, the search for it takes a minute.
        return bool(self.detect(text, identity=number)) and self.detect(text).identity == number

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
        return self._hook(self._identities(identity), Marking.of(policy, marking), mask_id, temperature)

    def wrap(
        self,
        target: Any,
        identity: Identities,
        policy: str | None = None,
        *,
        mask_id: int | None = None,
        temperature: float | None = None,
        shifted: bool | None = None,
        **marking: Any,
    ) -> Any:
        """A diffusers pipeline or a model, watermarked, to be called as before. The original stays unmarked.

        `mask_id`, `temperature` and `shifted` describe the loop that will call a masked model.
        """
        from dlm_wm.integrations import wrapping

        identities, how = self._identities(identity), Marking.of(policy, marking)
        if wrapping.is_pipeline(target):
            return wrapping.marked_pipeline(target, self.fingerprint, identities, how, self._check)
        causal = self.profile.loop == "causal" and mask_id is None
        make_hook = None if causal else partial(self._hook, identities, how, mask_id, temperature)
        shifted = self.profile.shifted if shifted is None else shifted
        return wrapping.marked_model(target, self.fingerprint, identities, how, make_hook, shifted)

    def logits_processor(
        self,
        identity: Identities,
        policy: str | None = None,
        *,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        **marking: Any,
    ) -> Processors:
        """For transformers' `generate`. Give it the temperature, top-k and top-p that you give `generate`."""
        from dlm_wm.integrations.autoregressive import MarkingProcessor, Processors

        sampling = Sampling(top_k=0, temperature=self.profile.sampling.temperature).updated(
            temperature=temperature, top_k=top_k, top_p=top_p
        )
        how = Marking.of(policy, marking)
        return Processors([MarkingProcessor(self.fingerprint, self._identities(identity), how, sampling)])

    def generate(self, prompts: Any, identity: Identities, policy: str | None = None, **options: Any) -> Any:
        """A Generated for one prompt, or a list of them for a list. The options are those of `stream`."""
        single = isinstance(prompts, str) or (isinstance(prompts, list) and prompts and isinstance(prompts[0], Mapping))
        results = list(self.stream([prompts] if single else prompts, identity, policy, **options))
        return results[0] if single else results

    def stream(
        self,
        prompts: Iterable[Prompt],
        identity: Identities,
        policy: str | None = None,
        *,
        suffix: str | Sequence[str] = "",
        seed: Seeds = None,
        batch_size: int = 8,
        model: Any = None,
        device: str | None = None,
        dtype: Any = "auto",
        trust_remote_code: bool = False,
        on_progress: Callable[[float], None] = lambda share: None,
        on_step: Callable[[Step], None] | None = None,
        **settings: Any,
    ) -> Iterator[Generated]:
        """Write marked text after each prompt (and before its suffix), yielding each batch as it is done.

        `settings` are the fields of Marking and Sampling. `model` is a name, a folder or a loaded model to use instead
        of the key's own; it must have the key's tokenizer.
        """
        from dlm_wm.embed.run import NO_MASK
        from dlm_wm.generation import loops, writer

        given = {name: settings.pop(name) for name in Marking.__dataclass_fields__ if name in settings}
        profile, identities = self._profile_of(model), self._identities(identity)
        sampling, prompts = profile.sampling.updated(**settings), list(prompts)
        if given.get("pace") is None:
            given["pace"] = pace_for(self.key.layout.payload, sampling.length)
        marking = Marking.of(policy, given)
        mask_id = self._mask_id(profile) if profile.masks else NO_MASK
        loaded = self._load(model, profile, device, dtype, trust_remote_code)
        job = loops.Job(loaded, self.fingerprint, marking, sampling, mask_id, on_progress, on_step)
        suffixes = [suffix] * len(prompts) if isinstance(suffix, str) else suffix
        rows = writer.prepare(job, prompts, suffixes, identities, seed)
        return writer.write(job, rows, batch_size, partial(self._check, warn=not marking.off))

    @cached_property
    def profile(self) -> Profile:
        return find_profile(self.key.model) if self.key.profile is None else Profile.from_table(self.key.profile)

    def _profile_of(self, model: Any) -> Profile:
        named = isinstance(model, str | os.PathLike)
        return find_profile(str(model)) if named and self.key.profile is None else self.profile

    def _identities(self, identity: Identities) -> list[int]:
        return parse_identities(identity, self.key.layout.bits)

    def _mask_id(self, profile: Profile) -> int:
        mask_id = self.fingerprint.vocabulary.mask_id if profile.mask_id is None else profile.mask_id
        if mask_id is None:
            raise WatermarkError(
                f"{self.key.model} has no mask token. Pass mask_id, or state it in a profile. For an autoregressive "
                "model use logits_processor."
            )
        return mask_id

    def _hook(
        self, identities: list[int], marking: Marking, mask_id: int | None, temperature: float | None
    ) -> DreamHook:
        from dlm_wm.integrations.dream import DreamHook

        mask_id = self._mask_id(self.profile) if mask_id is None else mask_id
        check_integer("mask_id", mask_id, 0)
        temperature = self.profile.sampling.temperature if temperature is None else temperature
        return DreamHook(self.fingerprint, identities, marking, mask_id, temperature)

    def _load(self, model: Any, profile: Profile, device: str | None, dtype: Any, trust_remote_code: bool) -> Model:
        """The last model that was loaded by name stays loaded."""
        from dlm_wm.generation.loading import Model, load_network, load_tokenizer

        named = model is None or isinstance(model, str | os.PathLike)
        name = str(model or self.key.model) if named else None
        options = (name, device, str(dtype), trust_remote_code)
        with self._loading:
            if options not in self._models:
                network = load_network(name, profile, device, dtype, trust_remote_code) if name else None
                source = profile.tokenizer or name if name and model else self.fingerprint.vocabulary.name
                tokenizer = load_tokenizer(source, profile, trust_remote_code)
                self.fingerprint.vocabulary.check_same(tokenizer)
                self._models = {options: Model(network, tokenizer, profile)}
            loaded = self._models[options]
        return loaded if named else Model(getattr(model, "unmarked_model", model), loaded.tokenizer, profile)

    def _check(self, texts: Sequence[Text], identities: list[int], warn: bool = True) -> list[bool]:
        verified = [self.verify(text, identity) for text, identity in zip(texts, identities, strict=True)]
        if warn and not all(verified):
            warnings.warn(
                f"The identity cannot be read back from {verified.count(False)} of {len(texts)} texts: they are too "
                "short or too predictable. Code, numbers and copied text carry nothing. Write more tokens, or "
                "lower the floor.",
                WatermarkWarning,
                stacklevel=3,
            )
        return verified
