"""The evidence in greedy chat answers when the prompt has a long retrieved context, beside that with none.

Text that is copied from the prompt is protected, so a long prompt could switch the mark off. Only the mark is shown the
context, which is news: the model's window is too short for it.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from transformers import AutoTokenizer

from benchmarks import chat, cpu_model, data
from benchmarks.common import Row
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.marker import Marker
from dlm_wm.generation.regret import regret_of
from dlm_wm.integrations.outputs import until_end
from tests.synthetic import CHAT

LENGTH = int(chat.ARMS["greedy"][1]["length"])


def answered_after(context: str, wm: Watermark, rows: list[Row]) -> list[Row]:
    """Answers to the same questions as `rows`, for the same identities."""
    tokenizer, slots, regrets = AutoTokenizer.from_pretrained(CHAT, padding_side="left"), torch.arange(len(rows)), []
    marker = Marker(wm.fingerprint, EmbedConfig(), len(rows), "cpu", read_back=False)

    def templated(message: str) -> str:
        turns = [{"role": "user", "content": message}]
        return tokenizer.apply_chat_template(turns, add_generation_prompt=True, tokenize=False)

    def mark(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if regrets:
            marker.advance(slots, ids[:, -1:])
        marker.mark_next(marked := scores.clone(), slots)
        regrets.append(regret_of(scores, marked.argmax(1)))
        return marked

    for slot, row in enumerate(rows):
        marker.start(slot, row["identity"], np.array(tokenizer.encode(templated(f"{context}\n\n{row['prompt']}"))))
    inputs = tokenizer([templated(row["prompt"]) for row in rows], padding=True, return_tensors="pt")
    ids = cpu_model.load(CHAT).generate(**inputs, logits_processor=[mark], max_new_tokens=LENGTH, do_sample=False)
    answers = [until_end(each, (tokenizer.eos_token_id,)) for each in ids[:, inputs.input_ids.shape[1] :].tolist()]
    return [
        row | {"tokens": tokens, "text": tokenizer.decode(tokens), "regrets": own[: len(tokens)]}
        for row, tokens, own in zip(rows, answers, torch.stack(regrets, 1).tolist(), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--context", type=int, default=32_000, help="tokens")
    parser.add_argument("--count", type=int, default=25)
    parser.add_argument("--chat", type=Path, default=Path("runs/chat"))
    options = parser.parse_args()
    wm, short = chat.answers("greedy", CHAT, options.chat, count=options.count)
    vocabulary, news = wm.fingerprint.vocabulary, "\n\n".join(data.news(options.news))
    context = vocabulary.decode(vocabulary.encode(news[: 10 * options.context])[: options.context])
    arms = {"no context": short, f"{options.context:,} tokens": answered_after(context, wm, short)}
    say_table(CHAT, [chat.summary(name, wm, rows, LENGTH) for name, rows in arms.items()])


if __name__ == "__main__":
    main()
