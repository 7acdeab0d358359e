"""The seeds, the deadline and the kernels of one estimate, and where its paths run."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, Self, TypeVar

import numpy as np

from rarelang.kernel.program import Kernel
from rarelang.sampling.replicas import Splitting
from rarelang.sampling.summary import Summary
from rarelang.sampling.work import Piece, Runner, Threads, Work, even_sizes
from rarelang.targets.executable import Executable, Halt, Halted, Paths, Sample
from rarelang.targets.preparation import prepare

T = TypeVar("T")

_STEPS_PER_CHUNK = {"native": 4e6, "numpy": 2e7}
_PLANNER = "rarelang planner"  # the name of a supervised thread
_POLL, _GRACE = 0.05, 0.4  # seconds
_LARGEST_CHUNK, _LARGEST_SWARM = 65536, 16384
_CELLS_PER_CHUNK = 4e6
_MOST_PIECES = 2048
_FINAL = 1 << 24  # the first stream of the final run

PLANS = 1000
"""A seed's remainder by this seeds the pilots, so seeds that are picked for the user can share a stored plan."""


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_stray_planner() -> bool:
    return any(thread.name == _PLANNER for thread in threading.enumerate())


class Engine:
    """Use it in a `with` block. `watch` is told the figure so far, now and then."""

    def __init__(self, target: str, threads: int, seed: int, name: str, max_time: float, client: Any = None) -> None:
        self.target, self.halt, self.pilot_seed = target, Halt(), seed % PLANS
        self.watch: Callable[[Summary], None] | None = None
        self.compile_seconds, self.pilot_samples, self.pilot_steps = 0.0, 0, 0
        self._seed, self._key, self._streams = seed, zlib.crc32(name.encode()), 0
        self.was_interrupted = self._has_abandoned = False
        self._executables: dict[Kernel, Executable] = {}
        self._runner: Runner
        if client is None:
            self._runner = Threads(threads, self.executable, self.halt)
        else:
            from rarelang.sampling.cluster import Cluster

            self._runner = Cluster(client, target, self.halt, time.monotonic() + max_time)
        self._timer = threading.Timer(min(max_time, threading.TIMEOUT_MAX / 2), self.halt.set)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self.halt.set()
        self._runner.close()
        if not self._has_abandoned:
            self.halt.clear()  # a plan's derivation may be written out later, and watches the same flag

    def supervise(self, task: Callable[[], T]) -> T:
        """Runs `task` on a thread, so that the deadline and Ctrl-C hold even inside one long call to a library.

        A task that has been halted gets a moment to return what it has. Then it is left to end by itself.
        """
        result: Future[T] = Future()

        def work() -> None:
            try:
                result.set_result(task())
            except BaseException as error:
                result.set_exception(error)

        worker = threading.Thread(target=work, daemon=True, name=_PLANNER)
        worker.start()
        try:
            while not result.done() and not self.halt.is_set:
                wait([result], _POLL)
        except KeyboardInterrupt:
            self.was_interrupted = True
            self.halt.set()
        if not wait([result], _GRACE).done:
            self._has_abandoned = True
            raise Halted
        worker.join()
        return result.result()

    @property
    def _entropy(self) -> int:
        return self._seed if self._streams >= _FINAL else self.pilot_seed

    def fresh_seed(self) -> np.random.SeedSequence:
        self._streams += 1
        return np.random.SeedSequence(self._entropy, spawn_key=(self._key, self._streams))

    def begin_final_run(self) -> None:
        """The final run's seeds do not depend on how many pilots came before it."""
        self._streams = max(self._streams, _FINAL)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - began

    def executable(self, kernel: Kernel, target: str | None = None, *, is_brief: bool = False) -> Executable:
        if kernel not in self._executables:
            self.halt.check()
            with self.compiling():
                self._executables[kernel] = prepare(kernel, target or self.target, is_brief=is_brief)
        return self._executables[kernel]

    def chunk_size(self, kernel: Kernel, steps_per_path: float) -> int:
        width = len(kernel.columns) + (len(kernel.start.body + kernel.step.body) if self.target == "numpy" else 0)
        by_work = _STEPS_PER_CHUNK[self.target] / max(steps_per_path, 1)
        return max(int(min(by_work, _CELLS_PER_CHUNK / width, _LARGEST_CHUNK)) // 8 * 8, 64)

    def _run(self, work: Work, count: int, pieces: int) -> Iterator[Any]:
        self._streams += 1
        sizes = enumerate(even_sizes(count, pieces))
        return self._runner.map(work, [Piece(size, self._entropy, (self._key, self._streams, i)) for i, size in sizes])

    def chunks(
        self,
        kernel: Kernel,
        count: int,
        step_limit: float,
        steps_per_path: float,
        digest: Callable[[Paths], Any] | None,
    ) -> Iterator[Any]:
        """Starts `count` paths at once. Yields the digest of each piece in order, and raises `Halted` when cut."""
        work = Work(kernel, step_limit, self.chunk_size(kernel, steps_per_path), steps_per_path + 5, digest)
        pieces = -(-count // work.batch)
        if self.target == "native" and count * steps_per_path > 4e5:
            pieces = max(min(-(-pieces // 4) * 4, -(-count // 16)), pieces)  # even work for two or four threads
        return self._run(work, count, pieces if digest is None else min(pieces, _MOST_PIECES))

    def replicas(
        self, kernel: Kernel, splitting: Splitting, count: int, step_limit: float, digest: Callable[[Sample], T]
    ) -> Iterator[T]:
        """As `chunks`, for whole replicas that have about `count` paths between them."""
        replicas, batch = max(round(count / splitting.paths_per_replica), 1), -(-_LARGEST_SWARM // splitting.particles)
        work = Work(kernel, step_limit, batch, 30 * splitting.paths_per_replica, digest, splitting)
        return self._run(work, replicas, min(-(-replicas // batch // 2) * 2, replicas, _MOST_PIECES))

    def pilot(self, kernel: Kernel, count: int, step_limit: float, steps_per_path: float = 100) -> Paths:
        """Paths that inform a plan, and never enter an estimate."""
        paths = Paths(kernel, count)
        paths.table[:, :count] = np.concatenate(list(self.chunks(kernel, count, step_limit, steps_per_path, None)), 1)
        self.count_pilot(count, paths.steps)
        return paths

    def count_pilot(self, samples: int, steps: int) -> None:
        self.pilot_samples += samples
        self.pilot_steps += steps
