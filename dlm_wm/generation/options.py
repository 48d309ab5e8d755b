"""The keyword arguments of `Watermark.generate`. Importing them does not import torch."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict

from dlm_wm.embed.config import EmbedOptions
from dlm_wm.loading.profiles import SamplingOptions


class LoadOptions(TypedDict, total=False):
    """How a model that is given by its name or folder is loaded.

    Attributes:
        device: Where it runs. By default a GPU, if there is one.
        device_map: transformers' own, such as "auto" to spread the model over every GPU. Needs accelerate.
        dtype: A torch dtype, "float32", "bfloat16", "float16", or "auto": bfloat16 where the hardware has it.
        trust_remote_code: Allow the Python code in the model's repository to run.
    """

    device: str | None
    device_map: str | dict[str, Any] | None
    dtype: Any
    trust_remote_code: bool


class GenerateOptions(EmbedOptions, SamplingOptions, LoadOptions, total=False):
    """The EmbedOptions, the SamplingOptions, the LoadOptions, and these.

    Attributes:
        model: A name, a folder or a loaded model to use instead of the key's own. It must have the key's tokenizer.
        suffix: Text after the gap that a masked model fills: one for all prompts, or one for each.
        seed: One for each prompt, or one number s that stands for s, s + 1, and so on.
        batch_size: Prompts that are written together. Default 8.
        strict: Raise UnmarkedError, instead of warning, when a text does not carry its identity.
        read_with: "model" if your reader will have the model: a text that only such a reader can name is then verified.
        on_progress: Called with the share of all the text that is written, from 0 to 1.
        on_step: Called with a Step after each step of a masked model.
    """

    model: Any
    suffix: str | Sequence[str]
    seed: int | Sequence[int] | None
    batch_size: int
    strict: bool
    read_with: Literal["key", "model"]
    on_progress: Callable[[float], None]
    on_step: Callable[[Any], None] | None
