"""From a prompt, and the text that follows a gap, to token ids."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dlm_wm.errors import WatermarkError

Chat = Sequence[Mapping[str, Any]]
Prompt = str | Chat
_OURS = ("messages", "add_generation_prompt", "tokenize")


def encode_prompt(
    tokenizer: Any, prompt: Prompt, chat: bool, mask_id: int | None, options: Mapping[str, Any] | None = None
) -> list[int]:
    """`options` are variables of the chat template, such as Qwen3's enable_thinking."""
    templated, options = getattr(tokenizer, "chat_template", None), options or {}
    _check_options(options, templated if chat or not isinstance(prompt, str) else None)
    if isinstance(prompt, str) and not (chat and templated):
        encoded = tokenizer(_valid(prompt), return_special_tokens_mask=True, verbose=False)
        ids, added = list(encoded["input_ids"]), encoded["special_tokens_mask"]
        while len(ids) > 1 and added[len(ids) - 1]:  # the text goes on, so it gets no closing token
            ids.pop()
        return _spell_out(tokenizer, ids, mask_id)

    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    if not isinstance(messages, Sequence) or not all(isinstance(message, Mapping) for message in messages):
        raise WatermarkError(f"A prompt is text, or a list of chat messages, not {type(prompt).__name__}.")
    if not templated:
        raise WatermarkError("This model's tokenizer has no chat template. Give the prompt as text.")
    text = tokenizer.apply_chat_template(list(messages), add_generation_prompt=True, tokenize=False, **options)
    return encode_plain(tokenizer, text, mask_id)


def encode_source(tokenizer: Any, prompt: Prompt) -> list[int]:
    """An encoder's input is a whole text, and so keeps its closing token."""
    if not isinstance(prompt, str):
        raise WatermarkError("An encoder-decoder model takes no chat messages. Give the prompt as text.")
    return list(tokenizer(_valid(prompt), verbose=False)["input_ids"])


def encode_plain(tokenizer: Any, text: str, mask_id: int | None) -> list[int]:
    return _spell_out(tokenizer, tokenizer.encode(_valid(text), add_special_tokens=False, verbose=False), mask_id)


def _check_options(options: Mapping[str, Any], template: object) -> None:
    """A template ignores a variable that it does not know, so a misspelled one would do nothing."""
    for name in options:
        if not template:
            raise WatermarkError(f"No chat template is applied here, so {name} would do nothing. Leave it out.")
        if name in _OURS or not re.search(rf"\b{re.escape(name)}\b", str(template)):
            raise WatermarkError(f"This model's chat template has no option {name!r}. Check the spelling.")


def _valid(text: str) -> str:
    return text.encode(errors="replace").decode()  # tokenizers refuse lone surrogates


def _spell_out(tokenizer: Any, ids: list[int], mask_id: int | None) -> list[int]:
    """A mask token typed into a prompt is text. Left as it is, the loop would fill it in."""
    if mask_id not in ids:
        return ids
    spelling = tokenizer.convert_ids_to_tokens(mask_id)
    pieces = [id_ for part in (spelling[:1], spelling[1:]) for id_ in tokenizer.encode(part, add_special_tokens=False)]
    return [piece for token in ids for piece in (pieces if token == mask_id else [token])]
