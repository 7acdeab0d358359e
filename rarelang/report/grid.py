"""Estimates over a grid of parameter values, and where they cross a level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rarelang.report.results import Estimate


@dataclass(frozen=True)
class Point:
    """Each name is in `estimates`, or in `errors` with the reason why it has no estimate."""

    params: dict[str, Any]
    estimates: dict[str, Estimate]
    errors: dict[str, str]

    def __getitem__(self, name: str) -> Estimate:
        return self.estimates[name]


def setting(params: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {plain(value)}" for name, value in params.items())


def plain(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Crossing:
    """Where an estimate passes a level, between two neighbouring points."""

    name: str
    others: dict[str, Any]  # the second parameter of a grid
    value: float
    between: tuple[float, float]

    @property
    def rounded(self) -> str:
        """To a hundredth of the step between the points, or finer."""
        step = self.between[1] - self.between[0]
        return plain(float(round(self.value, 2 - math.floor(math.log10(step))))) if step else plain(self.value)


@dataclass(frozen=True)
class Grid:
    """The first name of `vary` changes fastest."""

    model: str
    params: dict[str, Any]  # as the model had them before the sweep
    seed: int
    vary: tuple[str, ...]
    names: tuple[str, ...]
    points: tuple[Point, ...]

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def ok(self) -> bool:
        return all(name in point.estimates and point[name].status == "ok" for point in self for name in self.names)

    def curves(self) -> list[tuple[dict[str, Any], list[Point]]]:
        """The points along the first parameter, for each setting of the others."""
        groups = itertools.groupby(self.points, lambda point: {name: point.params[name] for name in self.vary[1:]})
        return [(others, list(points)) for others, points in groups]

    def crossings(self, level: float) -> list[Crossing]:
        """Between points whose intervals can be trusted. Positive estimates are interpolated in their logarithm."""
        found = []
        for name, (others, points) in itertools.product(self.names, self.curves()):
            sound = [(point.params[self.vary[0]], point[name]) for point in points if self._is_on_curve(point, name)]
            for (left, first), (right, second) in itertools.pairwise(sorted(sound, key=lambda each: each[0])):
                before, after = _heights(first, second, level)
                if (before > 0) != (after > 0):
                    found.append(
                        Crossing(name, others, left + (right - left) * before / (before - after), (left, right))
                    )
        return found

    def _is_on_curve(self, point: Point, name: str) -> bool:
        place, found = point.params[self.vary[0]], point.estimates.get(name)
        is_placed = not isinstance(place, list) and math.isfinite(place)
        return is_placed and found is not None and found.status != "unreliable" and found.value is not None


def _heights(first: Estimate, second: Estimate, level: float) -> list[float]:
    """How far each lies above the level."""
    pair = [(each.value or 0.0, each.log10_value) for each in (first, second)]
    logs = [log for value, log in pair if log is not None and value >= 0]
    return (
        [log - math.log10(level) for log in logs]
        if level > 0 and len(logs) == 2
        else [value - level for value, _ in pair]
    )
