"""The final run: rounds of chunks until the error is small enough. Round sizes follow from counts, never the clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from rarelang.kernel.program import Kernel
from rarelang.sampling.engine import Engine
from rarelang.sampling.replicas import Splitting
from rarelang.sampling.summary import Summary
from rarelang.sampling.work import Streams
from rarelang.support.budget import Halted
from rarelang.support.records import record
from rarelang.targets.executable import Paths

T = TypeVar("T")

FEWEST_SAMPLES = 4096
_WORK_IN_FIRST_ROUND = 6e9
_MANY = 32  # elements
_FIRST_WITH_CALLS = 512  # paths, of a model that calls the user's own functions
_CHUNKS_PER_ROUND = 256
_SHOW_EVERY = 0.2  # seconds
_EVEN_SHARE = 0.15  # of each round goes to the parts alike, in case a pilot missed where the variance is


@record
class Part:
    """One of the independent samples whose means add up to an estimate."""

    kernel: Kernel
    step_limit: float
    steps_per_path: float = 100
    share: float = 1.0  # of the paths, until the run has measured the variances
    splitting: Splitting | None = None
    origin: Any = None  # a `planning.origin.Origin`, unless the plan was stored or is exact

    @property
    def fewest_paths(self) -> int:
        """For a first idea of the variance."""
        return 64 * (1 if self.splitting is None else self.splitting.paths_per_replica)

    def digests(self, engine: Engine, count: int, digest: Callable[[Any], T], streams: Streams) -> Iterator[T]:
        if self.splitting is not None:
            return engine.replicas(self.kernel, self.splitting, count, self.step_limit, digest, streams)
        return engine.chunks(self.kernel, count, self.step_limit, self.steps_per_path, digest, streams)


class Tally(Protocol):
    @property
    def digest(self) -> Callable[[Paths], Any]:
        """Sums up a batch. It may be sent to another machine."""

    def add(self, part: int, digest: Any, /) -> None: ...
    def summary(self) -> Summary: ...
    def end_round(self) -> Summary: ...


@record
class Goal:
    """Exactly `samples` paths if that is set, and otherwise enough for `rel_error`."""

    rel_error: float | None
    samples: int | None = None
    fewest: int = 0
    offset: float = 0.0  # which the caller will add to the value
    is_rough: bool = False  # for a quantile: the error is that of its tail's mass
    units: tuple[float, ...] = ()  # with these, the errors of the elements count together, each in its unit

    def error_of(self, summary: Summary) -> float:
        """The relative error that must reach `rel_error`."""
        if self.is_rough and summary.error < math.inf:
            return 1 / math.sqrt(max(summary.effective_hits, 1)) if summary.hits else math.inf
        if not summary.elements:
            whole = abs(summary.unscaled(summary.value) + self.offset)
            return summary.unscaled(summary.error) / whole if self.offset and whole else summary.rel_error
        if not self.units:
            return max(each.rel_error if each.hits else 0.0 for each in summary.elements)
        values, errors = (
            np.nan_to_num([[x.value for x in summary.elements], [x.error for x in summary.elements]]) / self.units
        )
        size = max(np.abs(values).max(), abs(values.sum()))
        return float(np.linalg.norm(errors) if len(values) >= _MANY else errors.max()) / size if size else math.inf


def sample(
    engine: Engine, parts: Sequence[Part], tally: Tally, goal: Goal, wants_more: Callable[[Summary], bool | None]
) -> tuple[Summary, bool]:
    """The figure, and whether time cut the run. `wants_more` can insist on more paths, or say that none would help."""
    parts, shown = list(parts), time.monotonic()
    steps, counts = np.zeros(len(parts)), np.zeros(len(parts))
    shares = np.array([part.share for part in parts]) / sum(part.share for part in parts)
    cost = float(shares @ [part.kernel.work(1, part.steps_per_path) for part in parts])
    size = max(min(FEWEST_SAMPLES, int(_WORK_IN_FIRST_ROUND / cost)), 256, sum(part.fewest_paths for part in parts))
    size = size if engine.meter is None else min(size, _FIRST_WITH_CALLS)
    while True:
        if (room := min(engine.affordable(part.kernel, part.steps_per_path) for part in parts)) < len(parts):
            return tally.summary(), True
        size = int(min(size, room))
        size = size if goal.samples is None else max(min(size, goal.samples - int(counts.sum())), len(parts))
        sizes = _split(size, shares)
        try:
            running = [
                part.digests(engine, count, tally.digest, engine.final_streams)
                for part, count in zip(parts, sizes, strict=True)
            ]
            for position, digests in enumerate(running):
                for digest in digests:
                    tally.add(position, digest)
                    steps[position] += digest.steps
                    counts[position] += digest.paths
                    if engine.watch is not None and time.monotonic() > shown + _SHOW_EVERY:
                        engine.watch(tally.summary())
                        shown = time.monotonic()
        except Halted:
            return tally.summary(), True
        summary = tally.end_round()
        wanted = _samples_wanted(summary, goal, wants_more(summary))
        if wanted <= summary.samples + (max(part.fewest_paths for part in parts) // 128 if goal.samples else 0):
            return summary, False
        parts = [
            replace(part, steps_per_path=total / count) for part, total, count in zip(parts, steps, counts, strict=True)
        ]
        if len(parts) > 1 and sum(summary.spreads) > 0:
            best = np.array(summary.spreads) / np.sqrt(steps / counts + 5)
            shares = (1 - _EVEN_SHARE) * best / best.sum() + _EVEN_SHARE / len(parts)
        largest = _CHUNKS_PER_ROUND * min(engine.chunk_size(part.kernel, part.steps_per_path) for part in parts)
        largest = max(largest, 16 * sum(part.fewest_paths for part in parts), summary.samples)
        size = int(min(wanted - summary.samples, 7 * summary.samples, largest))
        if goal.samples is not None and goal.samples - summary.samples - size < len(parts):
            size = goal.samples - summary.samples


def _samples_wanted(summary: Summary, goal: Goal, wants_more: bool | None) -> float:
    if goal.samples is not None:
        return goal.samples
    if wants_more is False:
        return 0
    assert goal.rel_error is not None
    excess = (goal.error_of(summary) / goal.rel_error) ** 2 if math.isfinite(summary.error) else math.inf
    if math.isnan(excess):  # an element is undefined, and more paths cannot mend that
        return 0
    if excess <= 1:
        return 3 * summary.samples if wants_more else goal.fewest
    return summary.samples * max(min(excess, 1e6) * 1.04, 1.05)


def _split(size: int, shares: np.ndarray) -> list[int]:
    """At least one path for each part, and the rest by share."""
    ends = np.round(np.cumsum(shares) * (size - len(shares))).astype(int)
    return (np.diff(ends, prepend=0) + 1).tolist()
