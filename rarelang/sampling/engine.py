"""Runs kernels in chunks on threads. A chunk's seed comes from its number, so threads cannot change a figure."""

from __future__ import annotations

import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Self, TypeVar

import numpy as np

from rarelang.kernel.kernel import Kernel
from rarelang.sampling.replicas import Splitting
from rarelang.targets.executable import Executable, Halt, Halted, Paths, Sample, prepare

T = TypeVar("T")

_STEPS_PER_CHUNK = {"native": 2e6, "numpy": 2e7}
PLANNER = "rarelang planner"  # the name of a supervised thread
_POLL, _GRACE = 0.05, 0.4  # seconds
_LARGEST_CHUNK = 16384
_CELLS_PER_CHUNK = 4e6


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Engine:
    """The threads, the seeds and the deadline of one estimate. Use it in a `with` block."""

    def __init__(self, target: str, threads: int, seed: int, name: str, max_time: float) -> None:
        self.target, self.halt = target, Halt()
        self.compile_seconds, self.pilot_samples, self.pilot_steps = 0.0, 0, 0
        self._seed, self._key, self._streams = seed, zlib.crc32(name.encode()), 0
        self.was_interrupted = self._has_abandoned = False
        self._executables: dict[Kernel, Executable] = {}
        self._pool = ThreadPoolExecutor(threads)
        self._timer = threading.Timer(min(max_time, threading.TIMEOUT_MAX / 2), self.halt.set)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self.halt.set()
        self._pool.shutdown(cancel_futures=True)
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

        worker = threading.Thread(target=work, daemon=True, name=PLANNER)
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

    def fresh_seed(self) -> np.random.SeedSequence:
        self._streams += 1
        return np.random.SeedSequence(self._seed, spawn_key=(self._key, self._streams))

    def begin_final_run(self) -> None:
        """The final run's seeds do not depend on how many pilots came before it."""
        self._streams = max(self._streams, 1 << 24)

    def executable(self, kernel: Kernel) -> Executable:
        if kernel not in self._executables:
            self.halt.check()
            began = time.perf_counter()
            self._executables[kernel] = prepare(kernel, self.target)
            self.compile_seconds += time.perf_counter() - began
        return self._executables[kernel]

    def chunk_size(self, kernel: Kernel, steps_per_path: float) -> int:
        width = len(kernel.columns) + (len(kernel.start.body + kernel.step.body) if self.target == "numpy" else 0)
        by_work = _STEPS_PER_CHUNK[self.target] / max(steps_per_path, 1)
        return max(int(min(by_work, _CELLS_PER_CHUNK / width, _LARGEST_CHUNK)) // 8 * 8, 64)

    def chunks(
        self, kernel: Kernel, count: int, step_limit: float, steps_per_path: float, digest: Callable[[Paths], T]
    ) -> Iterator[T]:
        """Starts `count` paths at once. Yields the digest of each chunk in order, and raises `Halted` when cut."""
        executable = self.executable(kernel)
        pieces = -(-count // self.chunk_size(kernel, steps_per_path))
        if self.target == "native" and count * steps_per_path > 2e5:
            pieces = min(-(-pieces // 4) * 4, -(-count // 16))  # even work for two or four threads

        def run(size: int, seed: np.random.SeedSequence) -> T:
            paths = executable.simulate(size, seed, step_limit, self.halt)
            with np.errstate(all="ignore"):
                return digest(paths)

        return self._pool.map(run, _even_sizes(count, pieces), self.fresh_seed().spawn(pieces))

    def replicas(
        self, kernel: Kernel, splitting: Splitting, count: int, step_limit: float, digest: Callable[[Sample], T]
    ) -> Iterator[T]:
        """As `chunks`, for whole replicas that have about `count` paths between them."""
        executable, replicas = self.executable(kernel), max(round(count / splitting.paths_per_replica), 1)
        pieces = min(-(-replicas * splitting.particles // _LARGEST_CHUNK // 2) * 2, replicas)

        def run(size: int, seed: np.random.SeedSequence) -> T:
            with np.errstate(all="ignore"):
                return digest(splitting.simulate(executable, size, seed, step_limit, self.halt))

        return self._pool.map(run, _even_sizes(replicas, pieces), self.fresh_seed().spawn(pieces))

    def pilot(self, kernel: Kernel, count: int, step_limit: float, steps_per_path: float = 100) -> Paths:
        """Paths that inform a plan, and never enter an estimate."""
        paths = joined(list(self.chunks(kernel, count, step_limit, steps_per_path, lambda paths: paths)))
        self.count_pilot(count, paths.steps)
        return paths

    def count_pilot(self, samples: int, steps: int) -> None:
        self.pilot_samples += samples
        self.pilot_steps += steps


def _even_sizes(count: int, pieces: int) -> list[int]:
    return [count // pieces + (i < count % pieces) for i in range(pieces)]


def joined(batches: Sequence[Paths]) -> Paths:
    whole = Paths(batches[0].kernel, sum(batch.count for batch in batches))
    whole.table[:, : whole.count] = np.concatenate([batch.table[:, : batch.count] for batch in batches], axis=1)
    return whole
