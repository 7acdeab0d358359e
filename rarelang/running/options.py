"""The options of a run, checked."""

from __future__ import annotations

import contextlib
import math
import numbers
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from rarelang.errors import UsageError, nearest
from rarelang.model.model import Model
from rarelang.sampling.engine import PLANS, Engine, available_threads
from rarelang.sampling.rounds import Goal
from rarelang.support.deadline import Deadline
from rarelang.support.records import record
from rarelang.targets.preparation import TARGETS

DEFAULT_REL_ERROR = 0.01
DEFAULT_MAX_TIME = 60.0
_MOST_SAMPLES = 10**15
_MOST_THREADS, _MOST_WORKERS = 4096, 512


def require_choice(what: str, value: str, options: Iterable[str]) -> None:
    if value not in (listed := list(options)):
        guess = nearest(str(value), listed)
        raise UsageError(f"there is no {what} {value}{'; ' + guess if guess else '.'} Choose from: {', '.join(listed)}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (_is_number(value) and least <= value <= most and value != math.inf and value == int(value)):
        reach = "up" if most == math.inf else f"to {most:,}"
        raise UsageError(f"{name} must be a whole number from {least} {reach}, not {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


@record
class Options:
    goal: Goal
    max_time: float
    seed: int
    threads: int
    target: str
    verify: bool = False
    client: Any = None  # of a Dask cluster
    max_calls: int | None = None
    sensitivities: bool = False

    def engine(self, name: str, spent: float = 0.0, model: Model | None = None) -> Engine:
        """`spent` seconds of its time have gone on loading. The calls of a model's own functions are counted anew."""
        meter, target, client = model.meter if model else None, self.target, self.client
        if model is not None and meter is not None:
            meter.start(self.max_calls)
            is_foreseen = not model.step and not [each for each in model.start if each.body]
            target, client = "numpy", client if is_foreseen or self.max_calls is None else None  # so that the cap holds
        engine = Engine(target, self.threads, self.seed, name, Deadline(self.max_time, spent), client)
        engine.meter = meter
        return engine


def picked_seed(seed: int | None) -> int:
    return PLANS * secrets.randbelow(2**31 // PLANS) if seed is None else whole("seed", seed, 0)


@contextlib.contextmanager
def session(
    *,
    rel_error: float | None = None,
    samples: int | None = None,
    max_time: float = DEFAULT_MAX_TIME,
    seed: int | None = None,
    threads: int | None = None,
    target: str = "native",
    verify: bool = False,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    max_calls: int | None = None,
    sensitivities: bool = False,
) -> Iterator[Options]:
    """Checks the options, and holds the cluster that they ask for."""
    require_choice("target", target, TARGETS)
    if rel_error is not None:
        rel_error = positive("rel_error", rel_error)
    if samples is None:
        goal = Goal(rel_error or DEFAULT_REL_ERROR)
    else:
        goal = Goal(rel_error, whole("samples", samples, 1, _MOST_SAMPLES))
    threads = None if threads is None else whole("threads", threads, 1, _MOST_THREADS)
    workers = None if workers is None else whole("workers", workers, 1, _MOST_WORKERS)
    options = Options(
        goal, positive("max_time", max_time), picked_seed(seed), threads or available_threads(), target, verify
    )
    max_calls = None if max_calls is None else whole("max_calls", max_calls, 1)
    options = replace(options, max_calls=max_calls, sensitivities=sensitivities)
    ways = {"client": client, "scheduler": scheduler, "workers": workers}
    chosen = [name for name, value in ways.items() if value is not None]
    if len(chosen) > 1:
        raise UsageError(f"{' and '.join(chosen)} each choose a cluster; give only one")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise UsageError(f"scheduler must be an address such as tcp://HOST:PORT, not {scheduler!r}")
    if not chosen:
        yield options
        return
    from rarelang.sampling.connection import connected

    with connected(client, scheduler, workers, threads or 1) as found:
        yield replace(options, client=found)
