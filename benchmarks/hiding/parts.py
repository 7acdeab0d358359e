"""What fronts, devices and joins exchange, and the text that they make together."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from scipy import optimize

_WORDS = (
    "ash",
    "bay",
    "cod",
    "dew",
    "elm",
    "fir",
    "gem",
    "hay",
    "ivy",
    "jet",
    "kit",
    "mud",
    "net",
    "oak",
    "pin",
    "rye",
)


class Dice(random.Random):
    """The choices of one model. Names come from one pool, so that none says which part it is in."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self._names = [f"{word}{suffix}" for word in _WORDS for suffix in ("", "2", "_x")]
        self.shuffle(self._names)

    def name(self) -> str:
        return self._names.pop()

    def names(self, count: int) -> list[str]:
        return [self.name() for _ in range(count)]

    def number(self, low: float, high: float) -> float:
        """Of three digits, as a person would write it."""
        return float(f"{self.uniform(low, high):.3g}")

    def magnitude(self, low: float, high: float) -> float:
        """Even on the scale of logarithms."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.3g}")

    def shuffled(self, *items: str) -> list[str]:
        return self.sample(items, len(items))


@dataclass(frozen=True)
class Part:
    """An event with its exact chance, and the lines that go before, in and after the model's step."""

    event: str
    chance: float
    setup: str
    step: str = ""
    stops: str = ""
    margin: str = ""
    """Positive exactly on the event. Without one, a join uses the event's indicator."""
    payoff: tuple[str, float] | None = None
    """An amount that comes mostly from the event, and its mean. Without one, a join draws a size."""


@dataclass(frozen=True)
class Amount:
    """A front's value X, whose event is X > level."""

    text: str
    level: float
    mean: float
    tail: Callable[[float], float]
    excess: Callable[[float], float]
    """E[max(X - t, 0)]."""
    is_continuous: bool = True


@dataclass(frozen=True)
class Front:
    part: Part
    methods: tuple[str, ...]
    amount: Amount | None = None


@dataclass(frozen=True)
class Joined:
    parts: tuple[Part, Part]
    query: str
    truth: float
    setup: str = ""

    def text(self, dice: Dice) -> str:
        parts = dice.sample(self.parts, 2)
        body = [f"  {line}" for part in parts for line in part.step.splitlines()]
        step = ["step {", *body, "}"] if body else []
        lines = [*(part.setup for part in parts), self.setup, *step, *(part.stops for part in parts)]
        return "\n".join([*filter(None, lines), f"estimate answer = {self.query}\n"])


def solve(chance_at: Callable[[float], float], chance: float, low: float, high: float) -> float:
    """Where a monotone chance takes a value. The ends are positive, and may be many decades apart."""

    def gap(log_x: float) -> float:
        return math.log(max(chance_at(math.exp(log_x)), 1e-300) / chance)

    return math.exp(optimize.brentq(gap, math.log(low), math.log(high), xtol=1e-14))
