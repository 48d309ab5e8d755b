"""What a language model expected at each position of a text, as a proxy reports it to the detector."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dlm_wm.errors import WatermarkError, check_number, check_size
from dlm_wm.scheme.vocabulary import Vocabulary

TOP_TOKENS = 20  # at each position. It is the most that vLLM returns, unless it was started with --max-logprobs.
NO_TOKEN = -1
_LONGEST_PROMPT = 1_000_000  # characters
_HOTTEST = 10

Chat = Sequence[Mapping[str, Any]]


class ProxyError(WatermarkError):
    """The proxy could not read a text, which therefore has no verdict."""


class Hints(NamedTuple):
    """What the investigator knows about how a text was written. A wrong hint only loses evidence."""

    prompt: str | Chat | None = None
    temperature: float | None = None

    def checked(self) -> "Hints":
        prompt = self.prompt
        if self.temperature is not None:
            check_number("temperature", self.temperature, 0, _HOTTEST)
        if not (prompt is None or isinstance(prompt, str) or _is_chat(prompt)):
            raise WatermarkError(
                f"A prompt is text, or a list of chat messages with a role and a content, not {type(prompt).__name__}."
            )
        check_size(len(str(prompt)), "The prompt", _LONGEST_PROMPT, "characters")
        return self

    def over(self, defaults: "Hints") -> "Hints":
        """These hints, with the defaults for what they leave open."""
        return Hints(
            defaults.prompt if self.prompt is None else self.prompt,
            defaults.temperature if self.temperature is None else self.temperature,
        )


class Predictions(NamedTuple):
    """For a text of n tokens. The ids are those of the key's vocabulary."""

    written: np.ndarray  # (n,) the log-probability of the text's own token; NaN where the proxy cannot tell
    tokens: np.ndarray  # (n, k) the likeliest tokens, best first; NO_TOKEN for one that the key's vocabulary lacks
    logprobs: np.ndarray  # (n, k) theirs
    # (n,) for a diffusion model: a token with a higher rank was committed later. None means left to right.
    commit_ranks: np.ndarray | None = None
    tempered: bool = False  # the temperature is already applied, and is not to be applied again


@runtime_checkable
class Predictor(Protocol):
    """A proxy that gives probabilities, which a format 3 key can use."""

    def predict(
        self, vocabulary: Vocabulary, texts: Sequence[np.ndarray], hints: Sequence[Hints]
    ) -> list[Predictions | ProxyError]:
        """For each text's token ids. A text that cannot be read gets its error, and the others are still read."""


def _is_chat(prompt: object) -> bool:
    if not isinstance(prompt, list | tuple) or not prompt:
        return False
    return all(isinstance(each, Mapping) and isinstance(each.get("role"), str) and "content" in each for each in prompt)
