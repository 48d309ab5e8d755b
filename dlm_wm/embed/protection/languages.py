"""The listed words of each language: ours from `words.toml`, and the Unicode CLDR's from two libraries."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from babel import Locale
from unicode_rbnf import FormatPurpose, RbnfEngine
from unicode_rbnf.engine import RbnfError

_CARDINALS = [*range(20), *range(20, 100, 10), *range(100, 1001, 100), 2000, 5000, 2 * 10**6]
_CARDINALS += [10**power for power in (4, 5, 6, 7, 8, 9, 12)]
_UP_TO_99 = ("hi", "es", "de", "it", "nl")  # they write these numbers as one word
_ORDINALS = range(1, 11)
UNSPACED = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")  # Thai to Chinese


class Language(NamedTuple):
    """One language's words, in lower case. `words.toml` explains the lists."""

    words: frozenset[str]
    numbers: frozenset[str]
    places: frozenset[str]  # countries and cities, where the script has no capitals to show a name
    endings: tuple[str, ...]
    common: frozenset[str]
    calculation: tuple[str, ...]
    operators: tuple[str, ...]


@cache
def languages() -> dict[str, Language]:
    """By language code, English first."""
    listed = tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))
    return {code: _language(code, lists) for code, lists in listed.items()}


def _language(code: str, lists: dict[str, str]) -> Language:
    def own(name: str) -> list[str]:
        return [word.replace("_", " ") for word in lists.get(name, "").split()]

    locale, common = Locale.parse(code), frozenset(own("common"))
    cardinals, ordinals = _spelled(code)
    numbers = (cardinals | set(own("numbers"))) - common
    calendar = {
        name.lower()
        for names in (locale.months, locale.days)
        for context in ("format", "stand-alone")
        for name in names[context]["wide"].values()
        if not re.search(r"[\d ]", name)
    }
    from_cldr = (ordinals | calendar) - common
    places = set()
    if (sample := locale.territories["FR"]).lower() == sample.upper():
        places = {*locale.territories.values(), *(zone.get("city", "") for zone in locale.time_zones.values())} - {""}
    words = numbers | from_cldr | {*own("negations"), *own("kin")}
    return Language(
        frozenset(words),
        frozenset(numbers),
        frozenset(places),
        tuple(own("endings")),
        common,
        tuple(own("calculation")),
        tuple(own("operators")),
    )


def _spelled(code: str) -> tuple[set[str], set[str]]:
    """A language's cardinals and ordinals."""
    try:
        engine = RbnfEngine.for_language(code)
    except ValueError:  # the CLDR has no spelling rules for it
        return set(), set()
    cardinals = {*_CARDINALS, *(range(100) if code in _UP_TO_99 else ())}
    return _forms(engine, cardinals, FormatPurpose.CARDINAL), _forms(engine, _ORDINALS, FormatPurpose.ORDINAL)


def _forms(engine: RbnfEngine, numbers: Iterable[int], purpose: FormatPurpose) -> set[str]:
    """Every gender and case of the numbers that are one word, and the last word of "two thousand" and its like."""
    rulesets = [
        name
        for name, ruleset in engine.rulesets.items()
        if not ruleset.is_private
        and FormatPurpose.from_ruleset_name(name) == purpose
        and not re.search("verbose|financial|days|latn", name)
    ]
    found = set()
    for number in numbers if rulesets else ():  # not every language has ordinals
        with suppress(RbnfError):
            for text in set(engine.format_number(number, purpose, rulesets).text_by_ruleset.values()):
                words = re.split(r"[ \u200b-]", text.lower())
                if len(words) == 1 or number >= 100:
                    found.add(words[-1])
    return {word for word in found if word and not re.search(r"[\d.,]", word)}


@cache
def calculation_words() -> tuple[re.Pattern[str], frozenset[str], frozenset[str]]:
    """A pattern for the words that ask for a calculation; the operators; the numbers that are nowhere common words."""
    every = languages().values()
    asking = [word for language in every for word in language.calculation]
    spaced = "|".join(re.escape(word) for word in asking if not UNSPACED.search(word))
    unspaced = "|".join(re.escape(word) for word in asking if UNSPACED.search(word))
    numbers = frozenset().union(*(each.numbers for each in every)).difference(*(each.common for each in every))
    operators = frozenset(word for language in every for word in language.operators)
    return re.compile(rf"(?<!\w)(?:{spaced})(?!\w)|{unspaced}"), operators, numbers
