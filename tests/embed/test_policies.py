import numpy as np
import pytest
import torch

from dlm_wm import State
from dlm_wm.embed import policies
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import DenoisingState
from dlm_wm.embed.policies import LOCK_AFTER, POLICIES
from dlm_wm.scheme.identity import to_fragments
from tests.loops import blank, with_hook
from tests.synthetic import MASK, WIDTH, Toy, key, marked_ids, words

OPEN, HOLDS, FAILS = State
# left, right: what basic does, and what refined, sliding and hybrid do
RULES = {
    (HOLDS, HOLDS): ("commit", "commit"),
    (HOLDS, FAILS): ("commit", "commit revoke_right"),
    (FAILS, HOLDS): ("", "commit revoke_left"),
    (FAILS, FAILS): ("", ""),
    (HOLDS, OPEN): ("commit", "commit"),
    (OPEN, HOLDS): ("commit", "commit"),
    (FAILS, OPEN): ("", ""),
    (OPEN, FAILS): ("commit", ""),
    (OPEN, OPEN): ("commit", "commit"),
}


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(("left", "right"), RULES)
def test_each_row_of_each_rule(name, left, right):
    verdict = POLICIES[name].rule(np.array(left), np.array(right))
    done = " ".join(action for action, flag in verdict._asdict().items() if flag)
    basic, refined = RULES[left, right]
    assert done == {"none": "commit", "revisit": "commit", "basic": basic}.get(name, refined)


def test_sliding_chooses_beside_text_or_starts_at_the_edge():
    masked = np.array([[0, 1, 1, 1, 0, 1], [1, 1, 1, 1, 1, 1]], bool)
    assert policies.frontier(masked).astype(int).tolist() == [[0, 1, 0, 1, 0, 1], [1, 0, 0, 0, 0, 0]]


def test_a_token_locks_after_holding_and_stays_locked():
    left, right = np.array([HOLDS, HOLDS, OPEN, FAILS]), np.array([OPEN, FAILS, OPEN, FAILS])
    assert policies.age(np.array([1, 2, 2, LOCK_AFTER]), left, right).tolist() == [2, 0, 0, LOCK_AFTER]


class Scene:
    """A prompt token and four tokens whose pairs all hold, with a way to break one side."""

    def __init__(self, policy, **marking):
        wm = key(key_format=2)  # under which a token's two sides can be set apart
        self.run = DenoisingState(wm.fingerprint, [7], EmbedConfig(policy, salt=0, **marking), MASK, 1)
        self.ids, self.wm = marked_ids(wm, 7, 5, rate=1), wm
        self.canvas = np.array([[self.ids[0], MASK, MASK, MASK, MASK]])

    def other(self, place, same_color, same_demand):
        pool, token = words(self.wm), self.ids[place]
        fingerprint = self.wm.fingerprint
        classes = fingerprint.classes(np.append(pool, token))
        color, demand = (
            fingerprint.colors(classes),
            fingerprint.points(classes).demands(to_fragments(self.wm.key, [7])[0]),
        )
        return pool[(((color == color[-1]) == same_color) & ((demand == demand[-1]) == same_demand))[:-1]][0]

    def offer(self, tokens):
        proposed = self.canvas.copy()
        proposed[0, list(tokens)] = list(tokens.values())
        self.canvas = self.run.commit(self.canvas, proposed)
        return "".join("." if token == MASK else "t" for token in self.canvas[0])


def test_refined_revokes_the_failing_neighbor_but_never_the_prompt():
    scene = Scene("refined")
    assert scene.offer({2: scene.ids[2]}) == "t.t.."
    assert scene.offer({1: scene.other(1, same_color=True, same_demand=False)}) == "tt..."
    assert scene.run.revocations.tolist() == [1]

    scene = Scene("refined")
    scene.offer({2: scene.ids[2]})
    assert scene.offer({1: scene.other(1, same_color=False, same_demand=True)}) == "ttt.."


def test_patience_runs_out():
    scene = Scene("basic", patience=2)
    stubborn = {1: scene.other(1, same_color=False, same_demand=False)}
    assert [scene.offer(stubborn) for _ in range(3)] == ["t....", "t....", "tt..."]
    assert (scene.run.commits[0], scene.run.refusals[0]) == (1, 2)


