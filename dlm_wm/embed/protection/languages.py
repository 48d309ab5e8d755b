"""The listed words of each language: ours from `words.toml`, and the Unicode CLDR's from two libraries."""

import re
import tomllib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from babel import Locale
from unicode_rbnf import FormatPurpose, RbnfEngine
from unicode_rbnf.engine import RbnfError

_CARDINALS = [*range(101), *range(200, 1001, 100), 2000, 5000, 10**4, 10**5, 10**6, 2 * 10**6, 10**8, 10**9, 10**12]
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


@cache
def languages() -> dict[str, Language]:
    """By language code, English first."""
    listed = tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))
    return {code: _language(code, lists) for code, lists in listed.items()}


def _language(code: str, lists: dict[str, str]) -> Language:
    def own(name: str) -> list[str]:
        return [word.replace("_", " ") for word in lists.get(name, "").split()]

    locale, common = Locale.parse(code), frozenset(own("common"))
    numbers = (_spelled(code, _CARDINALS, FormatPurpose.CARDINAL) | set(own("numbers"))) - common
    calendar = {
        name.lower()
        for names in (locale.months, locale.days)
        for context in ("format", "stand-alone")
        for name in names[context]["wide"].values()
        if not re.search(r"[\d ]", name)
    }
    from_cldr = (_spelled(code, _ORDINALS, FormatPurpose.ORDINAL) | calendar) - common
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
    )


def _spelled(code: str, numbers: list[int] | range, purpose: FormatPurpose) -> set[str]:
    """Every gender and case of the numbers that are one word, and the last word of "two thousand" and its like."""
    if code not in RbnfEngine.get_supported_languages():
        return set()
    engine, found = RbnfEngine.for_language(code), set()
    for number in numbers:
        with suppress(RbnfError, ValueError):  # not every language has ordinals
            for ruleset, text in engine.format_number(number, purpose).text_by_ruleset.items():
                words = re.split(r"[ \u200b-]", text.lower())
                if (len(words) == 1 or number >= 100) and not re.search("financial|days|latn", ruleset):
                    found.add(words[-1])
    return {word for word in found if word and not re.search(r"[\d.,]", word)}


@cache
def calculation_words() -> tuple[re.Pattern[str], frozenset[str]]:
    """A pattern for the words that ask for a calculation, and the number words that no language has as a common one."""
    every = languages().values()
    asking = [word for language in every for word in language.calculation]
    spaced = "|".join(re.escape(word) for word in asking if not UNSPACED.search(word))
    unspaced = "|".join(re.escape(word) for word in asking if UNSPACED.search(word))
    numbers = frozenset().union(*(each.numbers for each in every)).difference(*(each.common for each in every))
    return re.compile(rf"(?<!\w)(?:{spaced})(?!\w)|{unspaced}"), numbers
