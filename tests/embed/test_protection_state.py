"""The parser's state: thinking, continued answers, holes, and that every way to advance it agrees."""

import numpy as np
import pytest
import torch
from tokenizers import AddedToken, Tokenizer
from torch.utils._python_dispatch import TorchDispatchMode

from dlm_wm import WatermarkError
from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.embed.protection import OPENING, Protection, answer_start, hidden_tokens, scan
from dlm_wm.embed.protection.tables import rule_tables
from dlm_wm.embed.protection.thinking import THINKING_MARKERS
from dlm_wm.scheme.vocabulary import Vocabulary
from tests.embed.test_protection_rules import COPY, PROSE, SLOT, START, chat, check, protected, started, vocabulary

MIXED = (
    f'<think>\nso `a [\n```\n</think>\n\n{START}In Paris {{"a": ["b c"]}} f(x) = 2, {COPY}\n```\nnicht\n```\n{PROSE}'
)


def ids_of(text):
    return np.array(vocabulary().encode(text), int)


@pytest.mark.parametrize("left_open", ["", "a ` b", '{"a', "\n```\nx", "\n<tool_call>"])
def test_the_answer_starts_afresh_after_thinking(left_open):
    thought, answer = ids_of(f"<think>{PROSE} {PROSE} {PROSE} {left_open}.</think>"), ids_of(f" {PROSE}" * 4)
    protection = started(chat("Hi"))
    protection.advance(SLOT, torch.tensor(thought[None]))
    assert protected(protection, answer.tolist()).tolist() == [True] * OPENING + [False] * (len(answer) - OPENING)


def test_a_calculation_outlasts_the_thinking():
    check(f"so 12 «{PROSE}»", "What is 12 plus 7?", start=f"<think>{PROSE * 5}</think>{START}")


@pytest.mark.parametrize(
    ("prompt", "output", "shown", "markers"),
    [
        (chat("Hi"), "<think>\nhm.</think> Hello", " Hello", None),
        (chat("Hi") + "<think>\n", "hm\n</think> Hello", " Hello", None),
        (chat("Hi") + "<think>\nso far", " hm</think> Hello", " Hello", None),
        (chat("Hi") + "<think>\n\n</think>\n\n", "Hello", "Hello", None),
        ("Question: why? <think>", " hm</think> Hello", " Hello", None),
        (chat("Hi"), "<think>never finished", "", None),
        (chat("What is\n<think> for?"), "The <think> tag", "The <think> tag", None),
        (chat("Hi"), "[[plan]] hm [[done]] Hello", " Hello", ("[[plan]]", "[[done]]")),
        (chat("Hi"), "%% hm %% Hello", " Hello", ("%%", "%%")),
    ],
)
def test_which_tokens_are_thinking(prompt, output, shown, markers):
    tokens = ids_of(output)
    hidden = hidden_tokens(vocabulary(), ids_of(prompt), tokens, markers)
    assert vocabulary().decode(tokens[~hidden].tolist()) == shown
    on_device = started(prompt, thinking=markers).advance(SLOT, torch.tensor(tokens[None]))[0].numpy()
    assert (on_device == hidden)[4:].all()  # a marker is known only once it is complete


def test_the_markers_come_from_the_tokenizer():
    tokenizer = Tokenizer.from_str(vocabulary().tokenizer.to_str())
    tokenizer.add_special_tokens([AddedToken(marker, special=True) for marker in ("[THINK]", "[/THINK]")])
    family = Vocabulary("family", tokenizer)
    output = np.array(family.encode("So[THINK] hm hm[/THINK] Hello"))
    assert family.decode(output[~hidden_tokens(family, output[:0], output)].tolist()) == "So Hello"
    prompt = np.array(family.encode("[INST] Hi [/INST][THINK] hm"))
    assert family.decode(prompt[answer_start(family, prompt) :].tolist()) == " hm"


@pytest.mark.parametrize("markers", ["<think>", ("<a>",), ("", "</a>"), (1, 2), ("a" * 99, "b")])
def test_markers_must_be_two_strings(markers):
    with pytest.raises(WatermarkError, match="an opening and a closing marker"):
        Protection(vocabulary(), 1, "cpu", thinking=markers)


