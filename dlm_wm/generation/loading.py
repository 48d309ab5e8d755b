"""Loading a model and its tokenizer, as its profile says."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import transformers

from dlm_wm.errors import WatermarkError, check_choice, first_line
from dlm_wm.scheme.profiles import Profile

DTYPES = ("auto", "float32", "bfloat16", "float16")


@dataclass(frozen=True)
class Model:
    network: Any
    tokenizer: Any
    profile: Profile

    @property
    def window(self) -> int | None:
        return self.profile.window or getattr(getattr(self.network, "config", None), "max_position_embeddings", None)

    @property
    def end_ids(self) -> tuple[int, ...]:
        """An encoder's end-of-text token ends a passage, not a reply, so `words_only` bans it instead."""
        if self.profile.end_ids or self.profile.sampling.words_only:
            return self.profile.end_ids
        stated = getattr(getattr(self.network, "generation_config", None), "eos_token_id", None)
        stated = self.tokenizer.eos_token_id if stated is None else stated
        return () if stated is None else tuple(stated) if isinstance(stated, list) else (stated,)


def choose_device(device: str | None) -> torch.device:
    try:
        return torch.empty(0, device=device or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise WatermarkError(f"Cannot use the device {device!r}: {first_line(error)}. Try cpu or cuda.") from None


def choose_dtype(dtype: str | torch.dtype, device: torch.device) -> torch.dtype:
    """`auto` is bfloat16 where the hardware computes in it, and float32 elsewhere."""
    name = str(dtype).removeprefix("torch.")
    check_choice("dtype", name, DTYPES)
    if name != "auto":
        return getattr(torch, name)
    on_cpu = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if on_cpu or (device.type == "cuda" and torch.cuda.is_bf16_supported()) else torch.float32


def load_network(
    name: str,
    profile: Profile,
    device: str | None = None,
    dtype: str | torch.dtype = "auto",
    trust_remote_code: bool = False,
) -> Any:
    if profile.remote_code and not trust_remote_code:
        raise WatermarkError(
            f"{name} runs Python code from its own repository. Read that code, then pass --trust-remote-code "
            "(trust_remote_code=True)."
        )
    place = choose_device(device)
    options = {"dtype": choose_dtype(dtype, place), "trust_remote_code": trust_remote_code}
    with _loading(name, profile):
        load = getattr(transformers, profile.loader).from_pretrained
        if trust_remote_code:  # Dream's own from_pretrained fails when asked for a report
            return load(name, **options).to(place).eval()
        network, report = load(name, output_loading_info=True, **options)
    if report["missing_keys"]:  # transformers would fill them with noise, and the text with it
        raise WatermarkError(
            f"Cannot load the model {name}: as {profile.loader} it lacks the weights {min(report['missing_keys'])}. "
            "Name a language model, or give a profile with the right loader."
        )
    return network.to(place).eval()


def load_tokenizer(name: str, profile: Profile, trust_remote_code: bool = False) -> Any:
    with _loading(name, profile):
        return transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=trust_remote_code)


@contextmanager
def _loading(name: str, profile: Profile) -> Iterator[None]:
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except Exception as error:  # remote code raises what it likes
        fix = f"It needs transformers {profile.transformers}" if profile.transformers else "Check the name or folder"
        raise WatermarkError(
            f"Cannot load the model {name}: {first_line(error)}. {fix} (transformers {transformers.__version__} is "
            "installed)."
        ) from error
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
