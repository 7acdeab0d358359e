"""What a target makes of a kernel."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.statements import ABREAST, ARRAYS, TAPE
from rarelang.kernel.program import Kernel
from rarelang.support.budget import Halt, reserve
from rarelang.support.lazy import lazy
from rarelang.support.records import record

LANES = ABREAST

_MOST_CELLS = 2**31 - 1  # that a kernel can address


@record
class Sample:
    """Independent terms of an estimate. A term is one path, or in splitting one replica of many paths."""

    log_weight: Array
    given: Array
    value: Array
    is_weighted: bool
    paths: int
    steps: int
    undecided: int
    log_undecided: float  # the weight of the undecided paths


class Room(threading.local):
    """Memory that a thread uses for one batch after another, since fresh pages cost as much as a short path."""

    _cells: Array = np.zeros(0)

    def take(self, shape: tuple[int, int]) -> Array:
        size = shape[0] * shape[1]
        if len(self._cells) < size:
            cells = np.zeros(size + LANES)  # pages that are never touched cost nothing
            self._cells = cells[-cells.ctypes.data % (8 * LANES) // 8 :]
        return self._cells[:size].reshape(shape)


class Paths:
    """A batch of paths: a row of `table` for each column of the kernel."""

    def __init__(self, kernel: Kernel, count: int, room: Room | None = None) -> None:
        self.kernel, self.count = kernel, count
        self.rows = {var: row for row, var in enumerate(kernel.columns)}
        vectors = -(-count // LANES) | 1  # odd, so that the rows do not fight over the same sets of a cache
        shape = (len(self.rows), vectors * LANES)
        self.table = np.zeros(shape) if room is None else room.take(shape)

    @lazy
    def spaces(self) -> dict[str, Array]:
        """Tapes start undefined. An array is written before it is read."""
        sizes = {space: self.kernel.room_in(space, self.count) for space in self.kernel.spaces}
        if max(sizes.values(), default=0) > _MOST_CELLS:
            raise MemoryError
        reserve(8 * sum(sizes.values()))
        return {space: np.zeros(size) if space == ARRAYS else np.full(size, np.nan) for space, size in sizes.items()}

    @property
    def tape(self) -> Array:
        return self.spaces[TAPE]

    def array(self, rows: Array, start: int, size: int) -> Array:
        """The array that starts there, for each of those paths."""
        return self.spaces[ARRAYS][LANES:].reshape(-1, self.kernel.arrays, LANES)[
            rows // LANES, start : start + size, rows % LANES
        ]

    def copy_from(self, parents: Array) -> None:
        """Makes each path a copy of its parent."""
        first_cell, state = self.kernel.first_cell, len(self.kernel.start.results)
        own = None if first_cell is None else self[first_cell].copy()
        self.table[:state, : self.count] = self.table[:state].take(parents, axis=1)
        if first_cell is not None:
            cells, paths = self.spaces[ARRAYS][LANES:].reshape(-1, self.kernel.arrays, LANES), np.arange(self.count)
            cells[paths // LANES, :, paths % LANES] = cells[parents // LANES, :, parents % LANES]
            self[first_cell][:] = own

    def __getitem__(self, key: Expr | str) -> Array:
        """A column, or an output by its name."""
        var = self.kernel.outputs[key] if isinstance(key, str) else key
        return (
            np.broadcast_to(var.value, self.count)
            if var.value is not None
            else self.table[self.rows[var], : self.count]
        )

    @property
    def steps(self) -> int:
        return int(self[self.kernel.steps].sum())

    @property
    def undecided(self) -> Array:
        return self[self.kernel.going] != 0

    def _flags(self, name: str) -> Array:
        known = self.kernel.outputs[name].value
        return self[name] != 0 if known is None else np.full(self.count, bool(known))

    def as_sample(self) -> Sample:
        log_weight, undecided = self["log_weight"], self.undecided
        is_weighted = self.kernel.outputs["log_weight"].value != 0
        lost = (
            float(np.logaddexp.reduce(log_weight[undecided]))
            if (unfinished := np.count_nonzero(undecided))
            else -np.inf
        )
        return Sample(
            log_weight,
            self._flags("given"),
            self["value"],
            is_weighted,
            self.count,
            self.steps,
            int(unfinished),
            lost,
        )


class Executable:
    """A kernel that is ready to run. Calls on different paths may run in parallel."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def expect(self, work: float) -> None:
        """Makes ready for a run of about that many operations."""

    def generator(self, seed: np.random.SeedSequence, halt: Halt) -> Any:
        raise NotImplementedError

    def run_stage(self, stage: str, paths: Paths, generator: Any, step_limit: float = 0) -> None:
        """Runs start or finish once, or step until each path ends or has made `step_limit` steps."""
        raise NotImplementedError

    def simulate(
        self, count: int, seed: np.random.SeedSequence, step_limit: float, halt: Halt, room: Room | None = None
    ) -> Paths:
        paths, generator = Paths(self.kernel, count, room), self.generator(seed, halt)
        for stage in ("start", "step", "finish"):
            halt.check()
            self.run_stage(stage, paths, generator, step_limit)
        return paths
