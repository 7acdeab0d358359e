"""The user's own Python functions as operations, and the count of their calls."""

from __future__ import annotations

import math
import os
import pickle
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.support import budget

COST_OF_A_CALL = 3e5  # counted operations for each point, as for a simulator that takes 50 µs
FEW_CALLS = 1e5  # under which scouts cannot make their usual search
_FOR_PLANNING = 0.65  # of the calls
_SHOWN = 8  # numbers of an argument

Shape = tuple[int, ...]


class Meter:
    """Counts the points of one estimate. Planning is cut before they are all gone."""

    def __init__(self) -> None:
        self.count, self.cap, self._lock = 0, math.inf, threading.Lock()

    def start(self, cap: float | None) -> None:
        self.count, self.cap = 0, math.inf if cap is None else cap

    @property
    def left(self) -> float:
        return self.cap - self.count

    @property
    def left_to_plan(self) -> float:
        return max(_FOR_PLANNING * self.cap - self.count, 0)

    def take(self, points: int) -> None:
        with self._lock:
            if budget.current().halt.shares and points > self.left_to_plan:
                raise budget.OverBudget("calls")
            if points > self.left:
                raise budget.Halted
            self.count += points


class Extern(str):
    """An operation whose first argument says where it is wanted, and whose others are the numbers of the inputs."""

    label: str
    function: Callable[..., Any]
    shapes: Mapping[str, Shape]
    span: Span
    meter: Meter

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # only a cluster needs it, and Dask brings it

        return _restored, (str(self), cloudpickle.dumps({**vars(self), "meter": None}))

    def __call__(self, *args: Any) -> Any:
        is_wanted, *numbers = np.broadcast_arrays(*args)
        table = np.stack(numbers, axis=-1).astype(float) if numbers else np.zeros((*is_wanted.shape, 0))
        rows, found = (is_wanted != 0) & ~np.isnan(table).any(axis=-1), np.full(is_wanted.shape, np.nan)
        if rows.any():
            found[rows] = self._values(table[rows])
        return found[()]

    def _inputs(self, table: np.ndarray) -> list[np.ndarray]:
        columns = np.split(table, np.cumsum([math.prod(each) for each in self.shapes.values()]), axis=1)
        return [own.reshape(-1, *shape).copy() for own, shape in zip(columns, self.shapes.values(), strict=False)]

    def _values(self, table: np.ndarray) -> np.ndarray:
        self.meter.take(len(table))
        try:
            returned = self.function(*self._inputs(table))
        except (budget.Halted, budget.OverBudget):
            raise
        except (Exception, SystemExit) as error:
            lines = traceback.format_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
            message = f"{self.label} raised {type(error).__name__} {self._where(self._at_fault(table))}"
            raise ModelError(message, self.span, "".join(lines).rstrip().replace("\n", "\n  ")) from error
        values = (
            np.asarray(returned) if isinstance(returned, np.ndarray | np.generic) else np.array(returned, dtype=object)
        )
        if values.shape != (len(table),):
            shapes = ", ".join(
                f"{name} of shape {x.shape}" for name, x in zip(self.shapes, self._inputs(table), strict=True)
            )
            got = "None" if returned is None else f"the shape {values.shape}"
            message = f"{self.label} must return the shape ({len(table)},), but returned {got} for {shapes}"
            raise ModelError(message, self.span, "the first axis of each input runs over the paths")
        try:
            if values.dtype.kind not in "biufO":
                raise TypeError
            return values.astype(float)
        except (TypeError, ValueError):
            message = f"{self.label} must return real numbers, but returned {values[0]!r:.40} {self._where(table[:1])}"
            raise ModelError(message, self.span) from None

    def _at_fault(self, table: np.ndarray) -> np.ndarray:
        """As few of the rows as still make it raise, by halving, within the calls that are left."""
        while 1 < len(table) <= self.meter.left:
            for half in np.array_split(table, 2):
                self.meter.count += len(half)
                try:
                    self.function(*self._inputs(half))
                except (Exception, SystemExit):
                    table = half
                    break
            else:
                break
        return table

    def _where(self, table: np.ndarray) -> str:
        texts = (
            f"{name} = {np.array2string(each[0], precision=6, separator=', ', threshold=_SHOWN, max_line_width=200)}"
            for name, each in zip(self.shapes, self._inputs(table[:1]), strict=True)
        )
        return ("at " if len(table) == 1 else f"on {len(table):,} points, the first being ") + ", ".join(texts)


def _restored(name: str, fields: bytes) -> Extern:
    vars(found := Extern(name)).update(pickle.loads(fields), meter=Meter())
    return found


class Functions:
    """Those that a caller has supplied. Each load of one model shares them, and so has the same operations."""

    def __init__(self, supplied: Mapping[str, Callable[..., Any]] | None = None) -> None:
        self.supplied, self.meter, self.is_used = dict(supplied or {}), Meter(), False
        self._made = dict[tuple[Any, ...], Extern]()

    def operation(self, label: str, names: Sequence[str], shapes: Sequence[Shape], span: Span) -> Extern:
        if (key := (label, *shapes)) not in self._made:
            self._made[key], self.is_used = (made := Extern(f"extern_{os.urandom(8).hex()}")), True
            made.label, made.function, made.span, made.meter = label, self.supplied[label], span, self.meter
            made.shapes = dict(zip(names, shapes, strict=True))
        return self._made[key]
