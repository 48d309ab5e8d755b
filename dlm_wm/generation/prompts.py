"""From a prompt, and the text that follows a gap, to token ids."""

from collections.abc import Mapping, Sequence
from typing import Any

from dlm_wm.errors import WatermarkError

Chat = Sequence[Mapping[str, Any]]
Prompt = str | Chat


def encode_prompt(tokenizer: Any, prompt: Prompt, chat: bool, mask_id: int | None) -> list[int]:
    templated = getattr(tokenizer, "chat_template", None)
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
    text = tokenizer.apply_chat_template(list(messages), add_generation_prompt=True, tokenize=False)
    return encode_plain(tokenizer, text, mask_id)


def encode_plain(tokenizer: Any, text: str, mask_id: int | None) -> list[int]:
    return _spell_out(tokenizer, tokenizer.encode(_valid(text), add_special_tokens=False, verbose=False), mask_id)


def _valid(text: str) -> str:
    return text.encode(errors="replace").decode()  # tokenizers refuse lone surrogates


def _spell_out(tokenizer: Any, ids: list[int], mask_id: int | None) -> list[int]:
    """A mask token typed into a prompt is text. Left as it is, the loop would fill it in."""
    if mask_id not in ids:
        return ids
    spelling = tokenizer.convert_ids_to_tokens(mask_id)
    pieces = [id_ for part in (spelling[:1], spelling[1:]) for id_ in tokenizer.encode(part, add_special_tokens=False)]
    return [piece for token in ids for piece in (pieces if token == mask_id else [token])]
