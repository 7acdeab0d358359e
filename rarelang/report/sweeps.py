"""A sweep as JSON, CSV, a table or a picture."""

from __future__ import annotations

import itertools
import json
from typing import Any

from rarelang.report import tables
from rarelang.report.grid import Grid, plain, setting
from rarelang.report.results import FORMAT, strict
from rarelang.support.numbers import format_number


class Sweep(Grid):
    """Get one from `Model.sweep`."""

    def __repr__(self) -> str:
        return f"<rarelang sweep of {self.model}: {len(self)} points over {', '.join(self.vary)}>"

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
                lines.append(f"{subject} crosses {format_number(level)} at {where}")
            lines += [f"{subject} does not cross {format_number(level)} between two sound points"] * (not own)
        return lines

    def _repr_html_(self) -> str:
        return tables.as_html(*self.shown())


def _first_line(error: str) -> str:
    return error.partition("\n")[0]
