"""The options of a run, checked."""

from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rarelang.errors import UsageError, nearest
from rarelang.sampling.engine import Engine, available_threads
from rarelang.sampling.rounds import Goal
from rarelang.targets.executable import TARGETS

DEFAULT_REL_ERROR = 0.01
DEFAULT_MAX_TIME = 60.0
_MOST_SAMPLES = 10**15
_MOST_THREADS = 4096


def require_choice(what: str, value: str, options: Iterable[str]) -> None:
    if value not in (listed := list(options)):
        guess = nearest(str(value), listed)
        raise UsageError(f"there is no {what} {value}{'; ' + guess if guess else '.'} Choose from: {', '.join(listed)}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (_is_number(value) and least <= value <= most and value != math.inf and value == int(value)):
        reach = "up" if most == math.inf else f"to {most:,}"
        raise UsageError(f"{name} must be a whole number from {least} {reach}, not {value!r}")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Options:
    goal: Goal
    max_time: float
    seed: int
    threads: int
    target: str

    @classmethod
    def checked(
        cls,
        rel_error: float | None,
        samples: int | None,
        max_time: float,
        seed: int | None,
        threads: int | None,
        target: str,
    ) -> Options:
        require_choice("target", target, TARGETS)
        if rel_error is not None:
            rel_error = _positive("rel_error", rel_error)
        if samples is None:
            goal = Goal(rel_error or DEFAULT_REL_ERROR)
        else:
            goal = Goal(rel_error, _whole("samples", samples, 1, _MOST_SAMPLES))
        seed = secrets.randbelow(2**31) if seed is None else _whole("seed", seed, 0)
        threads = available_threads() if threads is None else _whole("threads", threads, 1, _MOST_THREADS)
        return cls(goal, _positive("max_time", max_time), seed, threads, target)

    def engine(self, name: str) -> Engine:
        return Engine(self.target, self.threads, self.seed, name, self.max_time)