def test_sliding_refuses_a_proposal_away_from_text():
    scene = Scene("sliding")
    assert scene.offer({1: scene.ids[1], 3: scene.ids[3]}) == "tt..."


@pytest.mark.parametrize(("policy", "canvas"), [("refined", "t.tt."), ("hybrid", "tttt.")])
def test_hybrid_never_revokes_a_locked_token(policy, canvas):
    scene = Scene(policy)
    scene.offer({1: scene.ids[1], 3: scene.ids[3]})
    for _ in range(LOCK_AFTER):
        scene.offer({})
    assert scene.offer({2: scene.other(2, same_color=False, same_demand=True)}) == canvas


def test_hybrid_reopens_a_failing_pair_of_a_full_block():
    scene = Scene("hybrid")
    scene.offer({2: scene.ids[2]})
    scene.offer({1: scene.other(1, same_color=False, same_demand=True)})
    assert scene.offer({3: scene.ids[3], 4: scene.ids[4]}) == "t.ttt"


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("budget", [0, 0.5, 50])
def test_every_policy_ends_within_its_budget_where_the_model_allows_one_token(wm, policy, budget):
    model, prompt = Toy(choices=1), torch.tensor([[0, 713]])
    tokens, steps = with_hook(model, wm.hook(7, policy, budget=budget), prompt, length=12, per_step=1)
    assert MASK not in tokens
    assert steps <= 12 * (1 + budget)

    with pytest.warns(UserWarning, match="cannot be read back"):
        result = wm.generate("This", 7, policy, model=model, budget=budget, length=16, seed=0)
    assert len(result.tokens) == 16
    assert MASK not in result.tokens
    assert result.forward_passes <= 16 * (1 + budget)


def revisited(gap, **marking):
    """Eight tokens that hold, but for the fourth. The one that would hold there lies `gap` nats below it."""
    scene = Scene("revisit")
    wm, ids = scene.wm, marked_ids(scene.wm, 7, 9, rate=1)
    scene.ids, offered = ids, list(ids)
    offered[4] = scene.other(4, same_color=False, same_demand=False)
    logits = torch.full((1, 9, WIDTH), -30.0)
    logits[0, range(9), offered] = 0
    logits[0, 4, ids[4]] = -gap
    hook = wm.hook(7, "revisit", **{"salt": 0, "protect": False, "temperature": 0, "strength": 1} | marking)
    canvas = blank(torch.tensor([ids[:1]]), 8)
    hook.bias(canvas, logits)
    hook.commit(canvas, canvas)  # ends the step, which would have mended the fourth token at once
    canvas = hook.commit(canvas, torch.tensor([offered]))
    return hook, canvas, logits, ids


def test_revisit_takes_a_token_back_and_fills_its_place_without_the_scheduler():
    hook, canvas, logits, ids = revisited(gap=3)
    assert (canvas == MASK).nonzero().tolist() == [[0, 4]]
    assert not hook.eligible(canvas).any()
    hook.bias(canvas, logits)
    assert hook.commit(canvas, canvas).tolist() == [ids]


def test_revisit_leaves_a_token_when_no_better_one_is_above_the_floor():
    assert MASK not in revisited(gap=5)[1]


def test_revisit_does_not_ask_twice_between_the_same_neighbors():
    hook, canvas, logits, ids = revisited(gap=3, strength=0.01, patience=9)
    hook.bias(canvas, logits)
    assert hook.commit(canvas, canvas)[0, 4] not in (MASK, ids[4])


def test_the_hook_shows_both_sides_of_every_position():
    scene = Scene("none")
    hook = scene.wm.hook(7, salt=0)
    canvas = blank(torch.tensor([scene.ids[:1]]), 4)
    hook.bias(canvas, Toy()(canvas).logits)
    assert (hook.left == OPEN).all()
    hook.commit(canvas, torch.tensor([[*scene.ids[:2], scene.other(2, False, False), MASK, scene.ids[4]]]))
    assert hook.left.tolist() == [[OPEN, HOLDS, FAILS, OPEN, OPEN]]
    assert hook.right.tolist() == [[HOLDS, FAILS, OPEN, OPEN, OPEN]]
    assert (hook.commits[0], hook.refusals[0], hook.revocations[0]) == (3, 0, 0)
