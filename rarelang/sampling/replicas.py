"""Multilevel splitting with a fixed effort at each level. A replica is one unbiased sample, however scores tie.

Its particles run until their score reaches the next level or their path ends. Those that got there are copied until
the replica is full again, and its weight shrinks by the share that got there.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array, Expr
from rarelang.support.budget import Halt
from rarelang.support.records import record
from rarelang.targets.executable import Executable, Paths, Sample

REACHED = 1e300  # the score of a path on which the event has happened


@record
class Splitting:
    score: Expr
    level: Expr  # the column at which a path pauses
    levels: tuple[float, ...]
    particles: int

    @property
    def paths_per_replica(self) -> int:
        return self.particles * (len(self.levels) + 1)

    def simulate(
        self, executable: Executable, replicas: int, seed: np.random.SeedSequence, step_limit: float, halt: Halt
    ) -> Sample:
        swarm = Swarm(executable, self.score, self.level, replicas, self.particles, seed, halt)
        for level in self.levels:
            swarm.climb(level, step_limit)
            swarm.refill(level)
        swarm.climb(np.inf, step_limit)
        return swarm.finish(len(self.levels) + 1)


class Swarm:
    def __init__(
        self,
        executable: Executable,
        score: Expr,
        level: Expr,
        replicas: int,
        particles: int,
        seed: np.random.SeedSequence,
        halt: Halt,
    ) -> None:
        self._executable, self._score, self._level, self._shape = executable, score, level, (replicas, particles)
        for_paths, for_copies = seed.spawn(2)
        self._generator: Any = executable.generator(for_paths, halt)
        self._rng = np.random.default_rng(for_copies)
        self.paths = Paths(executable.kernel, replicas * particles)
        if level not in self.paths.rows:
            raise NotApplicable("every path is decided at time 0")
        self.log_weight, self.steps = np.zeros(replicas), 0
        self._undecided, self._log_undecided = 0, -np.inf
        executable.run_stage("start", self.paths, self._generator)

    def climb(self, level: float, step_limit: float) -> None:
        paths, before = self.paths, self.paths.steps
        going = paths[paths.kernel.going]
        paths[self._level][:] = level
        going[:] = np.where(paths[self._score] >= level, -np.abs(going), np.abs(going))
        self._executable.run_stage("step", paths, self._generator, step_limit)
        self.steps += paths.steps - before
        if (stuck := (going > 0).reshape(self._shape).sum(axis=1)).any():
            self._undecided += int(stuck.sum())
            with np.errstate(divide="ignore"):
                lost = np.logaddexp.reduce(self.log_weight + np.log(stuck / self._shape[1]))
            self._log_undecided = float(np.logaddexp(self._log_undecided, lost))

    def refill(self, level: float) -> Array:
        """By systematic resampling. Returns the share of each replica that reached the level."""
        (replicas, size), paths = self._shape, self.paths
        arrived = paths[self._score] >= level
        survivors, counts = np.append(np.flatnonzero(arrived), 0), arrived.reshape(self._shape).sum(axis=1)
        offsets = ((np.arange(size) + self._rng.random((replicas, 1))) * (counts / size)[:, None]).astype(np.intp)
        parents = survivors[
            np.minimum(offsets, np.maximum(counts - 1, 0)[:, None]) + (np.cumsum(counts) - counts)[:, None]
        ]
        paths.copy_from(parents.ravel())
        if not counts.all():  # a replica that died out holds copies of others' paths, at no weight
            paths[paths.kernel.going].reshape(self._shape)[counts == 0] = 0
            paths[self._score].reshape(self._shape)[counts == 0] = -np.inf
        with np.errstate(divide="ignore"):
            self.log_weight += np.log(counts / size)
        return counts / size

    def finish(self, stages: int) -> Sample:
        paths = self.paths
        self._executable.run_stage("finish", paths, self._generator)
        weights = (np.exp(paths["log_weight"]) * (paths["given"] != 0)).reshape(self._shape)
        mass, top = weights.mean(axis=1), (weights * paths["value"].reshape(self._shape)).mean(axis=1)
        with np.errstate(all="ignore"):
            log_weight, value = self.log_weight + np.log(mass), np.where(mass > 0, top / mass, 0)
        return Sample(
            log_weight, mass > 0, value, True, paths.count * stages, self.steps, self._undecided, self._log_undecided
        )
