"""Paths watched step by step, for pilots that learn from the way and not only from the end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.kernel.kernel import Kernel
from rarelang.sampling.engine import Engine
from rarelang.targets.executable import Paths

MOST_CELLS = 3e7  # rows times columns, which bounds the memory


@dataclass(frozen=True)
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
    engine: Engine, kernel: Kernel, count: int, watched: Sequence[Expr], longest: float, stride: int = 1
) -> Trace:
    """With a `stride`, only every so many steps are seen, and the last. Paths are cut short once the trace is full."""
    executable, paths = engine.executable(kernel), Paths(kernel, count)
    generator = executable.generator(engine.fresh_seed(), engine.halt)
    rows = np.array([paths.rows[var] for var in (kernel.steps, *watched)])[:, None]
    executable.run_stage("start", paths, generator)
    live, seen, time, cells = np.arange(count), [], 0, 0
    while True:
        seen.append((live, paths.table[rows, live]))
        cells += seen[-1][1].size
        live = live[paths[kernel.going][live] > 0]
        if not len(live) or time >= longest or cells > MOST_CELLS:
            break
        time += stride
        executable.run_stage("step", paths, generator, time)
    executable.run_stage("finish", paths, generator)
    engine.count_pilot(count, paths.steps)
    times, *values = np.concatenate([block for _, block in seen], axis=1)
    return Trace(paths, np.concatenate([live for live, _ in seen]), times, dict(zip(watched, values, strict=True)))
