"""Where a chain is after a time, and how long it has spent in each state. Nothing that matters is subtracted."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from rarelang.analysis.chains.balance import UNIT
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array
from rarelang.support import budget

_SCALE, _FLUSHED = 2.0**300, 1e-280  # masses are scaled up, so that those near 1e-300 are not subnormal, and slow
_LAZINESS = 1.02  # of the uniform rate over the largest, which keeps a chance to stay from cancelling
_LARGEST_DENSE = 1500
_LOOK_EVERY = 32  # steps
_SPEEDING_UP, _FURTHEST_SEEN = 2, 8  # how much sooner than foreseen a chain may settle, and in times the steps so far
_BASE_TERMS = 170  # of the series for a time in which one jump is due. The next has a weight below 1e-306


class Spell(NamedTuple):
    """`masses` at its end and `times` spent, each right to a factor of 1 + `share`, but for a mass that is `lost`."""

    masses: Array
    times: Array
    share: float
    lost: float


class _Clock:
    """The law of the number of steps: Poisson with that mean, or just that many."""

    def __init__(self, mean: float, *, is_fixed: bool) -> None:
        self.mean, self._is_fixed = mean, is_fixed
        self.first = int(mean) if is_fixed else max(int(mean - 39 * math.sqrt(mean)), 0)
        self.last = int(mean) if is_fixed else int(mean + 39 * math.sqrt(mean) + 300)
        self._chances: Array | None = None

    def at(self, step: int) -> tuple[float, float]:
        """The chance of exactly that many steps, and of more."""
        if step < self.first:
            return 0.0, 1.0
        if self._chances is None:  # by ratios from the mode, since a log of the factorial would cancel
            below = np.cumprod(np.arange(int(self.mean), self.first, -1) / self.mean)[::-1]
            above = np.cumprod(self.mean / np.arange(int(self.mean) + 1, self.last + 1))
            self._chances = np.concatenate([below, [1], above]) / (below.sum() + 1 + above.sum())
            self._beyond = np.append(np.cumsum(self._chances[::-1])[::-1][1:], 0)
        return float(self._chances[step - self.first]), float(self._beyond[step - self.first])

    def log_survival(self, step: int, loss: float) -> float:
        """log E (1 - loss)^(steps - step), for a step before the first that may be the last."""
        if self._is_fixed:
            return (self.mean - step) * math.log1p(-loss)
        return -self.mean * loss - step * math.log1p(-loss)


def spell(
    inner: Any,
    exits: Array,
    start: Array,
    duration: float,
    worth: tuple[Array, Array],
    *,
    is_continuous: bool,
    rounding: float,
    tolerance: float,
) -> Spell:
    """`inner` has the rates between the states, or their chances. `exits` has those of leaving them all.

    `worth` is what a unit of time in a state, and a mass there at the end, are sure to add to the answer.
    """
    size, rate = len(start), 1.0
    if is_continuous:
        inner = inner - sparse.diags(inner.diagonal())
        leaving = np.asarray(inner.sum(axis=1)).ravel() + exits
        rate = _LAZINESS * float(leaving.max()) or 1 / duration
        inner, exits, rounding = inner / rate + sparse.diags(1 - leaving / rate), exits / rate, 60 * rounding
    if not duration * rate < 1e15:
        raise NotApplicable("it makes too many jumps before the deadline")
    clock, forwards = _Clock(duration * rate, is_fixed=not is_continuous), sparse.csr_array(inner.T)
    of_a_step = 8 * forwards.nnz + 10 * size + 12 * budget.PYTHON_STEP
    squaring = (size**3 + 100 * budget.PYTHON_STEP) * math.log2(clock.mean + 2) + _BASE_TERMS * size * of_a_step / 8
    if size <= _LARGEST_DENSE and squaring < min(clock.last * of_a_step, 100 * size * of_a_step + 1e8):
        budget.spend(squaring)
        masses, steps, share, lost = _by_squaring(forwards, start, clock.mean, rounding, is_continuous=is_continuous)
    else:
        masses, steps, share, lost = _by_steps(
            forwards, exits, start, clock, (worth[0] / rate, worth[1]), rounding, tolerance, of_a_step
        )
    return Spell(masses, steps / rate, share, lost)


def _by_steps(
    forwards: Any,
    exits: Array,
    start: Array,
    clock: _Clock,
    worth: tuple[Array, Array],
    rounding: float,
    tolerance: float,
    cost: float,
) -> Spell:
    """Uniformisation (Jensen 1953). It ends once what is left is small beside the answer so far."""
    now, masses, steps = start * _SCALE, np.zeros(len(start)), np.zeros(len(start))
    share = lost = earlier = 0.0
    for step in range(clock.last + 1):
        chance, beyond = clock.at(step)
        if chance:
            masses = blas.daxpy(now, masses, a=chance)  # in place, with no array between
        steps = blas.daxpy(now, steps, a=beyond)
        before, now = now, forwards @ now
        if step % _LOOK_EVERY:
            continue
        budget.spend(_LOOK_EVERY * cost)
        left = float(now.sum()) * beyond * (1 + max(clock.mean - step, 0))
        if left <= 1e-4 * tolerance * (steps @ worth[0] + masses @ worth[1]):
            lost = left / (1 + max(clock.mean - step, 0)) / _SCALE
            break
        if step + 1 < clock.first and (share := _drift(before, now, rounding) * (clock.last - step)) < tolerance:
            loss = float(now @ exits / now.sum())
            log_survival = clock.log_survival(step + 1, loss)
            masses = now * math.exp(log_survival)
            steps += now * (-math.expm1(log_survival) / loss if loss else clock.mean - step - 1)
            share += rounding * (clock.last - step)
            break
        if step.bit_count() == 1 and tolerance < share < math.inf:  # it settles no sooner than it has begun to
            halves = math.log(share / tolerance) / math.log(earlier / share) if earlier > share else 0
            budget.foresee(cost * min(clock.first - step, step * min(halves / 2 / _SPEEDING_UP, _FURTHEST_SEEN)))
            earlier = share
        now[now < _FLUSHED], share = 0, 0.0
    return Spell(masses / _SCALE, steps / _SCALE, share + rounding * (step + 1), lost)


def _drift(before: Array, now: Array, rounding: float) -> float:
    """The range of the factors by which a step changed the masses.

    Every later step keeps within it (Collatz and Wielandt), so once it is narrow the rest is a geometric series.
    """
    is_seen = np.maximum(before, now) > 1e20 * _FLUSHED
    with np.errstate(all="ignore"):
        factors = now[is_seen] / before[is_seen]
        return float(np.log(factors.max() / factors.min())) if len(factors) else math.inf


def _by_squaring(forwards: Any, start: Array, mean: float, rounding: float, *, is_continuous: bool) -> Spell:
    """For few states and a long time. `power` is the law after a stretch, and `spent` the steps within it."""
    size, count = len(start), int(mean)
    power, spent = forwards.toarray(), np.eye(size)
    if is_continuous:
        count = 1 << max(math.ceil(math.log2(mean)), 0)
        clock, term, power, spent = _Clock(mean / count, is_fixed=False), np.eye(size), 0 * power, 0 * spent
        for step in range(_BASE_TERMS):
            chance, beyond = clock.at(step)
            power, spent, term = power + chance * term, spent + beyond * term, forwards @ term
    masses, steps = start * _SCALE, np.zeros(size)
    for bit in reversed(f"{count:b}"):
        budget.current().halt.check()
        if bit == "1":
            masses, steps = power @ masses, steps + spent @ masses
        power, spent = power @ power, spent + power @ spent
    share = math.expm1(min(count * (8 * rounding + 2 * size * UNIT), 1))
    return Spell(masses / _SCALE, steps / _SCALE, share, count * size * 1e-322)
