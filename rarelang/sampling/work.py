"""A run of a kernel, cut into pieces. A piece's seed comes from its number, so where it runs cannot change a figure."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from rarelang.kernel.program import Kernel
from rarelang.sampling.replicas import Splitting
from rarelang.support.budget import Halt
from rarelang.support.records import record
from rarelang.targets.executable import Executable, Room

_ROOM = Room()


class Piece(NamedTuple):
    size: int  # in paths, or in splitting in replicas
    entropy: int
    key: tuple[int, ...]


class Streams:
    """The seeds of one purpose. They do not depend on how many were taken for any other."""

    def __init__(self, entropy: int, key: tuple[int, ...]) -> None:
        self.entropy, self._key, self._taken = entropy, key, 0

    def of(self, purpose: str) -> Streams:
        return Streams(self.entropy, (*self._key, 0, zlib.crc32(purpose.encode())))

    def _next_key(self) -> tuple[int, ...]:
        self._taken += 1
        return *self._key, self._taken

    def seed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, spawn_key=self._next_key())

    def pieces(self, count: int, pieces: int) -> list[Piece]:
        key = self._next_key()
        return [Piece(size, self.entropy, (*key, place)) for place, size in enumerate(even_sizes(count, pieces))]


@record
class Work:
    """`digest` sums up a batch, in a value that can be `merged`. Without it, a piece gives its one batch's table."""

    kernel: Kernel
    step_limit: float
    batch: int
    steps_each: float
    digest: Callable[[Any], Any] | None
    splitting: Splitting | None = None

    def run(self, executable: Executable, piece: Piece, halt: Halt) -> Any:
        result = None
        for number, size in enumerate(even_sizes(piece.size, -(-piece.size // self.batch))):
            seed = np.random.SeedSequence(piece.entropy, spawn_key=(*piece.key, number))
            if self.digest is None:
                return executable.simulate(size, seed, self.step_limit, halt).table[:, :size]
            with np.errstate(all="ignore"):
                if self.splitting is None:
                    digest = self.digest(executable.simulate(size, seed, self.step_limit, halt, _ROOM))
                else:
                    digest = self.digest(self.splitting.simulate(executable, size, seed, self.step_limit, halt))
                result = digest if result is None else result.merged(digest)
        return result


def even_sizes(count: int, parts: int) -> list[int]:
    return [count // parts + (i < count % parts) for i in range(parts)]


class Runner(Protocol):
    def map(self, work: Work, pieces: Sequence[Piece], halt: Halt) -> Iterator[Any]:
        """Starts all the pieces. Yields their results in order, until `halt` is set."""

    def close(self) -> None: ...


class Threads:
    def __init__(self, count: int, executable: Callable[[Kernel], Executable]) -> None:
        self._pool = ThreadPoolExecutor(count) if count > 1 else None
        self._executable = executable

    def map(self, work: Work, pieces: Sequence[Piece], halt: Halt) -> Iterator[Any]:
        executable = self._executable(work.kernel)
        each = self._pool.map if self._pool is not None and len(pieces) > 1 else map
        return each(lambda piece: work.run(executable, piece, halt), pieces)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
