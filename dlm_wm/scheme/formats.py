"""The released key formats. Code outside `scheme` asks a format what it does, never for its number."""

from dataclasses import dataclass

from dlm_wm.errors import WatermarkError, check_choice


@dataclass(frozen=True)
class KeyFormat:
    """What differs between the versions of a key file."""

    version: int
    settings: tuple[str, ...]  # the fields of Layout that the file holds, in the order that the key's id hashes them
    sharp_guards: bool = False  # the guards against mixed authors may rely on the parity fragment
    graded: bool = False  # a pair has a score u and the payload a seal; otherwise a pair only holds or fails


_FIRST_SETTINGS = ("bits", "colors", "fragment_bits", "context", "paper", "parity")
FORMATS = {
    1: KeyFormat(1, _FIRST_SETTINGS),
    2: KeyFormat(2, (*_FIRST_SETTINGS, "salt_bits"), sharp_guards=True),
    3: KeyFormat(3, (*_FIRST_SETTINGS, "salt_bits", "seal_percent", "check_percent"), graded=True),
}
DEFAULT_FORMAT = FORMATS[3]


def choose_format(version: int | None, ungraded_settings: bool) -> KeyFormat:
    """The format of a new key. `ungraded_settings`: the caller set something that only format 2 has."""
    if version is None:
        return FORMATS[2] if ungraded_settings else DEFAULT_FORMAT
    check_choice("key_format", version, (2, 3))
    if FORMATS[version].graded and ungraded_settings:
        raise WatermarkError("Format 3 takes no --paper, --parity or --fragment-bits. Drop them, or use --format 2.")
    return FORMATS[version]
