import json
import pickle
import stat
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlm_wm import Watermark, WatermarkError
from dlm_wm.scheme import field
from dlm_wm.scheme.identity import from_fragments, parse_identity, to_fragments
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.layout import Layout
from dlm_wm.scheme.vocabulary import DUMMY
from tests import reference
from tests.synthetic import ROBERTA, key

DATA = Path(__file__).parents[1] / "data"
GOLDEN = [case for version in (1, 2, 3) for case in json.loads((DATA / f"golden-v{version}.json").read_text())]
elements = st.integers(0, field.Q - 1) | st.sampled_from([0, 1, field.Q - 1, 2**31, 2**31 - 1])


@given(elements, elements, st.integers(0, 2**40 - 1))
def test_field_arithmetic_matches_python(point, pad, value):
    terms = field.powers(np.array([point], np.uint64), 40)
    expected = (pad + sum(point**i for i in range(40) if value >> i & 1)) % field.Q
    assert field.evaluate(terms, np.array([value], np.uint64), np.array([pad], np.uint64)).tolist() == [expected]


@given(st.integers(1, 256), st.integers(1, 40), st.booleans(), st.randoms())
def test_fragments_give_the_identity_back(bits, fragment_bits, paper, random):
    layout = Layout.choose(bits, fragment_bits=fragment_bits, paper=paper)
    secret, identity = Key(bytes(32), layout, "", "", ""), random.getrandbits(bits)
    values = to_fragments(secret, [identity], [random.getrandbits(layout.salt_bits)])[0]
    assert from_fragments(secret, values) == identity
    assert all(int(value) >> width == 0 for value, width in zip(values, layout.widths, strict=True))
    assert not layout.parity or np.bitwise_xor.reduce(values) == 0


def test_neighboring_identities_and_salts_share_no_fragment():
    assert (np.diff(to_fragments(key(key_format=2).key, range(100), range(2)), axis=0) != 0).all()


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_golden_vectors(case):
    """The vectors pin the formats. Never regenerate them: text has been marked under each."""
    wm = Watermark(Key.from_json(json.dumps(case["key"])))
    fingerprint, identity = wm.fingerprint, int(case["identity"], 16)
    classes = fingerprint.classes(np.array(case["tokens"]))
    contexts = classes if wm.key.layout.context == 1 else fingerprint.join(classes[:-1], classes[1:])
    values = to_fragments(wm.key, [identity], [case.get("salt", 0)])[0]
    assert json.loads(wm.key.to_json()) == case["key"]
    assert values.tolist() == case["fragments"]
    if wm.key.format.graded:
        codewords = fingerprint.scorer.codewords(values[None])
        pairs = fingerprint.scorer.pairs(contexts[:-1], classes[wm.key.layout.context :])
        assert [hex(each) for each in codewords.offsets[0].tolist()] == case["offsets"]
        assert (pairs.part.tolist(), pairs.ranks(codewords)[0].tolist()) == (case["parts"], case["ranks"])
    else:
        assert fingerprint.colors(classes).tolist() == case["colors"]
        assert fingerprint.points(contexts).demands(values).tolist() == case["demands"]
    assert not case["user"] or hex(wm.identity_of("Zoë")) == case["user"]
    found = wm.detect(case["marked"])
    assert (found.watermarked, found.identity) == (True, identity if wm.key.layout.bits else None)


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_the_specification_gives_the_golden_vectors(case, wm):
    tokenizer = wm.fingerprint.vocabulary.tokenizer
    computed = reference.vectors(case["key"], tokenizer, case["tokens"], int(case["identity"], 16), case.get("salt", 0))
    assert computed == {name: case[name] for name in computed}


def test_a_key_and_a_text_from_the_first_release_give_the_same_answers():
    release = json.loads((DATA / "release-v1.json").read_text())
    wm = Watermark(Key.from_json(json.dumps(release["key"])))
    assert json.loads(wm.key.to_json()) == release["key"]
    for read in release["reads"]:
        found = wm.detect(" ".join(release["text"].split(" ")[: read["words"]]), **read["options"])
        assert (found.identity, found.p_value) == (read["identity"], pytest.approx(read["p_value"], rel=1e-9, abs=0))


def test_spellings_of_a_word_are_one_token_and_blanks_are_none(wm):
    def classes(*texts):
        return wm.fingerprint.classes(np.array([wm.fingerprint.vocabulary.encode(text)[0] for text in texts]))

    assert len(set(classes(" the", "The", " THE", "the"))) == 1
    assert (classes("\n", "</s>", "<pad>", "<mask>") == DUMMY).all()


def test_the_key_file_is_private_and_never_overwritten(wm, key_file):
    before = key_file.read_bytes()
    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    with pytest.raises(WatermarkError, match="never overwritten"):
        key(1).save(key_file)
    assert key_file.read_bytes() == before
    assert Watermark.load(key_file).key == wm.key == pickle.loads(pickle.dumps(wm)).key


def test_the_secret_is_in_no_repr(wm):
    shown = repr([wm, wm.key, wm.fingerprint, wm.hook(1), wm.detector()])
    assert wm.key.secret.hex() not in shown
    assert repr(wm.key.secret) not in shown


def test_each_key_is_new():
    assert Watermark.create(ROBERTA).key.secret != Watermark.create(ROBERTA).key.secret


@pytest.mark.parametrize("identity", ["c0ffee", "#C0FFEE", "c0ffeeh"])
def test_bare_hex_gets_a_hint(identity):
    with pytest.raises(WatermarkError, match=r"(?i)write 0xc0ffee\."):
        parse_identity(identity, 32)


@pytest.mark.parametrize("identity", [-1, 2**32, "0x100000000", "alice", 1.5, None, True, ""])
def test_bad_identities_are_refused(identity):
    with pytest.raises(WatermarkError, match=r"[Ii]dentity"):
        parse_identity(identity, 32)
