"""The released key formats. Code outside `scheme` asks a format what it does, never for its number."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KeyFormat:
    """What differs between the versions of a key file."""

    version: int
    settings: tuple[str, ...]  # the fields of Layout that the file holds, in the order that the key's id hashes them
    sharp_guards: bool = False  # the guards against mixed authors may rely on the parity fragment


_FIRST_SETTINGS = ("bits", "colors", "fragment_bits", "context", "paper", "parity")
FORMATS = {
    1: KeyFormat(1, _FIRST_SETTINGS),
    2: KeyFormat(2, (*_FIRST_SETTINGS, "salt_bits"), sharp_guards=True),
}
