"""What each rule protects and leaves free. In a case, «this» must be protected, and ‹this› must be free."""

import random
import re
from functools import cache

import numpy as np
import pytest
import torch

from dlm_wm import WatermarkError
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.protection import OPENING, Protection
from dlm_wm.embed.protection.languages import languages
from tests.synthetic import CHAT, HUMAN, key

XLMR = "FacebookAI/xlm-roberta-base"
START = "well here it is " * (OPENING // 4) + "now.\n\n"
PROSE = "people often walk along the river and talk about their day"
SLOT = torch.tensor([0])


@cache
def vocabulary(model=CHAT):
    return key(model=model).fingerprint.vocabulary


def chat(request):
    return f"<|im_start|>user\n{request}<|im_end|>\n<|im_start|>assistant\n"


def started(prompt, model=CHAT, source=None, **options):
    protection, encode = Protection(vocabulary(model), 1, "cpu", **options), vocabulary(model).encode
    protection.start(0, np.array(encode(prompt), int), source and np.array(encode(source)))
    return protection


def protected(protection, ids):
    draft = torch.tensor([ids])
    return protection.rule(SLOT, draft, draft[..., None]).protected[0].numpy()


def check(case, request="Tell me.", model=CHAT, start=START, prompt=None, **options):
    text, wanted = "", {}
    for part in re.split("(«.*?»|‹.*?›)", start + case, flags=re.DOTALL):
        if part[:1] in ("«", "‹"):
            wanted |= dict.fromkeys(range(len(text), len(text) + len(part) - 2), part[0] == "«")
        text += part.strip("«»‹›")
    encoding = vocabulary(model).tokenizer.encode(text, add_special_tokens=False)
    found = protected(started(chat(request) if prompt is None else prompt, model, **options), encoding.ids)
    tokens = zip(encoding.ids, encoding.offsets, found, strict=True)
    judged = [(token, wanted[end - 1] == flag) for token, (_, end), flag in tokens if end - 1 in wanted]
    assert judged
    assert "".join(vocabulary(model).decode([token]) for token, right in judged if not right).strip() == ""


@pytest.mark.parametrize(
    "case",
    [
        '«{"name": "a girl from home", "tags": ["very kind", "quite tall"]}» and ‹people talk›',
        '«{"text": "a } or a \\" and then a ] in a string of many plain words", "more": "plain words"}» so ‹we go›',
        '«{\n  "a": "plain words",\n\n  "b": ["more words"]\n}»\n‹people talk›',
        "«{'city': 'some small town by the sea where people walk along the river all day'}» so ‹people talk›",
        "«```\nfor each item\n\nprint the item\n```»\n‹people talk›",
        "«~~~\nfor each item\n~~~»\n‹people talk›",
        "«````\n```\nplain words\n```\nplain words\n````»\n‹people talk›",
        "«```python\ntext is '```' here\nplain words\n```»\n‹people talk›",
        "run «`git push origin main`» and ‹people talk›",
        "run «``git push``» and ‹people talk›",
        "call lookup«(given name, inner(value), other)» and ‹people talk›",
        "total «= price times count»\n‹people talk›",
        "«SELECT name»\n«FROM users»\n‹people talk›",
        "«def greet»\n    «return the value»\n‹people talk›",
        "see https«://example.com/help/page» or write to anna«@mail.org» and ‹people talk›",
        "«<tool_call>\nget weather\n\nsome town\n</tool_call>»\n\n‹people talk›",
    ],
)
def test_code_is_protected_to_its_end(case):
    check(case)


@pytest.mark.parametrize(
    "case",
    [
        f"it lies in [0, 1). ‹{PROSE}›",
        f"it lies in (0, 1] and ‹{PROSE}›",
        f"so [ {PROSE} and ‹{PROSE}›",
        f'so {{ "open\n\nthen ‹{PROSE}›',
        f"a stray ` here\n‹{PROSE}›",
        f"a stray f( {PROSE} {PROSE} ‹{PROSE}›",
        f"```\nx = 1\n\nThen {PROSE} {PROSE} {PROSE} {PROSE} ‹{PROSE}›",
        f"| item | note |\n|---|---|\n| walking | ‹{PROSE}› |\n| a<br>b | ‹{PROSE}› |",
        f"walking | ‹{PROSE}›",
        f"> ‹{PROSE}›",
        f"+ «apples» ‹{PROSE}›",
        f"1. walking\n    - «pears» ‹{PROSE}›\n\n    then ‹{PROSE}›",
        f"it is _really_ so and ‹{PROSE}›",
        f"see [the guide](https://a.org/b_c?d=e) and ‹{PROSE}›",
        f"it is nice (‹{PROSE}›)",
        "## ‹Managing Your Time Well›\n\n1. **«Better» ‹Sleep Habits›**: ‹Try it›\n- «Healthy» ‹Food›: ‹Eat well›",
        "‹However, I think so. Sometimes it helps›",
    ],
)
def test_the_shapes_of_prose_stay_free(case):
    check(case)


@pytest.mark.parametrize("model", [CHAT, XLMR])
@pytest.mark.parametrize(
    "case",
    [
        "‹the capital is› «Paris» ‹and they met› «Ouagadougou Smith» ‹there›",
        "it is big. «Berlin» ‹is big›",
        "1. «Venus»\n2. «Jupiter»",
        "ask Dr. «Baker» or J. «Cook»",
        "‹take it› «without» ‹food›, it «isn't» «impossible» «before» «Monday» or the «third» ‹day›",
        "we need flour, water, «yeast» and «salt» ‹for the bread›",
        "it was built in «1889» by «seventeen» ‹people›",
        "‹take› «5 mg» ‹a day from your› «iPhone»",
        f"it is nice (‹{PROSE}›)",
        "‹they do come on to the net once a man has a pain in an ear›",
    ],
)
def test_what_decides_a_fact(case, model):
    check(case, model=model)


SENTENCES = {
    "de": "Das ist «nicht» ‹die Antwort auf die Frage›, «zwei» ‹wohnen in› «Hamburg»",
    "es": "‹Ella compra› «dos» ‹libros› y «once» ‹flores› «sin» ‹dinero› el «martes»",
    "fr": "Il «ne» ‹mange› «jamais» «trois» ‹pommes›",
    "pt": "‹Ela mora no campo› e «não» ‹tem› «duas» ‹casas›",
    "it": "«Non» ‹abbiamo› «quattro» ‹libri›",
    "nl": "Ik ‹heb› «geen» «vijf» ‹boeken›",
    "pl": "«Nigdy» ‹mam› «dwóch» ‹kotów›",
    "tr": "Bu ‹kitap› için «on» ‹lira› «değil», «üç» ‹lira›",
    "id": "‹Saya› «tidak» ‹punya› «tiga» ‹buku›",
    "vi": "‹Tôi› «không» ‹có› «bốn» ‹sách›",
    "sw": "«Hakuna» ‹watoto› «tatu»",
    "ru": "‹Здесь› «нельзя» ‹работать› с «двумя» ‹людьми›",
    "uk": "Тут «немає» «трьох» ‹людей›",
    "zh": "‹我们›«没有»«三»‹本书›，‹他们在›«法国»",
    "ja": "‹これは›«三»つ‹では›«ありません»",
    "ko": "‹학교에› «없다» «다섯» ‹사람›",
    "th": "‹ผม›«ไม่»‹ชอบ› «สาม» ‹คน›",
    "ar": "‹هذا› «ليس» «ثلاثة» ‹كتب› في «فرنسا»",
    "fa": "‹این› «سه» ‹کتاب› «نیست»",
    "ur": "‹یہ› «تین» ‹کتاب› «نہیں»",
    "hi": "‹यह› «तीन» ‹किताब› «नहीं» ‹है›",
    "mr": "‹हे› «दोन» ‹पुस्तक› «नाही»",
    "bn": "‹আমি› «তিন» ‹বই› «না»",
    "ta": "‹இது› «மூன்று» ‹வீடு› «இல்லை»",
    "te": "‹ఇది› «మూడు» ‹ఇల్లు› «కాదు»",
    "en": "‹it is› «never» «twenty» ‹days›",
}


@pytest.mark.parametrize("language", list(SENTENCES))
def test_negations_and_numbers_in_each_language(language):
    assert set(SENTENCES) == set(languages())
    check(SENTENCES[language], model=XLMR)


@pytest.mark.parametrize("case", ["das ist «nicht» so", "здесь «нельзя» так", "son «cuatro» y «catorce»", '"«nicht»"'])
def test_a_word_of_several_tokens(case):
    check(case)


def test_a_listed_word_is_not_put_in_anothers_place():
    protection = started("The story goes on and", XLMR)
    protection.advance(SLOT, torch.tensor([vocabulary(XLMR).encode(PROSE)]))
    words = ["auch", "nicht", "without", "tres", "нельзя", "Berlin", "7", "house"]
    tokens = torch.tensor([[[vocabulary(XLMR).tokenizer.token_to_id("▁" + word) for word in words]]])
    ruling = protection.rule(SLOT, tokens[..., 0], tokens)
    assert not ruling.protected.item()
    assert ruling.fixed.flatten().tolist() == [False, True, True, True, True, True, True, False]


def test_the_operator_adds_words():
    case = "‹take some› «ibuprofen» ‹or› «water» ‹for it›"
    check(case, words=["ibuprofen", "Water"])
    check(case.replace("«water»", "‹water›").replace("«ibuprofen»", "tea"))


@pytest.mark.parametrize("words", ["aspirin", [""], [3], 7, None])
def test_words_must_be_a_list_of_words(words):
    with pytest.raises(WatermarkError, match="protect_words takes a list"):
        EmbedConfig(protect_words=words)


@pytest.mark.parametrize(
    "request_",
    [
        "What is 12 plus 7?",
        "12*7",
        "What is six times seven?",
        "Add 12 and 7.",
        "What is 15% of 80?",
        "What is 9-4?",
        "Tom has twelve pens and gives three away. How many are left?",
        "Tom has 12 pens.\n\nHe loses 3.\n\nHow many are left?",
        "¿Cuánto es 12 por 7?",
        "小明有12个苹果，吃了3个，还剩多少？",
        "A shirt costs $20 and is 25% off. What is the new price?",
        "Solve 2x + 3 = 9.",
    ],
)
def test_a_calculation_is_protected_while_it_has_numbers(request_):
    check(f"so 12 «{PROSE}» {PROSE} {PROSE} {PROSE}\n2. then ‹{PROSE}›", request_)


@pytest.mark.parametrize(
    "request_",
    [
        "What are 10 things to see on a 3 day trip?",
        "Give me 5 tips for a 2-3 year old?",
        "What happened between 1914 and 1918?",
        "What should I pack for 2024-05-06?",
        "Can you plan 3 meals for 4 people?",
        "What are 5 product ideas for 2025?",
        "Is running 3 times a week for 30 minutes enough?",
        "What are 5 ways to save 20% of my pay?",
        "1. How many should I invite?\n2. What should I cook?",
    ],
)
def test_two_numbers_alone_are_no_calculation(request_):
    check(f"so 12 more ‹{PROSE}›", request_)


@pytest.mark.parametrize(
    ("prompt", "length"), [(chat("Hello"), OPENING), ("Why is it so?", OPENING), ("The mayor said that", 8), ("", 8)]
)
def test_an_answer_has_a_longer_opening_than_a_continuation(prompt, length):
    found = protected(started(prompt), vocabulary().encode(f" {PROSE}" * 3))
    assert found.tolist() == [True] * length + [False] * (len(found) - length)


def test_an_answers_opening_finishes_its_sentence_unless_that_is_long():
    check(f"«So {PROSE} {PROSE} and sing a long song.» ‹Then {PROSE}›", start="")
    check(f"«So {PROSE} {PROSE} {PROSE}» and so ‹{PROSE}›", start="")


def test_a_continuation_inherits_the_prompts_code_and_an_answer_does_not():
    check(f"«{PROSE} {PROSE}»", prompt="What is the code?\n```\n", start="")
    check(f"‹{PROSE}›", 'What does ``` or {" mean in f(')


COPY = "the old ferry waited quietly near the broken bridge"


def test_copies_of_a_prompt_or_a_source():
    check(f"so «{COPY}» ‹then people talk›", f'Repeat: "{COPY.capitalize()}."')
    check(f"so «{COPY}» ‹then people talk›", prompt="", source=f"summarize: {COPY}")


def test_a_long_prompt_protects_its_quotations_and_no_common_pairs():
    ids = vocabulary().encode(HUMAN)
    answer, context = ids[-400:], ids[:-1000]
    rng = np.random.default_rng(0)  # the same words again in another order make it 32,000 tokens
    filler = np.concatenate([context[at : at + 2] for at in rng.integers(len(context) - 2, size=16_000)])
    request = vocabulary().encode(chat("Tell me."))
    long = started("")
    long.start(0, np.array([*filler[: 32_000 - len(context)], *context, *request]))
    assert (~protected(long, answer)).sum() >= 0.9 * (~protected(started(chat("Tell me.")), answer)).sum()
    assert protected(long, context[500:700]).mean() > 0.95


def test_no_stray_character_switches_the_mark_off_beyond_its_paragraph():
    """Nor for more than 40 tokens: some models write no paragraph breaks."""
    rng, encode, protection = random.Random(0), vocabulary().encode, started("Go on")
    paragraphs = [each[:600] for each in HUMAN.split("\n\n") if len(each) > 600]
    for stray in [*"`~{}[]()<>\"'\\|=_^+*#$%&@/:;-\t1A«（【"] * 2:
        first, second = rng.sample(paragraphs, 2)
        at = rng.choice([0, rng.randrange(len(first)), first.index(" ", 300) + 1, len(first)])
        after = encode("\n\n" + second[:200])
        clean, spoiled = (encode(START + text) + after for text in (first, first[:at] + stray + first[at:]))
        was, now = protected(protection, clean), protected(protection, spoiled)
        assert (now[-len(after) :] & ~was[-len(after) :])[4:].sum() == 0, (stray, at)
        assert now.sum() - was.sum() <= 40, (stray, at)
