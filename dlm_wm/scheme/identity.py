"""Identities: parsing them, deriving them from names, and salting and splitting them into fragments."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import accumulate
from numbers import Integral

import numpy as np

from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.key import Key

Identity = int | str
Identities = Identity | Sequence[Identity | None] | None  # None is for a key of 0 bits

NUMBER = re.compile(r"0[xX][0-9a-fA-F]{1,100}|[0-9]{1,100}")
_BARE_HEX = re.compile(r"#?([0-9a-fA-F]{1,100})[hH]?")
_ROUNDS = 8


def parse_identity(identity: object, bits: int) -> int:
    """An int, or its decimal or 0x spelling, checked against the key's width. With 0 bits, None stands for 0."""
    if identity is None and not bits:
        return 0
    if isinstance(identity, str) and NUMBER.fullmatch(digits := identity.strip()):
        identity = int(digits, 16 if "x" in digits.lower() else 10)
    if isinstance(identity, str) and (bare := _BARE_HEX.fullmatch(identity.strip())):
        raise WatermarkError(
            f"{identity!r} is not a decimal number. If it is hexadecimal, write 0x{bare[1]}. For a name, use --user or "
            "Watermark.identity_of."
        )
    if not isinstance(identity, Integral) or isinstance(identity, bool) or int(identity) < 0:
        raise WatermarkError(
            f"An identity is a whole number from 0 up, such as 42 or 0xC0FFEE, not {identity!r}. For a name, use "
            "--user or Watermark.identity_of. To mark with no identity, make a key with --bits 0."
        )
    number = int(identity)
    if number >> bits:
        raise WatermarkError(
            f"Identity {number:#x} needs {number.bit_length()} bits, but the key carries {bits}. Use a smaller "
            "identity, or make a key with more --bits."
        )
    return number


def parse_identities(identities: Identities, bits: int) -> list[int]:
    """One identity for a whole batch, or one for each row, as a list either way."""
    given = getattr(identities, "tolist", lambda: identities)()
    rows = given if isinstance(given, Sequence) and not isinstance(given, str | bytes) else [given]
    if not rows:
        raise WatermarkError("The list of identities is empty. Give one identity, or one for each row.")
    return [parse_identity(row, bits) for row in rows]


def spread(identities: list[int], rows: int) -> list[int]:
    """The identity of each of `rows` rows."""
    if len(identities) not in (1, rows):
        raise WatermarkError(
            f"Got {len(identities)} identities for a batch of {rows}. Give one identity, or one for each row."
        )
    return identities * (rows // len(identities))


def format_identity(identity: int | None) -> str | None:
    return None if identity is None else f"{identity:#x}"


def identity_of(key: Key, name: str) -> int:
    if not key.layout.bits:
        raise WatermarkError("This key has 0 bits, and so tells no user from another. Make one with more --bits.")
    name = unicodedata.normalize("NFC", name).strip()
    if not name:
        raise WatermarkError("A user name cannot be empty. Give a name, or a numeric identity.")
    return int.from_bytes(key.hash(b"user", name.encode(errors="surrogatepass"))) % (1 << key.layout.bits)


def _permute(key: Key, numbers: list[int], rounds: Sequence[int]) -> list[int]:
    """A Feistel network over the low and high halves. Running the rounds backwards inverts it."""
    if key.layout.paper:
        return numbers
    low_bits = key.layout.payload // 2
    sizes = (1 << low_bits, 1 << (key.layout.payload - low_bits))
    length = 16 if key.layout.payload <= 256 else 32
    halves = [[number % sizes[0] for number in numbers], [number >> low_bits for number in numbers]]
    for index in rounds:
        changed, source = index % 2, halves[1 - index % 2]
        masks = {
            half: int.from_bytes(key.hash(b"permute", bytes([index]) + half.to_bytes(length))) % sizes[changed]
            for half in set(source)
        }
        halves[changed] = [half ^ masks[other] for half, other in zip(halves[changed], source, strict=True)]
    return [low | high << low_bits for low, high in zip(*halves, strict=True)]


def salt_of(key: Key, identity: int, prompt: np.ndarray) -> int:
    """From the prompt's token ids. It needs no state or random numbers, so a restarted request gets the same one."""
    message = identity.to_bytes(32) + np.asarray(prompt, ">u4").tobytes()
    return int.from_bytes(key.hash(b"salt", message)) % (1 << key.layout.salt_bits)


def to_fragments(key: Key, identities: Sequence[int], salts: Sequence[int] = (0,)) -> np.ndarray:
    """(identities × salts, fragments) uint64: the coefficients of each identity's polynomials, under each salt."""
    salted = [identity << key.layout.salt_bits | salt for identity in identities for salt in salts]
    numbers = _permute(key, salted, range(_ROUNDS))
    widths = key.layout.data_widths
    columns = [
        [(number >> shift) % (1 << width) for number in numbers]
        for shift, width in zip(accumulate(widths, initial=0), widths, strict=False)
    ]
    values = np.array(columns, np.uint64).T
    return np.column_stack([values, np.bitwise_xor.reduce(values, axis=1)]) if key.layout.parity else values


def from_fragments(key: Key, values: np.ndarray) -> int:
    """The identity, without its salt."""
    shifts = accumulate(key.layout.data_widths[:-1], initial=0)
    number = sum(int(value) << shift for value, shift in zip(values, shifts, strict=False))
    return _permute(key, [number], range(_ROUNDS)[::-1])[0] >> key.layout.salt_bits
