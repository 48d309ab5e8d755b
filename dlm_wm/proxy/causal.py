"""A causal language model that reads a text with no prompt and no key, and says how freely each token was chosen."""

import numpy as np
import torch

from dlm_wm.detect.text.readings import Reading
from dlm_wm.errors import WatermarkError
from dlm_wm.loading.networks import Model, choose_device, load_network, load_tokenizer
from dlm_wm.loading.profiles import Profile, find_profile
from dlm_wm.proxy.curves import GAP
from dlm_wm.scheme.vocabulary import Vocabulary

_CHUNK = 512  # tokens read at once. More context adds time and memory, but tells little more.


class CausalProxy:
    """A causal language model, loaded in this process."""

    def __init__(self, name: str) -> None:
        profile = find_profile(name) if name else Profile()
        if profile.loop != "causal" or profile.remote_code:
            raise WatermarkError(
                f"{name!r} cannot be a proxy: it is no causal language model that transformers loads by itself. Name "
                "one, such as HuggingFaceTB/SmolLM2-135M-Instruct, or give length for the proxy that needs no model."
            )
        # On a CPU, bfloat16 would make the weights, and so the p-value, differ from one machine to the next.
        network = load_network(name, profile, dtype="float32" if choose_device(None).type == "cpu" else "auto")
        tokenizer = load_tokenizer(name, profile)
        self._network, self._vocabulary = network, Vocabulary(name, tokenizer.backend_tokenizer)
        self._chunk = min(_CHUNK, Model(network, tokenizer, profile).window or _CHUNK)
        self._start = next(each for each in (tokenizer.bos_token_id, tokenizer.eos_token_id, 0) if each is not None)

    def weigh(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        places, gaps = self.measure(text)
        return places, GAP.weights(gaps)

    def measure(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        """Where each token that is not blank begins, and by how many nats the best other token beats it."""
        ids, offsets = Reading(text).tokens(self._vocabulary)
        gaps, done = [np.zeros(0)], 0
        while done < len(ids):
            start = max(0, done - self._chunk // 4)  # each chunk begins with the end of the last
            gaps.append(self._gaps(ids[start : start + self._chunk].tolist(), done - start))
            done = start + self._chunk
        tails = np.array([len(text[start:end].lstrip()) for start, end in offsets.tolist()], np.int64)
        return (offsets[:, 1] - tails)[tails > 0], np.concatenate(gaps)[tails > 0]

    @torch.inference_mode()
    def _gaps(self, ids: list[int], known: int) -> np.ndarray:
        tokens = torch.tensor([self._start, *ids], device=self._network.device)
        logits = self._network(tokens[None, :-1], use_cache=False).logits[0, known:].float()
        chosen = tokens[1 + known :, None]
        own = logits.gather(1, chosen)[:, 0]
        return (logits.scatter_(1, chosen, -torch.inf).amax(dim=1) - own).cpu().numpy()