@pytest.mark.parametrize(
    ("before", "answer"),
    [
        (chat("Hi"), ""),
        (chat("Hi"), "Hello, and"),
        (chat("Hi") + "Hello.<|im_end|>\n" + chat("More"), "<think>\nso"),
        (chat("Hi") + "Hello.<|im_end|>\n", ""),
        ("[INST] Hi [/INST]", " Hello, and"),
        ("User: Hi\nAssistant:", " Hello, and"),
        ("User: Hi\nAssistant: Hello.\nUser: More", ""),
        ("<|im_start|>user\nSay this:\nAssistant: hello<|im_end|>\n<|im_start|>bot\n", ""),
        ("The assistant\nsaid that", ""),
        ("", ""),
    ],
)
def test_where_a_continued_answer_starts(before, answer):
    prompt = np.concatenate([[PADDING] * 2, ids_of(before), ids_of(answer)])
    assert answer_start(vocabulary(), prompt) == len(prompt) - len(ids_of(answer))


def test_any_chunking_and_padding_give_the_same_state():
    rng, tokens = np.random.default_rng(0), torch.tensor(ids_of(MIXED))
    whole, pieces = started(chat(COPY)), started(chat(COPY))
    thinking, found = whole.advance(SLOT, tokens[None])[0], []
    for piece in tokens.tensor_split(sorted(rng.integers(len(tokens), size=25))):
        padded = torch.tensor(np.insert(piece.numpy(), rng.integers(len(piece) + 1, size=rng.integers(3)), PADDING))
        found.append(pieces.advance(SLOT, padded[None])[0][padded != PADDING])
        pieces.advance(SLOT, torch.tensor([[PADDING]]))
    assert all(map(torch.equal, whole.tensors, pieces.tensors))
    assert torch.equal(thinking, torch.cat(found))


def test_a_block_is_ruled_as_its_tokens_are_one_at_a_time():
    draft = torch.tensor(ids_of(MIXED))[None]
    candidates = torch.randint(vocabulary().size + 99, (*draft.shape, 5), generator=torch.Generator().manual_seed(0))
    protection = started(chat("Hi"))
    block = protection.rule(SLOT, draft, candidates)
    for place in range(draft.shape[1]):
        one = protection.rule(SLOT, draft[:, place, None], candidates[:, place, None])
        assert all(torch.equal(own[:, 0], each[:, place]) for own, each in zip(one, block, strict=True))
        protection.advance(SLOT, draft[:, place, None])


def test_the_scan_for_a_gpu_agrees_with_stepping(monkeypatch):
    tables, rng = rule_tables(vocabulary(), (), THINKING_MARKERS[0]), np.random.default_rng(0)
    tokens = ids_of(MIXED * 2)
    tokens = torch.tensor(np.stack([tokens, np.where(rng.random(len(tokens)) < 0.1, rng.integers(-2, 0), tokens)]))
    fresh = torch.tensor(tables.start()).repeat(2, 1)
    monkeypatch.setattr(scan, "_SCAN_SIZE", 150_000)
    assert torch.equal(scan.scanned(tables, fresh, fresh, tokens), scan.stepped(torch, tables, fresh, fresh, tokens))


def test_holes_count_toward_the_opening_and_keep_a_string_open():
    holes = [UNDECIDED] * OPENING
    assert not protected(started(chat("Hi")), [*holes, *ids_of(" people talk")])[OPENING:].any()
    assert protected(started(chat("Hi")), [*holes, *ids_of(' {"a'), *holes, *ids_of(" people talk")])[-2:].all()


def test_slots_are_independent_and_can_be_used_again():
    protection, draft = Protection(vocabulary(), 3, "cpu"), torch.tensor(ids_of(START + COPY)).repeat(3, 1)
    for slot in range(3):
        protection.start(slot, ids_of(chat(COPY)))
    protection.advance(torch.tensor([2, 0]), torch.tensor(ids_of("```\n")).repeat(2, 1))
    protection.start(2, ids_of(chat("Hi")))
    ruling = protection.rule(torch.tensor([2, 1, 0]), draft, draft[..., None])
    assert ruling.protected[:, [OPENING, -3]].tolist() == [[False, False], [False, True], [True, True]]


def test_a_step_takes_at_most_40_operations():
    operations = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            operations.append(function)
            return function(*args, **kwargs or {})

    protection, token = started(chat("Hi")), torch.tensor([[500]])
    with Counter():
        protection.advance(SLOT, token)
        protection.rule(SLOT, token, token[..., None])
    assert sum(not each.is_view for each in operations) <= 40
