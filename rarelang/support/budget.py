"""Counted work and memory, and the flag that ends a run.

The budget in force belongs to the thread, so the loops that all planning rests on (walks over expressions, array
functions, pilots and builds) charge it without being handed it. Work is counted and not timed, so that a seed decides
a plan. The clock is only the backstop.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
from collections.abc import Iterator
from contextvars import ContextVar

OPERATIONS_PER_SECOND = 6e9  # of a slow core. Lower gives methods up sooner; higher leaves more cuts to the clock
PYTHON_STEP = 4000  # what the interpreter's visit to one node costs, in those operations
ARRAY_CELL = 14  # and NumPy's pass over one number
MOST_BYTES = 8e8  # that one stage of a method may hold; more admits larger grids, and risks a small machine's memory


class Halted(Exception):
    """The time is up, or the user asked to stop."""


class OverBudget(Exception):
    """A share of planning has ended. The run goes on with the best plan so far."""

    def __str__(self) -> str:
        return self.args[0] if self.args else "time"


class Halt:
    """A flag that running kernels watch. One `within` another ends only a part of the run."""

    def __init__(self, within: Halt | None = None) -> None:
        self.flag, self._within = ctypes.c_int64(0), within
        self.shares = 0  # that are open. Only within one is `OverBudget` expected at any moment

    def set(self) -> None:
        self.flag.value = 1

    @property
    def is_set(self) -> bool:
        return bool(self.flag.value)

    def check(self) -> None:
        if self.flag.value:
            raise Halted if self._within is None or self._within.is_set else OverBudget


class Budget:
    def __init__(self, halt: Halt, work: float = math.inf, most_bytes: float = math.inf) -> None:
        self.halt, self.left, self.most_bytes = halt, work, most_bytes
        self._whole = work

    @property
    def spent(self) -> float:
        return self._whole - self.left


_UNLIMITED = Budget(Halt())
_CURRENT = ContextVar("budget", default=_UNLIMITED)


def current() -> Budget:
    return _CURRENT.get()


def spend(work: float) -> None:
    """Charges work, or refuses it. Large work is charged before it is done."""
    budget = _CURRENT.get()
    if budget.halt.flag.value:
        budget.halt.check()
    if work > budget.left:
        raise OverBudget("work")
    budget.left -= work


def foresee(work: float) -> None:
    """Refuses work that could not be finished, and charges nothing."""
    if work > _CURRENT.get().left:
        raise OverBudget("work")


def reserve(size: float) -> None:
    """Refuses to hold that many bytes at once, if they are too many."""
    if size > _CURRENT.get().most_bytes:
        raise OverBudget("memory")


@contextlib.contextmanager
def in_force(budget: Budget) -> Iterator[None]:
    token = _CURRENT.set(budget)
    try:
        yield
    finally:
        _CURRENT.reset(token)


@contextlib.contextmanager
def at_most(work: float) -> Iterator[None]:
    """Allows that much work, or what is left if that is less. What is not used goes back."""
    whole = current()
    own = Budget(whole.halt, min(work, whole.left), whole.most_bytes)
    whole.halt.shares += 1
    try:
        with in_force(own):
            yield
    finally:
        whole.halt.shares -= 1
        whole.left -= own.spent if own.left < math.inf else 0


def share(part: float) -> contextlib.AbstractContextManager[None]:
    """Allows that part of the work that is left."""
    return at_most(part * current().left)


def uncounted() -> contextlib.AbstractContextManager[None]:
    """For work that a cache may spare. Counting it would make a plan depend on the runs before it."""
    return in_force(Budget(current().halt))
