"""What only the keys of formats 1 and 2 do."""

import numpy as np
import pytest
import torch

from dlm_wm import WatermarkError
from dlm_wm.embed.colored.tables import demands
from dlm_wm.embed.salts import opening_of
from dlm_wm.scheme.identity import salt_of
from tests.embed.test_bias import only, shifts_after
from tests.synthetic import PAD, key, marked_ids, words


@pytest.fixture
def wm():
    return key(key_format=2)


def values_for(fingerprint, identity, prompt, salt=None):
    return opening_of(fingerprint, identity, np.array(prompt), None, None, 1, salt).payloads[0].astype(np.int64)


@pytest.mark.parametrize(
    "layout", [{}, {"colors": 8}, {"context": 2}, {"paper": True}, {"bits": 72, "fragment_bits": 40}], ids=str
)
def test_the_devices_demands_are_the_detectors(layout):
    fingerprint = key(key_format=2, **layout).fingerprint
    classes = fingerprint.classes(words(key())[:2000])
    contexts = classes if fingerprint.layout.context == 1 else fingerprint.join(classes, classes[::-1])
    values = np.array([values_for(fingerprint, identity, [5]) for identity in (0, 7, 2**32 - 1)])
    ours, _ = demands(fingerprint, torch.as_tensor(contexts).expand(3, -1), torch.as_tensor(values))
    assert ours.tolist() == [fingerprint.points(contexts).demands(row.astype(np.uint64)).tolist() for row in values]


def test_the_salt_follows_the_prompt_but_not_its_padding(wm):
    plain, padded, other = (values_for(wm.fingerprint, 1, ids) for ids in ([713], [PAD, -1, 713], [714]))
    given_salt = values_for(wm.fingerprint, 1, [], salt_of(wm.key, 1, np.array([713])))
    assert plain.tolist() == padded.tolist() == given_salt.tolist() != other.tolist()
    with pytest.raises(WatermarkError, match="salt must be a whole number from 0 to 255"):
        values_for(wm.fingerprint, 1, [], 256)


def test_a_context_that_already_holds_earns_less_where_there_is_an_identity_to_name(wm):
    def shift(wm, earlier):
        (first, second), pool = marked_ids(wm, 7 if wm.key.layout.bits else None, 2, rate=1), words(wm)
        colors = wm.fingerprint.colors(wm.fingerprint.classes(np.append(pool, second)))
        twin = next(token for token in pool[colors[:-1] == colors[-1]] if token != second)
        text = [first, twin, first] if earlier else [first]
        return float(shifts_after(wm, text, only([second], [0]), temperature=0)[second])

    assert shift(wm, earlier=True) < 0.7 * shift(wm, earlier=False)
    assert shift(key(key_format=2, bits=0), earlier=True) > 0.8 * shift(key(key_format=2, bits=0), earlier=False)
