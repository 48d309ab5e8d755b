"""The facade, which only delegates. What needs PyTorch is imported late, so that detection starts quickly."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, Unpack, overload

from dlm_wm import lazy
from dlm_wm.analysis.options import PlanOptions
from dlm_wm.detect.detector import Detector, Text
from dlm_wm.detect.options import DetectOptions
from dlm_wm.detect.result import Detection
from dlm_wm.detect.text.weights import Proxy
from dlm_wm.embed.config import EmbedConfig, EmbedOptions
from dlm_wm.errors import check_options, require_library, require_torch
from dlm_wm.generation.options import GenerateOptions, LoadOptions
from dlm_wm.keygen import Path, new_key
from dlm_wm.loading.families import profile_for
from dlm_wm.loading.profiles import Profile, SamplingOptions
from dlm_wm.loading.tokenizers import vocabulary_for
from dlm_wm.proxy import load_proxy
from dlm_wm.readback import reads_back
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identities, Identity, identity_of, parse_identities, parse_identity
from dlm_wm.scheme.key import Key

if TYPE_CHECKING:
    from dlm_wm.integrations.request import EmbedRequest

Target = TypeVar("Target")


class KeyOptions(TypedDict, total=False):
    """The less common settings of a new key. None stands for an option's default.

    Attributes:
        key_format: 3, or 2 for a key that older releases read. `paper`, `parity` and `fragment_bits` imply 2.
        parity: Add a parity fragment, so that less text names the identity. On where format 2's fragments allow it.
        salt_bits: Bits that vary between one identity's texts, against forgery. Default 8.
        tokenizer: Where the tokenizer is, if it is not with the model.
        profile: A TOML file of facts about the model, instead of a shipped one. The key keeps a copy.
        secret: 32 bytes to use instead of random ones, for tests that need the same key each time.
    """

    key_format: int | None
    parity: bool | None
    salt_bits: int | None
    tokenizer: Path | None
    profile: Path | None
    secret: bytes | None


class CheckOptions(EmbedOptions, SamplingOptions, LoadOptions, total=False):
    """The `EmbedOptions`, the `SamplingOptions`, the `LoadOptions`, and these.

    Attributes:
        policy: The commit policy, as in `Watermark.generate`.
        seed: Another seed gives other texts. Default 0.
        batch_size: Prompts that are written together. Default 8.
        on_progress: Called with the share of all the text that is written, from 0 to 1.
        on_step: Called after each step of a masked model, as in `GenerateOptions`.
    """

    policy: str | None
    seed: int
    batch_size: int
    on_progress: Callable[[float], None]
    on_step: Callable[[Any], None] | None


class Watermark:
    """A secret key, with everything that can be done with it. Get one from `create` or `load`.

    Args:
        key: The secret and its settings.
        tokenizer: Another copy of the key's tokenizer, if that has moved.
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
        **options: Unpack[KeyOptions],
    ) -> Watermark:
        """Make a new key. Only the model's tokenizer and configuration are downloaded.

        Args:
            model: A hub name or a folder.
            bits: The width of an identity, up to 256. With 0 the mark carries no identity.
            colors: 2, 4, 8, 16 or 32: one pair of tokens in this many holds by chance. The profile has the default.
            fragment_bits: The bits that each polynomial carries: 16 by default, and at most 40.
            context: The tokens hashed before each token: 1, or 2 to make forgery harder.
            paper: Use the paper's scheme exactly, with two colors and raw token ids.
            **options: The `KeyOptions`.
        """
        check_options(cls.create, options, KeyOptions)
        settings: dict[str, Any] = {**dict.fromkeys(KeyOptions.__annotations__), **options}
        settings.update(bits=bits, colors=colors, fragment_bits=fragment_bits, context=context, paper=paper)
        return cls(new_key(model, **settings))

    @classmethod
    def load(cls, path: Path, tokenizer: Path | None = None) -> Watermark:
        """Open a key file of any format.

        Args:
            path: The file that `save` or `dlm-wm keygen` wrote.
            tokenizer: Another copy of the key's tokenizer, or of its model's folder, if that has moved.
        """
        return cls(Key.load(path), tokenizer)

    def save(self, path: Path) -> None:
        """Write the key to `path`, readable by its owner alone. An existing file is never overwritten."""
        self.key.save(path)

    @cached_property
    def profile(self) -> Profile:
        """The facts about the key's model: its loop, its mask token, its sampling defaults."""
        return profile_for(self.fingerprint)

    def identity_of(self, name: str) -> int:
        """The identity that this key gives to a user's `name`."""
        return identity_of(self.key, name)

    def detect(self, text: Text, **options: Unpack[DetectOptions]) -> Detection:
        """Say whether a text carries this key's mark, and whose identity.

        Args:
            text: A string, or token ids.
            **options: The `DetectOptions`.
        """
        check_options(self.detect, options, DetectOptions)
        return self.detector(**options)(text)

    def detector(self, *others: Watermark, **options: Unpack[DetectOptions]) -> Detector:
        """`detect` as a function for many texts, with its options prepared once.

        Args:
            *others: More keys to try, such as those that this one replaced.
            **options: The `DetectOptions`.
        """
        check_options(self.detector, options, DetectOptions)
        fingerprints = [each.fingerprint for each in (self, *others)]
        prepared: dict[str, Any] = {**options, "proxy": load_proxy(options.get("proxy"), fingerprints)}
        return Detector(fingerprints, **prepared)

    def verify(self, text: Text, identity: Identity | None) -> bool:
        """Whether a reader who did not know `identity` would get it from `text`. With 0 bits: would find the mark."""
        return reads_back(self.fingerprint, text, parse_identity(identity, self.key.layout.bits))

    def plan(
        self, texts: Iterable[str], *, proxy: Proxy | Path | None = None, **options: Unpack[PlanOptions]
    ) -> lazy.Plan:
        """Say how much text an identity needs, judging by samples.

        Args:
            texts: Texts that were marked under this key, with the settings that you will use.
            proxy: As in `DetectOptions`. The plan then also gives the length for a reader who has that proxy.
            **options: The `PlanOptions`.
        """
        check_options(self.plan, options, PlanOptions)
        require_library("Planning", "scipy")
        from dlm_wm.analysis.planning import plan_from_texts

        samples = [texts] if isinstance(texts, str) else texts
        return plan_from_texts(self.fingerprint, samples, load_proxy(proxy, [self.fingerprint]), **options)

    def hook(
        self,
        identity: Identities,
        policy: str | None = None,
        *,
        mask_id: int | None = None,
        temperature: float | None = None,
        ranking: Literal["drawn", "other"] = "drawn",
        seed: Any = None,
        **options: Unpack[EmbedOptions],
    ) -> lazy.Hook:
        """Mark a masked-diffusion loop of your own through `bias` and `commit`, or Dream's through `dream`.

        Args:
            identity: A number, or a list with one for each row. None under a key of 0 bits.
            policy: The commit policy: "none" (the default), "basic", "refined", "sliding", "hybrid" or "revisit".
            mask_id: Your loop's mask token, if it is not the profile's.
            temperature: What your loop divides the logits by after `bias`, if it is not the profile's.
            ranking: How a sampling loop chooses its positions: by the probability of the token that it has "drawn"
                there, as LLaDA's does, or by anything "other", such as entropy or chance.
            seed: Your loop's `torch.Generator`, or its seed, if it does not sample with torch's default generator.
            **options: The `EmbedOptions`.
        """
        check_options(self.hook, options, EmbedOptions)
        request = self._request(identity, policy, options)
        from dlm_wm.integrations.wrapping import hook

        return hook(request, self.profile, mask_id, temperature, ranking, seed)

    def wrap(
        self,
        target: Target,
        identity: Identities,
        policy: str | None = None,
        *,
        mask_id: int | None = None,
        temperature: float | None = None,
        shifted: bool | None = None,
        strict: bool = False,
        read_with: Literal["key", "model"] = "key",
        **options: Unpack[EmbedOptions],
    ) -> Target:
        """A model or a pipeline that marks what it writes. Call it as before; the original stays unmarked.

        Args:
            target: A loaded model, a transformers or diffusers pipeline, or an object that holds a model. No
                weights are copied.
            identity: A number, or a list with one for each row. None under a key of 0 bits.
            policy: The commit policy. Only a pipeline that can mask a position again takes another than "none".
            mask_id: The mask token of the loop that will call a masked model, if it is not the profile's.
            temperature: That loop's temperature, if it is not the profile's.
            shifted: Whether a position's logits predict the next position, if the profile has that wrong.
            strict: Raise `UnmarkedError`, instead of warning, when the output does not carry its identity.
            read_with: "model" if your reader will have the model: output that only such a reader can name then passes.
            **options: The `EmbedOptions`.
        """
        check_options(self.wrap, options, EmbedOptions)
        request = self._request(identity, policy, options, strict, read_with)
        from dlm_wm.integrations.wrapping import wrap

        return wrap(target, request, mask_id, temperature, shifted)

    def logits_processor(
        self,
        identity: Identities,
        policy: str | None = None,
        *,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        min_p: float | None = None,
        **options: Unpack[EmbedOptions],
    ) -> lazy.Processors:
        """The `logits_processor` argument of transformers' `generate`. It reads nothing back: call `verify` for that.

        Args:
            identity: A number, or a list with one for each row. None under a key of 0 bits.
            policy: Only "none", since `generate` never masks a position again.
            temperature: The one that you give `generate`, which applies it after this processor. 0 is greedy.
            top_k: The one that you give `generate`.
            top_p: The one that you give `generate`.
            min_p: The one that you give `generate`.
            **options: The `EmbedOptions`.
        """
        check_options(self.logits_processor, options, EmbedOptions)
        request = self._request(identity, policy, options)
        from dlm_wm.integrations.wrapping import logits_processor

        return logits_processor(request, self.profile, min_p, temperature=temperature, top_k=top_k, top_p=top_p)

    @overload
    def generate(  # type: ignore[overload-overlap]  # a string is an iterable of strings too
        self,
        prompts: str | Sequence[Mapping[str, Any]],
        identity: Identities,
        policy: str | None = None,
        **options: Unpack[GenerateOptions],
    ) -> lazy.Generated: ...

    @overload
    def generate(
        self,
        prompts: Iterable[lazy.Prompt],
        identity: Identities,
        policy: str | None = None,
        **options: Unpack[GenerateOptions],
    ) -> list[lazy.Generated]: ...

    def generate(
        self,
        prompts: lazy.Prompt | Iterable[lazy.Prompt],
        identity: Identities,
        policy: str | None = None,
        **options: Unpack[GenerateOptions],
    ) -> lazy.Generated | list[lazy.Generated]:
        """Load the key's model, and write marked text with it.

        Args:
            prompts: A string or a list of chat messages, for one result. Or a list of such, for a list of results.
            identity: A number, or a list with one for each prompt. None under a key of 0 bits.
            policy: The commit policy, for a masked model. By default "revisit" from four tokens a step, else "none".
            **options: The `GenerateOptions`.
        """
        check_options(self.generate, options, GenerateOptions)
        return self._text_generator.generate(prompts, identity, policy, **options)

    def stream(
        self,
        prompts: Iterable[lazy.Prompt],
        identity: Identities,
        policy: str | None = None,
        **options: Unpack[GenerateOptions],
    ) -> Iterator[lazy.Generated]:
        """As `generate`, but yield the results as each batch is done.

        Args:
            prompts: Strings, or lists of chat messages.
            identity: A number, or a list with one for each prompt. None under a key of 0 bits.
            policy: As in `generate`.
            **options: The `GenerateOptions`.
        """
        check_options(self.stream, options, GenerateOptions)
        return self._text_generator.stream(prompts, identity, policy, **options)

    def check(
        self, model: Any = None, prompts: Iterable[lazy.Prompt] | None = None, **options: Unpack[CheckOptions]
    ) -> lazy.Checkup:
        """Run a model briefly, and say whether the mark gets in. A model that fails is reported, not raised.

        Args:
            model: A name, a folder or a loaded model with the key's tokenizer. By default the key's own.
            prompts: Prompts like your users'. By default two of ours.
            **options: The `CheckOptions`.
        """
        check_options(self.check, options, CheckOptions)
        generator = self._text_generator
        from dlm_wm.generation.checkup import check

        return check(generator, model, prompts, **options)

    @cached_property
    def _text_generator(self) -> lazy.TextGenerator:
        require_torch("Generating text")
        return lazy.TextGenerator(self.fingerprint)

    def _request(
        self,
        identity: Identities,
        policy: str | None,
        options: EmbedOptions,
        strict: bool = False,
        read_with: Literal["key", "model"] = "key",
    ) -> EmbedRequest:
        require_torch("Marking text")
        from dlm_wm.integrations.request import EmbedRequest

        identities = parse_identities(identity, self.key.layout.bits)
        return EmbedRequest(self.fingerprint, identities, EmbedConfig.of(policy, dict(options)), strict, read_with)
