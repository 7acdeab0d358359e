"""Paths watched step by step, for pilots that learn from the way and not only from the end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.support import budget
from rarelang.support.records import record
from rarelang.targets.executable import Executable, Paths, Room

MOST_CELLS = 3e7  # rows times columns, which bounds the memory


@record
class Trace:
    """A row for each path at time 0 and after each of its steps, in order of time."""

    ends: Paths
    path: Array
    time: Array
    columns: Mapping[Expr, Array]

    def __getitem__(self, var: Expr) -> Array:
        return self.columns[var]

    def highest(self, values: Array) -> Array:
        """For each path, the largest of its values."""
        peaks = np.full(self.ends.count, -np.inf)
        np.maximum.at(peaks, self.path, values)
        return peaks


def trace(
    executable: Executable,
    seed: np.random.SeedSequence,
    count: int,
    watched: Sequence[Expr],
    longest: float,
    stride: int = 1,
    room: Room | None = None,
) -> Trace:
    """With a `stride`, only every so many steps are seen, and the last. Paths are cut short once the trace is full.

    A trace in a `room` lasts only until the next one is made there.
    """
    kernel = executable.kernel
    paths, generator = Paths(kernel, count), executable.generator(seed, budget.current().halt)
    rows = [paths.rows[var] for var in (kernel.steps, *watched)]
    most = int(min(MOST_CELLS / len(rows), count * (longest / stride + 1))) + count
    record = (room or Room()).take((len(rows), most))
    executable.run_stage("start", paths, generator)
    live, seen, time, filled = np.arange(count), [], 0, 0
    while True:
        for target, row in zip(record[:, filled : filled + len(live)], rows, strict=True):
            target[:] = paths.table[row, :count] if len(live) == count else paths.table[row][live]
        seen.append(live)
        filled += len(live)
        live = live[paths[kernel.going][live] > 0]
        if not len(live) or time >= longest or filled + len(live) > most:
            break
        budget.spend(
            kernel.work(0, len(live) * stride) + len(rows) * (budget.PYTHON_STEP + budget.ARRAY_CELL * len(live))
        )
        time += stride
        executable.run_stage("step", paths, generator, time)
    executable.run_stage("finish", paths, generator)
    times, *values = record[:, :filled]
    return Trace(paths, np.concatenate(seen), times, dict(zip(watched, values, strict=True)))
