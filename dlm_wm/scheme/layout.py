"""The settings on which embedder and detector must agree."""

from dataclasses import dataclass

from dlm_wm.errors import WatermarkError, check_choice, check_integer

MAX_BITS = 256
MAX_FRAGMENT_BITS = 40
DEFAULT_FRAGMENT_BITS = 16
DEFAULT_COLORS = 32  # where no model's profile has a say
DEFAULT_SALT_BITS = 8
MAX_SALT_BITS = 16  # a known identity is tested under every salt
GRADED_FRAGMENT_BITS = 10  # format 3's mixer leaves no shortcut, so every value is scored for every pair
CHECK_EVERY = 3  # fragments. A ranked list of payloads loses the right one if it grows for longer with no check.
TABULATED = 20  # bits up to which detection scores every value of a fragment, which decoding with parity needs


@dataclass(frozen=True)
class Layout:
    """How a payload is cut up, and how a text's pairs carry it."""

    bits: int
    colors: int
    fragment_bits: int
    context: int
    paper: bool
    parity: bool  # one more fragment, the xor of the others
    salt_bits: int = 0
    seal_percent: int = 0  # of the pairs, which speak for a keyed hash of the whole payload. Only format 3 has a seal.
    check_percent: int = 0  # of the pairs, which speak for hashes of the payload's first fragments. For wide payloads.

    def __post_init__(self) -> None:
        _check_payload(self.bits, self.salt_bits)
        check_choice("colors", self.colors, (2, 4, 8, 16, 32))
        check_integer("fragment_bits", self.fragment_bits, 1, self.payload)
        check_choice("context", self.context, (1, 2))
        check_choice("paper", self.paper, (False, True))
        check_choice("parity", self.parity, (False, True))
        check_integer("seal_percent", self.seal_percent, 0, 90)
        checkable = self.seal_percent and len(self.data_widths) > CHECK_EVERY
        check_integer("check_percent", self.check_percent, 0, 90 - self.seal_percent if checkable else 0)
        if self.seal_percent and (self.paper or self.parity or self.fragment_bits > GRADED_FRAGMENT_BITS):
            raise WatermarkError(
                f"A seal needs fragments of at most {GRADED_FRAGMENT_BITS} bits, no parity, and not the paper's scheme."
            )
        if self.parity and not _allows_parity(self.payload, self.fragment_bits, self.paper):
            raise WatermarkError(
                f"A parity fragment needs two or more fragments of at most {TABULATED} bits, and is not part of the "
                "paper's scheme. Drop --parity."
            )
        if self.paper and self.colors != 2:
            raise WatermarkError(f"The paper's scheme has 2 colors, not {self.colors}. Drop --colors or --paper.")
        if self.paper and self.salt_bits:
            raise WatermarkError("The paper's scheme has no salt. Drop --salt-bits or --paper.")
        if self.fragment_bits > MAX_FRAGMENT_BITS:
            raise WatermarkError(
                f"One polynomial of {self.fragment_bits} bits could not be read back: the search reaches "
                f"{MAX_FRAGMENT_BITS}. Use --fragment-bits {DEFAULT_FRAGMENT_BITS}."
            )

    @classmethod
    def choose(
        cls,
        bits: int = 32,
        colors: int | None = None,
        fragment_bits: int | None = None,
        context: int = 1,
        paper: bool = False,
        parity: bool | None = None,
        salt_bits: int | None = None,
        sealed: bool = False,
    ) -> "Layout":
        """A layout with the defaults filled in."""
        if salt_bits is None:
            salt_bits = 0 if paper else DEFAULT_SALT_BITS
        _check_payload(bits, salt_bits)
        if colors is None:
            colors = 2 if paper else DEFAULT_COLORS
        if sealed:
            payload = bits + salt_bits
            widest = min(payload, GRADED_FRAGMENT_BITS)
            return cls(bits, colors, widest, context, False, False, salt_bits, *_seal_and_check_percent(payload))
        if fragment_bits is None:
            fragment_bits = DEFAULT_FRAGMENT_BITS if not paper else bits if bits <= 32 else 8
        check_integer("fragment_bits", fragment_bits, 1, MAX_BITS)
        fragment_bits = min(bits + salt_bits, fragment_bits)
        if parity is None:
            parity = _allows_parity(bits + salt_bits, fragment_bits, paper)
        return cls(bits, colors, fragment_bits, context, paper, parity, salt_bits)

    @property
    def payload(self) -> int:
        """The bits that a text carries: the identity's and the salt's."""
        return self.bits + self.salt_bits

    @property
    def data_widths(self) -> tuple[int, ...]:
        """Bits in each fragment, lowest first. They are spread evenly, since each gets the same share of the text."""
        return even_parts(self.payload, -(-self.payload // self.fragment_bits))

    @property
    def widths(self) -> tuple[int, ...]:
        """As `data_widths`, and then the parity fragment's."""
        return self.data_widths + self.data_widths[:1] * self.parity


def _seal_and_check_percent(payload: int) -> tuple[int, int]:
    """The seal needs about 30 bits of evidence whatever the width, so its share falls as the payload grows.

    Up to 60 bits one ranked list finds the payload with no checks. `benchmarks/naming.py` measures the result.
    """
    seal = min(40, max(8, -(-3600 // (payload + max(50, payload)))))
    return seal, 0 if payload <= 60 else min(22, 3 + payload // 10)


def even_parts(width: int, count: int) -> tuple[int, ...]:
    return tuple(width // count + (part < width % count) for part in range(count))


def _check_payload(bits: int, salt_bits: int) -> None:
    check_integer("bits", bits, 0, MAX_BITS)
    check_integer("salt_bits", salt_bits, 0, MAX_SALT_BITS)
    if not bits + salt_bits:
        raise WatermarkError("With 0 bits the salt is all that a text carries. Drop --salt-bits 0 and --paper.")


def _allows_parity(bits: int, fragment_bits: int, paper: bool) -> bool:
    return not paper and fragment_bits < bits and fragment_bits <= TABULATED
