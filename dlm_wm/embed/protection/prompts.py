"""What a prompt says about the text that follows it. All of this runs on the host, once a text."""

import re
from bisect import bisect_left
from itertools import accumulate

import numpy as np

from dlm_wm.embed.protection.languages import calculation_words
from dlm_wm.embed.protection.spelling import spellings_of
from dlm_wm.scheme.vocabulary import Vocabulary

REQUEST = 256  # tokens at a prompt's end, where the question is, after any retrieved context

# How chat templates begin the model's turn.
_HEADERS = (
    r"<\|im_start\|> ?assistant(?:\n|<\|im_sep\|>)",  # ChatML: Qwen, SmolLM, Dream, Phi-4
    r"<\|start_header_id\|>assistant<\|end_header_id\|>\n*",  # Llama 3, LLaDA
    r"<\|header_start\|>assistant<\|header_end\|>\n*",  # Llama 4
    r"(?:<start_of_turn>|<\|turn>) ?model\n",  # Gemma
    r"\[/INST\]",  # Llama 2, Mistral
    r"<｜Assistant｜>",  # DeepSeek
    r"<\|assistant\|>\n?",  # Phi-3, Zephyr, OLMo, GLM
    r"<role>ASSISTANT</role>",  # LLaDA2
    r"<\|start_of_role\|>assistant<\|end_of_role\|>",  # Granite
    r"<\|CHATBOT_TOKEN\|>",  # Command
    r"(?<!<\|end\|>)<\|start\|>assistant|(?<=<\|end\|>)<\|start\|>assistant(?!<\|channel\|>final)",  # gpt-oss
    r"\n(?:Assistant|ASSISTANT|### Assistant|### Response):\n?",  # templates of plain text
)
_HEADER = re.compile("|".join(_HEADERS))
_NEXT_TURN = re.compile(r"\[INST\]|\n(?:User|USER|Human|### Human|### User|### Instruction):")
# Special tokens that an answer has inside it. Any other ends the turn.
_INSIDE_ANSWER = re.compile(r"think|tool|channel|message|response|unk|<\|start\|>", re.IGNORECASE)
_QUESTION = re.compile(r"(?:[?？؟]|\b(?:A|Answer):)\W*$")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")
_LIST_NUMBER = re.compile(r"^\W*\d+[.)] ", re.MULTILINE)
_FORMULAS = (
    r"[\d)][a-z]? ?[+*×÷^=−] ?[-(\d]",
    # A hyphen or slash with no space around it is a range or a date, unless the question ends there.
    r"\d [-/x] \(?\d|(?<![\d/-])\d{1,3}[-/]\d+ ?[?=]",
    r"\d ?% (?:of \W?\d|off\b|interest|tax|tip\b)",
    r"(?:add|difference between) \d+ (?:and|to) \d",
)
_FORMULA = re.compile("|".join(_FORMULAS))


def answer_start(vocabulary: Vocabulary, prompt: np.ndarray) -> int:
    """Where an answer that the prompt ends inside begins: one that was cut off, or prefilled. len(prompt) if none."""
    start = open_turn(vocabulary, prompt)
    return len(prompt) if start is None else start


def open_turn(vocabulary: Vocabulary, prompt: np.ndarray) -> int | None:
    """The index after the last header of a model's turn, unless that turn has ended."""
    spellings = spellings_of(vocabulary)
    pieces = spellings.pieces(prompt)
    text = "".join(pieces)
    end = max((header.end() for header in _HEADER.finditer(text)), default=None)
    if end is None or _NEXT_TURN.search(text, end):
        return None
    start = bisect_left(list(accumulate(map(len, pieces))), end) + 1
    inside = re.compile(_INSIDE_ANSWER.pattern + r"|<\|end\|>", re.I) if "<|channel|>" in text[end:] else _INSIDE_ANSWER
    specials = start + np.flatnonzero(spellings.special[spellings.rows(prompt[start:])])
    return start if all(inside.search(pieces[index]) for index in specials) else None


def wants_answer(vocabulary: Vocabulary, prompt: np.ndarray) -> bool:
    """Whether the text will answer a prompt with no header that we know, and not merely continue it."""
    spellings, tail = spellings_of(vocabulary), prompt[-REQUEST:]
    special = spellings.special[spellings.rows(tail)]
    words = np.flatnonzero(~special)
    # A template that we do not know still puts a special token between the user's words and a short header.
    templated = len(words) > 0 and special[max(words[0], len(tail) - 8) : words[-1]].any()
    asks = _QUESTION.search("".join(spellings.pieces(tail[words][-8:])))
    return bool(templated or asks)


def wants_calculation(vocabulary: Vocabulary, prompt: np.ndarray, is_request: bool) -> bool:
    """Whether the last paragraphs have a formula, or in a request two numbers and words that ask to combine them."""
    spellings, tail = spellings_of(vocabulary), prompt[-REQUEST:]
    messages = np.split(tail, np.flatnonzero(spellings.special[spellings.rows(tail)]))
    texts = [vocabulary.decode(message.tolist()).strip() for message in messages]
    request = next((text for text in reversed(texts) if text not in ("", "assistant", "model")), "")
    if len(prompt) > REQUEST and request == texts[0]:  # its start is retrieved context, which has numbers of its own
        request = " ".join(re.split(r"(?<=[.!?。？])\s+", request.rpartition("\n\n")[2])[-4:])
    request = _LIST_NUMBER.sub("", request).lower()
    asking, operators, numbers = calculation_words()
    in_digits = re.sub(r"\w+", lambda word: "1" if word[0] in numbers else word[0], request)
    if _FORMULA.search(request) or not operators.isdisjoint(re.findall(r"\d (\w+) (?=\d)", in_digits)):
        return True
    return is_request and len(_NUMBER.findall(in_digits)) >= 2 and bool(asking.search(request))
