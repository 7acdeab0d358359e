"""The results of a model over a grid of parameter values."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rarelang.errors import figure
from rarelang.report import tables
from rarelang.report.results import FORMAT, Estimate, strict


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
class Sweep:
    """Get one from `Model.sweep`. The first name of `vary` changes fastest."""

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

    def __repr__(self) -> str:
        return f"<rarelang sweep of {self.model}: {len(self)} points over {', '.join(self.vary)}>"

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

    def to_dict(self) -> dict[str, Any]:
        points = [
            {"params": each.params, "estimates": [e.to_dict() for e in each.estimates.values()], "errors": each.errors}
            for each in self
        ]
        fields = {"format": FORMAT, "model": self.model, "params": self.params, "seed": self.seed, "vary": self.vary}
        return strict(fields | {"points": points})

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        own = ("estimate", *tables.FIELDS)
        rows = []
        for point in self:
            for name, found in point.estimates.items():
                rows.append([*point.params.values(), name, *tables.fields_of(found)])
            for name, error in point.errors.items():
                rows.append([*point.params.values(), name, *[None] * (len(own) - 3), "error", _first_line(error)])
        return [*(f"param {name}" if name in own else name for name in self.vary), *own], rows

    def to_csv(self) -> str:
        return tables.as_csv(*self._table())

    def to_pandas(self) -> Any:
        """A row for each estimate at each point."""
        return tables.as_frame(*self._table())

    def plot(self, level: float | None = None) -> Any:
        """A matplotlib figure. With a `level`, it marks where the curves cross it."""
        from rarelang.report.pictures.curves import curves_figure

        return curves_figure(self, level)

    def shown(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Titles, rows and notes, rounded for people."""
        rows, notes = [], []
        for name, point in itertools.product(self.names, self):
            label, values = f"{name} at {setting(point.params)}", [name, *map(plain, point.params.values())]
            if name in point.estimates:
                rows.append([*values, *tables.shown_of(point[name])])
                notes += [f"{label}: {warning}" for warning in point[name].warnings]
            elif name in point.errors:
                rows.append([*values, *[""] * (len(tables.SHOWN) - 1), "error"])
                notes.append(f"{label}: {_first_line(point.errors[name])}")
        return ["estimate", *self.vary, *tables.SHOWN], rows, notes

    def describe_crossings(self, level: float) -> list[str]:
        if any(isinstance(point.params[self.vary[0]], list) for point in self):
            return [f"{self.vary[0]} is not one number, so no crossing can be interpolated"]
        lines, found = [], self.crossings(level)
        for name, (others, _) in itertools.product(self.names, self.curves()):
            subject = name + f" at {setting(others)}" * bool(others)
            own = [each for each in found if (each.name, each.others) == (name, others)]
            for each in own:
                where = (
                    f"{self.vary[0]} ≈ {each.rounded} (interpolated between {' and '.join(map(plain, each.between))})"
                )
                lines.append(f"{subject} crosses {figure(level)} at {where}")
            lines += [f"{subject} does not cross {figure(level)} between two sound points"] * (not own)
        return lines

    def _repr_html_(self) -> str:
        return tables.as_html(*self.shown())


def _heights(first: Estimate, second: Estimate, level: float) -> list[float]:
    """How far each lies above the level."""
    pair = [(each.value or 0.0, each.log10_value) for each in (first, second)]
    logs = [log for value, log in pair if log is not None and value >= 0]
    return (
        [log - math.log10(level) for log in logs]
        if level > 0 and len(logs) == 2
        else [value - level for value, _ in pair]
    )


def _first_line(error: str) -> str:
    return error.partition("\n")[0]
