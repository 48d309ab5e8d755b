"""Our loop for a causal model: transformers' `generate` runs the model, and we draw each token."""

import numpy as np
import torch
from transformers import LogitsProcessorList

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.denoising import NO_MASK
from dlm_wm.embed.logits import draw
from dlm_wm.generation.regret import fair_regret, regret_of
from dlm_wm.generation.sampler import Sampled
from dlm_wm.generation.task import GenerationTask, PreparedPrompt
from dlm_wm.inference.shaping import Shaper
from dlm_wm.integrations.outputs import until_end
from dlm_wm.integrations.seeds import seeds_of_rows
from dlm_wm.integrations.transformers.call import GenerateCall
from dlm_wm.integrations.transformers.causal import CausalBatch
from dlm_wm.integrations.transformers.processors import NO_POLICY


def causal(task: GenerationTask, rows: list[PreparedPrompt]) -> Sampled:
    task.config.require_no_policy(NO_POLICY)
    model, end_ids = task.model, task.model.end_ids
    filler = end_ids[0] if end_ids else 0
    prompts = [row.ids or [model.tokenizer.bos_token_id or filler] for row in rows]
    ids = torch.as_tensor(_padded(prompts, on_the_left=not model.has_encoder), device=model.network.device)
    ids, attention = ids.masked_fill(ids == PADDING, filler), (ids != PADDING).long()
    call = GenerateCall(task.sampling.temperature, attention_mask=attention, source=ids if model.has_encoder else None)
    chooser = _Chooser(task, rows, call)
    written = model.network.generate(
        ids,
        attention_mask=attention,
        logits_processor=LogitsProcessorList([chooser]),
        max_new_tokens=task.sampling.length,
        do_sample=False,
        num_beams=1,
        eos_token_id=list(end_ids) or None,
        pad_token_id=filler,
    )
    assert chooser.batch is not None
    tokens = [until_end(row, end_ids) for row in written[:, chooser.batch.start :].tolist()]
    passes = np.array([min(len(row) + 1, task.sampling.length) for row in tokens])
    regrets, fair_regrets = (
        [own[: len(row)] for row, own in zip(tokens, each, strict=True)]
        for each in torch.stack(chooser.regrets, dim=2).tolist()
    )
    return Sampled(tokens, passes, regrets, fair_regrets, chooser.batch.answers(tokens)[0])


class _Chooser:
    """A logits processor that draws, so that each row has a generator of its own, and leaves `generate` that token.

    Attributes:
        regrets: for each step (2, batch), the drawn token's and a fair draw's.
    """

    def __init__(self, task: GenerationTask, rows: list[PreparedPrompt], call: GenerateCall) -> None:
        self._task, self._request, self._call = task, task.request(rows), call
        self._generators = [row.generator for row in rows]
        self._shape = Shaper(task.sampling, task.fingerprint.vocabulary, NO_MASK, task.model.end_ids)
        self.batch: CausalBatch | None = None
        self.regrets: list[torch.Tensor] = []

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """input_ids: (batch, length). scores: (batch, vocabulary)."""
        request, temperature = self._request, self._call.temperature
        if self.batch is None:
            seeds = seeds_of_rows(self._generators)
            self.batch = CausalBatch(request, request.identities, self._call, input_ids, seeds, scores.device)
        shaped = self._shape.rows(scores, input_ids)
        uniforms = np.array([generator.random() for generator in self._generators])
        tokens = input_ids.new_tensor(draw(self.batch.mark(input_ids, shaped), temperature, uniforms)[0])
        self.regrets.append(torch.stack([regret_of(shaped, tokens), fair_regret(shaped, temperature)]))
        self._task.on_progress((input_ids.shape[1] - self.batch.start) / self._task.sampling.length)
        return shaped.fill_(-torch.inf).scatter_(1, tokens[:, None], 0)


def _padded(prompts: list[list[int]], on_the_left: bool) -> np.ndarray:
    longest = max(map(len, prompts))
    gaps = [[PADDING] * (longest - len(prompt)) for prompt in prompts]
    return np.array([gap + prompt if on_the_left else prompt + gap for gap, prompt in zip(gaps, prompts, strict=True)])
