"""How fast a tail falls."""

from __future__ import annotations

import math
from typing import Literal

from rarelang.support.numbers import format_number
from rarelang.support.records import record

Kind = Literal["bounded", "light", "unknown", "subexponential", "regular"]
_BY_WEIGHT = ("bounded", "light", "unknown", "subexponential", "regular")


@record
class Tail:
    """A regular tail is about x^-power. Others are about exp(-rate x^power), and the lognormal one has power 0."""

    kind: Kind
    power: float = math.inf
    rate: float | None = None

    @property
    def is_heavy(self) -> bool:
        return self.kind in ("subexponential", "regular")

    @property
    def weight(self) -> tuple[int, float, float]:
        """Larger for a heavier tail."""
        return _BY_WEIGHT.index(self.kind), -self.power, -(self.rate or 0)

    def __str__(self) -> str:
        return f"regularly varying with index {format_number(self.power)}" if self.kind == "regular" else self.kind


def stretched(power: float, rate: float | None = None) -> Tail:
    return Tail("light" if power >= 1 else "subexponential", power, rate)


def regular(index: float) -> Tail:
    return Tail("regular", index) if index > 0 else UNKNOWN


def heaviest(*tails: Tail) -> Tail:
    return max(tails, key=lambda tail: tail.weight)


BOUNDED, UNKNOWN = Tail("bounded"), Tail("unknown")
GAUSSIAN, EXPONENTIAL, LOGNORMAL = stretched(2), stretched(1), stretched(0)
