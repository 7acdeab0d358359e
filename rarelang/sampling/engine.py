"""The kernels of one estimate, and where its paths run."""

from __future__ import annotations

import contextlib
import math
import os
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from rarelang.ir.externs import Meter
from rarelang.kernel.program import Kernel
from rarelang.sampling.replicas import Splitting
from rarelang.sampling.summary import Summary
from rarelang.sampling.work import Runner, Streams, Threads, Work
from rarelang.support import budget
from rarelang.support.deadline import Deadline
from rarelang.targets.executable import Executable, Paths, Sample
from rarelang.targets.preparation import prepare

T = TypeVar("T")

_STEPS_PER_CHUNK = {"native": 4e6, "numpy": 2e7}
_WORK_PER_CHUNK = 3e9  # so that a run that is cut loses a fraction of a second, however large a step is
_LARGEST_CHUNK, _LARGEST_SWARM = 65536, 16384
_CELLS_PER_CHUNK = 4e6
_MOST_PIECES = 2048
_WORK_TO_SHARE = 2e8  # at time 0, from which threads are worth their start

_LONGER = 1.3  # times its usual length, that is allowed for each path where calls are capped

PLANS = 1000
"""A seed's remainder by this seeds the pilots, so seeds that are picked for the user can share a stored plan."""


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Engine:
    """Use it in a `with` block. `watch` is told the summary so far, now and then."""

    def __init__(self, target: str, threads: int, seed: int, name: str, deadline: Deadline, client: Any = None) -> None:
        self.target, self.deadline, self.compile_seconds = target, deadline, 0.0
        self.name, key = name, (zlib.crc32(name.encode()),)
        self.pilot_streams, self.final_streams = Streams(seed % PLANS, key).of("pilots"), Streams(seed, key).of("final")
        self.watch: Callable[[Summary], None] | None = None
        self.meter: Meter | None = None  # of the user's own functions
        self._is_remote = client is not None
        self._executables: dict[Kernel, Executable] = {}
        self._runner: Runner
        if client is None:
            self._runner = Threads(threads, self.executable)
        else:
            from rarelang.sampling.cluster import Cluster

            self._runner = Cluster(client, target, deadline)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.deadline.halt.set()
        self._runner.close()

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            with budget.uncounted():
                yield
        finally:
            self.compile_seconds += time.perf_counter() - began

    def executable(
        self, kernel: Kernel, target: str | None = None, *, work: float = 0, is_brief: bool = False
    ) -> Executable:
        with self.compiling():
            if kernel not in self._executables:
                self._executables[kernel] = prepare(kernel, target or self.target, work=work, is_brief=is_brief)
            self._executables[kernel].expect(work)
        return self._executables[kernel]

    def expect(self, kernel: Kernel, count: int, steps_per_path: float) -> None:
        """Builds the kernel as well as that many paths deserve. Workers build their own."""
        if not self._is_remote:
            self.executable(kernel, work=kernel.work(count, count * steps_per_path))

    def affordable(self, kernel: Kernel, steps_per_path: float, share: float = 1.0) -> float:
        """The paths for which that share of the calls that are left will do."""
        calls = kernel.calls(1, steps_per_path * _LONGER) if self.meter else 0
        return share * self.meter.left // calls if self.meter and calls and self.meter.left < math.inf else math.inf

    def chunk_size(self, kernel: Kernel, steps_per_path: float) -> int:
        width = (
            len(kernel.columns)
            + sum(kernel.spaces.values())
            + (len(kernel.start.body + kernel.step.body) if self.target == "numpy" else 0)
        )
        by_work = min(
            _STEPS_PER_CHUNK[self.target] / max(steps_per_path, 1), _WORK_PER_CHUNK / kernel.work(1, steps_per_path)
        )
        return max(
            int(min(by_work, _CELLS_PER_CHUNK / width, _LARGEST_CHUNK)) // 8 * 8,
            8 if kernel.start.size > _WORK_PER_CHUNK / 64 or width > _CELLS_PER_CHUNK / 64 else 64,
        )

    def chunks(
        self,
        kernel: Kernel,
        count: int,
        step_limit: float,
        steps_per_path: float,
        digest: Callable[[Paths], Any] | None,
        streams: Streams,
    ) -> Iterator[Any]:
        """Starts `count` paths at once. Yields the digest of each piece in order, until the budget's flag is set."""
        work = Work(kernel, step_limit, self.chunk_size(kernel, steps_per_path), steps_per_path + 5, digest)
        if self.meter is not None and self._is_remote:  # workers have meters of their own
            self.meter.take(kernel.calls(count, count * steps_per_path))
        self.expect(kernel, count, min(steps_per_path, step_limit))
        pieces = -(-count // work.batch)
        if self.target == "native" and (count * steps_per_path > 4e5 or count * kernel.start.size > _WORK_TO_SHARE):
            pieces = max(min(-(-pieces // 4) * 4, -(-count // 16)), pieces)  # even work for two or four threads
        pieces = pieces if digest is None else min(pieces, _MOST_PIECES)
        return self._runner.map(work, streams.pieces(count, pieces), budget.current().halt)

    def replicas(
        self,
        kernel: Kernel,
        splitting: Splitting,
        count: int,
        step_limit: float,
        digest: Callable[[Sample], T],
        streams: Streams,
    ) -> Iterator[T]:
        """As `chunks`, for whole replicas that have about `count` paths between them."""
        swarm = min(_LARGEST_SWARM, int(_CELLS_PER_CHUNK) // max(kernel.arrays, 1) + 1)
        replicas, batch = max(round(count / splitting.paths_per_replica), 1), -(-swarm // splitting.particles)
        work = Work(kernel, step_limit, batch, 30 * splitting.paths_per_replica, digest, splitting)
        pieces = min(-(-replicas // batch // 2) * 2, replicas, _MOST_PIECES)
        return self._runner.map(work, streams.pieces(replicas, pieces), budget.current().halt)
