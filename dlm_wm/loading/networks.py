"""Loading a model and its tokenizer, as its profile says."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
import transformers

from dlm_wm.errors import WatermarkError, check_choice, first_line
from dlm_wm.loading import failures
from dlm_wm.loading.families import end_ids_of
from dlm_wm.loading.profiles import Profile

DTYPES = ("auto", "float32", "bfloat16", "float16")
DeviceMap = str | dict[str, Any] | None


@dataclass(frozen=True)
class Model:
    """A loaded network, with its tokenizer and its profile."""

    network: Any
    tokenizer: Any
    profile: Profile

    @property
    def window(self) -> int | None:
        """The most tokens that the network can see at once, if that is known."""
        return self.profile.window or getattr(getattr(self.network, "config", None), "max_position_embeddings", None)

    @property
    def has_encoder(self) -> bool:
        """Whether a causal model reads its prompt with an encoder, and writes in a decoder of its own."""
        config = getattr(self.network, "config", None)
        return self.profile.loop == "causal" and getattr(config, "is_encoder_decoder", False) is True

    @property
    def end_ids(self) -> tuple[int, ...]:
        return end_ids_of(self.profile, self.network, self.tokenizer.eos_token_id)


def choose_device(device: str | None) -> torch.device:
    try:
        return torch.empty(0, device=device or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError, ImportError) as error:
        fix = "Use cpu, or a machine and a build of torch that have it."
        raise WatermarkError(f"Cannot use the device {device!r}: {first_line(error)}. {fix}") from None


def choose_dtype(dtype: str | torch.dtype, device: torch.device) -> torch.dtype:
    """`auto` is bfloat16 where the hardware computes in it, and float32 elsewhere."""
    name = str(dtype).removeprefix("torch.")
    check_choice("dtype", name, DTYPES)
    if name != "auto":
        return getattr(torch, name)
    return torch.bfloat16 if _has_bfloat16(device) else torch.float32


def _has_bfloat16(device: torch.device) -> bool:
    """Emulation does not count: it is several times slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    in_silicon = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return bool(in_silicon and torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def load_network(
    name: str,
    profile: Profile,
    device: str | None = None,
    dtype: str | torch.dtype = "auto",
    trust_remote_code: bool = False,
    device_map: DeviceMap = None,
) -> Any:
    if profile.remote_code and not trust_remote_code:
        raise WatermarkError(
            f"{name} runs Python code from its own repository. Read that code, then pass --trust-remote-code "
            "(trust_remote_code=True)."
        )
    place = choose_device(device)
    options: dict[str, Any] = {"dtype" if failures.release() >= (4, 56) else "torch_dtype": choose_dtype(dtype, place)}
    if device_map is not None:
        _check_device_map(device)
        options["device_map"] = device_map
    with _quiet(), failures.loading(name, profile):
        load = partial(getattr(transformers, profile.loader).from_pretrained, name, **options)
        if trust_remote_code:  # Dream's own from_pretrained fails when asked for a report
            network, report = load(trust_remote_code=True), {"missing_keys": ()}
        else:
            network, report = load(trust_remote_code=False, output_loading_info=True)
        if report["missing_keys"]:  # transformers would fill them with noise, and the text with it
            raise WatermarkError(
                f"Cannot load the model {name}: as {profile.loader} it lacks the weights "
                f"{min(report['missing_keys'])}. Name a language model, or give a profile with the right loader."
            )
        return (network.to(place) if device_map is None else network).eval()


def _check_device_map(device: str | None) -> None:
    if device is not None:
        raise WatermarkError("Give either a device or a device map, not both.")
    if find_spec("accelerate") is None:
        raise WatermarkError('A device map needs accelerate. In dlm-wm\'s folder, run pip install ".[accelerate]".')


def load_tokenizer(name: str, profile: Profile, trust_remote_code: bool = False) -> Any:
    with _quiet(), failures.loading(name, profile):
        return transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=trust_remote_code)


@contextmanager
def _quiet() -> Iterator[None]:
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
