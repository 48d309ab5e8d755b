"""The settings on which embedder and detector must agree."""

from dataclasses import dataclass

from dlm_wm.errors import WatermarkError, check_choice, check_integer

MAX_BITS = 256
MAX_FRAGMENT_BITS = 40
DEFAULT_FRAGMENT_BITS = 16
DEFAULT_COLORS = 16


@dataclass(frozen=True)
class Layout:
    bits: int
    colors: int
    fragment_bits: int
    context: int
    paper: bool

    def __post_init__(self) -> None:
        check_integer("bits", self.bits, 1, MAX_BITS)
        check_choice("colors", self.colors, (2, 4, 8, 16, 32))
        check_integer("fragment_bits", self.fragment_bits, 1, self.bits)
        check_choice("context", self.context, (1, 2))
        check_choice("paper", self.paper, (False, True))
        if self.paper and self.colors != 2:
            raise WatermarkError(f"The paper's scheme has 2 colors, not {self.colors}. Drop --colors or --paper.")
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
    ) -> "Layout":
        """A layout with the defaults filled in."""
        check_integer("bits", bits, 1, MAX_BITS)
        if colors is None:
            colors = 2 if paper else DEFAULT_COLORS
        if fragment_bits is None and paper:
            fragment_bits = bits if bits <= 32 else 8
        if fragment_bits is None:
            fragment_bits = min(bits, DEFAULT_FRAGMENT_BITS)
        return cls(bits, colors, fragment_bits, context, paper)

    @property
    def widths(self) -> tuple[int, ...]:
        """Bits in each fragment, lowest first. They are spread evenly, since each gets the same share of the text."""
        count = -(-self.bits // self.fragment_bits)
        return tuple(self.bits // count + (j < self.bits % count) for j in range(count))
