"""From a model's name to the proxy for its kind of loop. Importing this imports torch."""

from dlm_wm.errors import WatermarkError
from dlm_wm.loading.networks import Model, choose_device, load_network, load_tokenizer
from dlm_wm.loading.profiles import Profile
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.proxy.diffusion import DiffusionProxy
from dlm_wm.proxy.local import LocalProxy
from dlm_wm.scheme.vocabulary import Vocabulary


def load_model_proxy(
    name: str, tokenizer_name: str, profile: Profile, device: str | None, trust_remote_code: bool
) -> LocalProxy | DiffusionProxy:
    if profile.loop not in ("causal", "masked"):
        raise WatermarkError(
            f"{name} cannot be a proxy: its loop cannot be retraced. Name a causal language model instead, or give "
            "length for the proxy that needs no model."
        )
    # On a CPU, bfloat16 would make the probabilities, and so the p-value, differ from one machine to the next.
    dtype = "float32" if choose_device(device).type == "cpu" else "auto"
    network = load_network(name, profile, device, dtype, trust_remote_code)
    tokenizer = load_tokenizer(tokenizer_name, profile, trust_remote_code)
    backend = getattr(tokenizer, "backend_tokenizer", None)
    vocabulary = Vocabulary(name, backend) if backend else load_vocabulary(tokenizer_name, profile.split_pattern)
    model = Model(network, tokenizer, profile)
    return LocalProxy(model, vocabulary) if profile.loop == "causal" else DiffusionProxy(model, vocabulary)
