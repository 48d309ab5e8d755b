"""What is refused, at start-up or for one request, because it would get around the mark."""

import copy
import os
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.serving.settings import PREFIX, Settings

DRAFTERS = ("ngram", "ngram_gpu")
# At these, truncation nearly always leaves one token, and so leaves the mark no choice.
_GREEDY_TOP_P, _GREEDY_MIN_P = 0.1, 0.9


def check_config(settings: Settings, config: Any) -> None:
    """Refuse to start a server that could not keep its promise."""
    model = config.model_config
    if model.runner_type != "generate":
        raise WatermarkError(f"This model writes no text to mark. Start it without the {PREFIX} variables.")
    if config.speculative_config is not None:
        _check_speculation(config)
    if os.environ.get("VLLM_USE_RUST_FRONTEND", "0").strip() != "0":
        raise WatermarkError(
            "vLLM's Rust front end does not let dlm-wm check a request's fields. Unset VLLM_USE_RUST_FRONTEND."
        )
    if model.return_sampling_mask:
        raise WatermarkError(
            "A sampling mask would show clients which tokens the key rules out. Start without --return-sampling-mask."
        )
    if config.watermark_config is not None and settings.fingerprint.key.format.graded:
        raise WatermarkError(
            "dlm-wm and vLLM's own watermark both replace the sampler's randomness, so a text cannot carry both. "
            "Start without --watermark-config."
        )


def _check_speculation(config: Any) -> None:
    speculation, parallel = config.speculative_config, config.parallel_config
    if speculation.method not in DRAFTERS:
        raise WatermarkError(
            f"dlm-wm cannot mark under speculative decoding by {speculation.method!r}. Use the method "
            f"{' or '.join(DRAFTERS)}, or start without --speculative-config."
        )
    if speculation.rejection_sample_method != "standard":
        raise WatermarkError(
            f"dlm-wm cannot mark under speculative decoding whose rejection_sample_method is "
            f"{speculation.rejection_sample_method!r}. Leave it at 'standard'."
        )
    # The first runner then loads no logits processor, so a worker that lacked our settings would not notice.
    if not config.use_v2_model_runner and (parallel.nnodes > 1 or parallel.distributed_executor_backend == "ray"):
        raise WatermarkError(
            "On several nodes, dlm-wm marks under speculative decoding only in vLLM's second model runner. Set "
            "VLLM_USE_V2_MODEL_RUNNER=1, or start without --speculative-config."
        )


def logprobs_show_the_mark(model: Any) -> bool:
    """Whether this server would work out log-probabilities from marked logits."""
    return model.is_diffusion or model.logprobs_mode.startswith("processed")


def check_request(settings: Settings, params: Any, marked_logprobs: bool) -> None:
    """vLLM answers an error from here with HTTP 400."""
    identity = settings.identity_for(params.extra_args)
    # Beam search sends one such request for each step, and chooses by the unmarked log-probabilities.
    if params.watermarking is False and params.max_tokens == 1 and not params.detokenize:
        settings.require("opt-out", "use beam search, which cannot be marked")
    if identity is not None and marked_logprobs and (params.logprobs is not None or params.logprob_token_ids):
        raise settings.no_logprobs()


def as_greedy(params: Any) -> Any:
    """Parameters that ask for the best token by truncation, rewritten to ask for it by temperature 0.

    The mark comes after truncation, so `top_k=1` would otherwise be a way to switch it off.
    """
    if not params.temperature or not (
        params.top_k == 1 or params.top_p <= _GREEDY_TOP_P or params.min_p >= _GREEDY_MIN_P
    ):
        return params
    greedy = copy.copy(params)
    greedy.temperature, greedy.top_k, greedy.top_p, greedy.min_p = 0.0, 0, 1.0, 0.0
    vars(greedy).pop("sampling_type", None)  # a cached property
    return greedy
