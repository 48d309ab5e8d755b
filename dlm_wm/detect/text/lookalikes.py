"""Cyrillic and Greek letters that pass for Latin ones, and the reverse."""

import re

_CYRILLIC, _CYRILLIC_TWINS = "аеорсухАВЕКМНОРСТХ", "aeopcyxABEKMHOPCTX"
_OTHERS, _OTHER_TWINS = "іјѕһԁԛԝӏУІЈЅοαινρυΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ijshdqwlYIJSoaivpuABEZHIKMNOPTYX"
_TO_LATIN = str.maketrans(_CYRILLIC + _OTHERS, _CYRILLIC_TWINS + _OTHER_TWINS)
_TO_CYRILLIC = str.maketrans(_CYRILLIC_TWINS, _CYRILLIC)
_NEAR = 40  # characters

FOREIGN = re.compile("[\u0370-\u03ff\u0400-\u052f]")
WORD = re.compile(r"[^\W\d_]+")
_SURELY_LATIN = re.compile(f"(?![{_CYRILLIC_TWINS}])[A-Za-z]")
_SURELY_FOREIGN = re.compile(f"(?![{_CYRILLIC}{_OTHERS}]){FOREIGN.pattern}")


def restore_word(match: re.Match[str]) -> str:
    """The word in one script, chosen by the letters that have no look-alike: in the word, or else near it."""
    word = match[0]
    if word.isascii():
        return word
    for sample in (word, match.string[max(0, match.start() - _NEAR) : match.end() + _NEAR]):
        latin, foreign = _SURELY_LATIN.search(sample), _SURELY_FOREIGN.search(sample)
        if foreign:
            return word.translate(_TO_CYRILLIC) if not latin and foreign[0] >= "\u0400" else word
        if latin:
            return word.translate(_TO_LATIN)
    return word
