"""A masked loop that samples gets keyed draws: at pace 0 they carry evidence, and have the loop's distribution."""

import diffusers
import pytest
import torch

from dlm_wm import WatermarkError
from tests.integrations import tiny
from tests.integrations.tiny import CHAT, MASK, Denoiser, table

pytestmark = pytest.mark.filterwarnings("ignore::dlm_wm.WatermarkWarning")
START, LOGITS = CHAT.shape[1], table(16, 1.0)


def blank(rows, length):
    return torch.cat([CHAT.repeat(rows, 1), torch.full((rows, length), MASK)], dim=1)


def step(canvas, logits, count, by_draw=True, generator=None):
    """The proposed canvas, and each drawn token's probability."""
    chances = logits.softmax(-1)
    tokens = torch.multinomial(chances.flatten(0, 1), 1, generator=generator).view(canvas.shape)
    confidence = chances.gather(2, tokens[..., None])[..., 0]
    chosen = (confidence if by_draw else chances.amax(-1)).masked_fill(canvas != MASK, -1).topk(count).indices
    return canvas.scatter(1, chosen, tokens.gather(1, chosen)), confidence


def own_loop(marked, rows, length, shows=False, by_draw=True, commits=True, generator=None, **options):
    canvas, model = blank(rows, length), Denoiser(LOGITS)
    hook = tiny.masked_key().hook(1, ranking="drawn" if by_draw else "other", seed=generator, **{"pace": 0} | options)
    for _ in range(4):
        logits = model(canvas).logits
        proposed, confidence = step(
            canvas, hook.bias(canvas, logits) if marked else logits, length // 4, by_draw, generator
        )
        canvas = (
            hook.commit(canvas, proposed, confidence=confidence if shows else None) if marked and commits else proposed
        )
    return canvas[:, START:]


def dream(marked, rows, length, alg):
    """As in Dream's own loop, `alg` is a local variable of the function that calls the hooks."""
    hooks = tiny.masked_key().hook(1, pace=0, strength=None if marked else 0).dream(4, temperature=1.0)
    canvas = hooks["generation_tokens_hook_func"](None, blank(rows, length), None)
    for number in range(hooks["steps"]):
        logits = hooks["generation_logits_hook_func"](number, canvas, Denoiser(LOGITS)(canvas).logits)
        proposed, _ = step(canvas, logits, length // 4, by_draw=alg == "maskgit_plus")
        canvas = hooks["generation_tokens_hook_func"](number, proposed, logits)
    return canvas[:, START:]


def llada2(marked, rows, length):
    pipeline = diffusers.LLaDA2Pipeline(Denoiser(LOGITS), diffusers.BlockRefinementScheduler())
    pipeline.set_progress_bar_config(disable=True)
    pipeline = tiny.masked_key().wrap(pipeline, 1, pace=0) if marked else pipeline
    settings = {"block_length": START + length, "num_inference_steps": 4, "editing_threshold": 0.0, "temperature": 1.0}
    return pipeline(input_ids=CHAT.repeat(rows, 1), gen_length=length, mask_token_id=MASK, **settings).sequences


LOOPS = {
    "hook": own_loop,
    "hook with confidences": lambda *arguments: own_loop(*arguments, shows=True),
    "hook, by the best token": lambda *arguments: own_loop(*arguments, by_draw=False),
    "dream, maskgit_plus": lambda *arguments: dream(*arguments, "maskgit_plus"),
    "dream, entropy": lambda *arguments: dream(*arguments, "entropy"),
    "llada2": llada2,
}


def regret(tokens):
    logits = LOGITS[START : START + tokens.shape[1]]
    return logits.amax(1) - logits[torch.arange(tokens.shape[1]), tokens]


@pytest.mark.parametrize("loop", LOOPS)
def test_the_mark_is_free_and_rows_differ(loop, unread):
    """Ranking by the draw lowers the regret from 1.05 to about 0.6, so a wrong `ranking` fails this."""
    torch.manual_seed(0)
    plain, marked = (LOOPS[loop](each, 16, 48) for each in (False, True))
    error = ((regret(plain).var() + regret(marked).var()) / plain.numel()).sqrt()
    assert abs(regret(marked).mean() - regret(plain).mean()) < 3.5 * error
    assert sum(tiny.masked_key().detect(row, identity=1, spans=False).evidence for row in marked[:4]) > 4 * 15
    assert (marked[:, None] == marked).float().mean() < 1.15 * (plain[:, None] == plain).float().mean()


@pytest.mark.parametrize("loop", ["hook", "dream, entropy", "llada2"])
def test_a_second_try_has_another_salt_and_a_seed_repeats(loop, unread):
    torch.manual_seed(0)
    first, second = (LOOPS[loop](True, 1, 96) for _ in range(2))
    torch.manual_seed(0)
    assert torch.equal(LOOPS[loop](True, 1, 96), first)
    assert tiny.salt(tiny.masked_key(), first[0]) != tiny.salt(tiny.masked_key(), second[0])


def test_a_hook_takes_the_loops_own_generator():
    generator = torch.Generator().manual_seed(0)
    first, second = (tiny.salt(tiny.masked_key(), own_loop(True, 1, 96, generator=generator)[0]) for _ in range(2))
    assert first != second


def test_a_loop_that_never_calls_commit_gets_the_bias():
    torch.manual_seed(0)
    assert tiny.masked_key().verify(own_loop(True, 1, 240, commits=False, pace=1.5)[0], 1)


def test_bad_arguments_of_a_hook_are_named():
    wm, canvas = tiny.masked_key(), blank(1, 4)
    for name, value in {"ranking": "entropy", "seed": "7"}.items():
        with pytest.raises(WatermarkError, match=name):
            wm.hook(1, **{name: value})
    with pytest.raises(WatermarkError, match="confidence"):
        wm.hook(1).commit(canvas, canvas, confidence=torch.zeros(4))
