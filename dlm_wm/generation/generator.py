"""From the arguments of `Watermark.generate` to a GenerationTask."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import NO_MASK, Step
from dlm_wm.errors import WatermarkError
from dlm_wm.generation import writer
from dlm_wm.generation.task import GenerationTask
from dlm_wm.inference.prompts import Prompt
from dlm_wm.integrations.holders import innermost
from dlm_wm.integrations.request import EmbedRequest, with_thinking
from dlm_wm.integrations.wrapped_model import unmarked
from dlm_wm.loading.families import mask_id_of, profile_for, source_of, warn_if_assumed
from dlm_wm.loading.networks import DeviceMap, Model, load_network, load_tokenizer
from dlm_wm.loading.profiles import Profile
from dlm_wm.readback import Readable
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identities, parse_identities

REVISIT_FROM = 4  # tokens a step, at which revisit was measured to pay. At one it does not.


class TextGenerator:
    """Writes text under one key. It keeps the last model loaded."""

    def __init__(self, fingerprint: Fingerprint) -> None:
        self.fingerprint = fingerprint
        self._loaded: dict[str, tuple[Any, Any]] = {}
        self._loading = threading.Lock()

    def generate(self, prompts: Any, identity: Identities, policy: str | None, **options: Any) -> Any:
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
        seed: writer.Seeds = None,
        batch_size: int = 8,
        strict: bool = False,
        read_with: Readable = "key",
        **options: Any,
    ) -> Iterator[writer.Generated]:
        identities, prompts = parse_identities(identity, self.fingerprint.layout.bits), list(prompts)
        task = self.task(policy, **options)
        request = EmbedRequest(self.fingerprint, identities, task.config, strict, read_with)
        suffixes = [suffix] * len(prompts) if isinstance(suffix, str) else suffix
        rows = writer.prepare(task, prompts, suffixes, identities, seed)
        return writer.write(task, rows, batch_size, request)

    def task(
        self,
        policy: str | None = None,
        *,
        model: Any = None,
        device: str | None = None,
        dtype: Any = "auto",
        trust_remote_code: bool = False,
        device_map: DeviceMap = None,
        on_progress: Callable[[float], None] = lambda share: None,
        on_step: Callable[[Step], None] | None = None,
        **settings: Any,
    ) -> GenerationTask:
        """The settings are checked before the model is loaded, which may take minutes."""
        given = {name: settings.pop(name) for name in EmbedConfig.__dataclass_fields__ if name in settings}
        profile = self.profile(model)
        warn_if_assumed(profile, self.name(model))
        sampling = profile.sampling.updated(**settings)
        given.setdefault("horizon", sampling.length)
        config = with_thinking(EmbedConfig.of(policy, given), profile)
        keyed = self.fingerprint.key.format.graded and sampling.temperature and config.strength is None
        several = profile.loop == "masked" and sampling.tokens_per_step >= REVISIT_FROM
        if policy is None and several and not (config.off or keyed):  # a policy would turn keyed draws into a bias
            config = replace(config, policy="revisit")
        mask_id = mask_id_of(profile, self.fingerprint.vocabulary) if profile.masks else NO_MASK
        loaded = self._load(model, profile, device, dtype, trust_remote_code, device_map)
        size = getattr(getattr(loaded.network, "config", None), "vocab_size", None)
        if isinstance(size, int) and mask_id >= size:
            raise WatermarkError(
                f"The mask id {mask_id} is beyond the model's {size} tokens. Give a profile with its own."
            )
        return GenerationTask(loaded, self.fingerprint, config, sampling, mask_id, on_progress, on_step)

    def profile(self, model: Any) -> Profile:
        return profile_for(self.fingerprint, innermost(model))

    def name(self, model: Any) -> str:
        return str(model or source_of(self.fingerprint)) if _is_named(model) else type(innermost(model)).__name__

    def _load(
        self, model: Any, profile: Profile, device: str | None, dtype: Any, trusted: bool, device_map: DeviceMap
    ) -> Model:
        name, vocabulary = self.name(model) if _is_named(model) else None, self.fingerprint.vocabulary
        options = repr((name, device, str(dtype), trusted, device_map))
        with self._loading:
            if options not in self._loaded:
                self._loaded = {}  # so that two models are never in memory at once
                network = load_network(name, profile, device, dtype, trusted, device_map) if name else None
                tokenizer = load_tokenizer(
                    profile.tokenizer or name if name and model else vocabulary.name, profile, trusted
                )
                vocabulary.check_same(tokenizer)
                self._loaded[options] = network, tokenizer
            network, tokenizer = self._loaded[options]
        return Model(network if name else unmarked(model), tokenizer, profile)


def _is_named(model: Any) -> bool:
    return model is None or isinstance(model, str | os.PathLike)
