"""Whether a figure is a statistic of some values, after rounding, and how easily that could be chance."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rarelang.support.lazy import lazy

Values: TypeAlias = NDArray[np.float64]

COMPUTED = ("sum", "mean", "standard deviation", "variance")  # the others are values that data often repeat
ROUNDING = 0.002  # the share of a figure that rounding to tens or hundreds may change

_SAMPLE = 50  # values that show how many digits the others have
_COMMON = 0.02  # the share of the values from which one more like them tells nothing


class Match(NamedTuple):
    statistic: str
    chance: float  # roughly, that a row of data would match as well


def _unit(value: float) -> float:
    """The place value of the last digit that is not 0."""
    digits, power = f"{abs(value):.14e}".split("e")
    return 10.0 ** (int(power) - len(digits.rstrip("0")) + 2) if value else math.inf


def _slack(value: float) -> float:
    """How far a figure may lie from what it was rounded from. Zeros at its end may or may not be rounding."""
    most = min(_unit(value) / 2, 0.1 * abs(value), max(0.5, ROUNDING * abs(value)))
    return most + 1e-12 * abs(value)


class Statistics:
    def __init__(self, body: Values) -> None:
        self._body, size = body, len(body)
        total = float(body.sum())
        self._spread = math.sqrt(np.square(body - total / size).sum() / max(size - 1, 1))
        whole = self._spread * math.sqrt(1 - 1 / size)
        self._figures = [
            *(("sum", total), ("mean", total / size), ("standard deviation", self._spread)),
            *(("standard deviation", whole), ("variance", self._spread * self._spread), ("variance", whole * whole)),
            *(("least", float(body.min())), ("greatest", float(body.max())), ("count", float(size))),
        ]

    @lazy
    def _grain(self) -> float:
        return min(map(_unit, self._body[-_SAMPLE:].tolist()))

    def match(self, value: float, only: str | None = None) -> Match | None:
        body, slack, figures = self._body, _slack(value), self._figures
        if all(np.count_nonzero(side) <= len(body) / 2 for side in (body < value - slack, body > value + slack)):
            figures = [*figures, ("median", float(np.median(body)))]
        for name, figure in figures if value else ():
            if abs(value - figure) > slack + ROUNDING * abs(value):
                continue
            # The parts of a sum may have been rounded after it was taken.
            leeway = slack + (name == "sum") * min(min(self._grain, 1) * math.sqrt(len(body)), ROUNDING * abs(value))
            if abs(value - figure) <= leeway < math.inf and only in (None, name):
                scale = abs(value) * len(body) if name == "sum" and body.min() >= 0 else min(self._spread, abs(value))
                alike = int(np.count_nonzero(abs(body - value) <= slack))
                repeats = max(0, alike - (name not in COMPUTED)) / len(body)
                chance = max(min(self._grain, _unit(value)), 2 * leeway) / (scale or slack) + repeats
                return Match(name, 1.0 if repeats > _COMMON else min(chance, 0.99))
        return None
