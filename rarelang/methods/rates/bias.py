"""The small chains of all the ways, as pilots teach them, and the policy that they give."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Array, Expr, Table, apply, constant, select
from rarelang.ir.maths import exp, floor, log, maximum, total
from rarelang.ir.statements import Carried
from rarelang.kernel.deadlines import TiltedWait
from rarelang.kernel.moves import Move, Reweigh
from rarelang.kernel.policy import Policy
from rarelang.methods.rates.levels import LevelChain
from rarelang.methods.rates.ways import Seen, Ways
from rarelang.model.model import Model

_MOST_STATES, _MOST_TIMED_STATES = 3000, 400  # of a small chain. Against a deadline, the work grows as their cube
_MOST_MODES, _RARE = 8, 0.2  # outcomes that set a mode, and how seldom on a plain path each must come
_LATER = 1.08  # times the time left, from one row of a table to the next
_SOONEST = 1e-3  # of a usual wait: the least time left that has a row
_SELDOM = 1e-9  # the chance that a step ends the path, where every end is foreseen. It keeps the chain solvable


class Bias:
    """A rare jump that changes no level may change the rates, as a storm does. The last such jump is the `mode`.

    `seen` are the states of plain paths, which have `length` steps.
    """

    def __init__(self, ways: Ways, mode: Expr, seen: Seen, length: float) -> None:
        self._ways, self._mode, self._length = ways, mode, length
        changes = np.abs(seen.after - seen.now[:, None])
        counts = length * (seen.rates.T / seen.rates.sum(axis=1)).mean(axis=1)
        if not np.isfinite(seen.now).all() or not np.any(changes > 1e-12):
            raise NotApplicable("no transition moves the state towards the event")
        is_modal = (counts < _RARE) & ~(changes > 1e-12).any(axis=(0, 2)) & ways.may_fire
        self._modes = np.cumsum(is_modal) * is_modal * (is_modal.sum() <= _MOST_MODES)  # that each outcome sets, or 0
        count = self._modes.max() + 1
        most = (_MOST_TIMED_STATES if ways.deadline else _MOST_STATES) / count
        self._unit = float(max(changes[changes > 1e-12].min(), 1.5 * seen.now.max() / most))
        sizes = zip(1.5 * seen.now.max(axis=0) / self._unit + 4, ways.shortfalls.values(), strict=True)
        self.chains = [LevelChain(count, int(size), is_passage=is_passage) for size, is_passage in sizes]
        self._is_known, self._is_possible = np.arange(count) == 0, np.arange(count) == 0

    @property
    def knows_its_modes(self) -> bool:
        return not np.any(self._is_possible & ~self._is_known)

    def learn(self, seen: Seen, modes: Array, log_weights: Array) -> None:
        is_open = (seen.now[:, list(self._ways.shortfalls.values())] > 0).all(axis=1)
        self._is_possible[self._modes[(seen.rates[is_open] > 0).any(axis=0)]] = True
        for mode in np.unique(modes[is_open]).astype(int).tolist():
            rows, self._is_known[mode] = is_open & (modes == mode), True
            for way, chain in enumerate(self.chains):
                now, after = (
                    np.ceil(x[rows][..., way] / self._unit - 1e-9).astype(int) for x in (seen.now, seen.after)
                )
                chain.learn(mode, now, log_weights[rows], seen.rates[rows], after, seen.ends[rows], self._modes)

    def _scores(self, chance: Callable[[int, Expr, Expr], Expr], is_on: Expr) -> tuple[Expr, ...]:
        """A mode that no pilot has seen comes about once on a path."""
        rates, scale = self._ways.site.args, constant(1 / self._unit, "levels_per_unit")
        scores = self._ways.scores(
            lambda way, mode, shortfall: chance(way, mode, apply("ceil", shortfall * scale - 1e-9)),
            self._mode,
            self._modes,
        )
        for outcome in np.flatnonzero(~self._is_known[self._modes]):
            scores[outcome] = select(
                rates[outcome] > 0, maximum(log(total(rates) / rates[outcome] / self._length), 0), 0
            )
        return tuple(each if each is ZERO else select(is_on, each, 0) for each in scores)

    def policy(self, model: Model, is_on: Expr) -> Policy:
        choice = self._ways.site.target
        moves = self._timed(model, is_on) if self._ways.deadline else self._untimed(is_on)
        new = Table("mode_after", 1.0 * self._modes)[choice] if self._modes.any() else ZERO
        return Policy(moves, memory=(Carried(self._mode, ZERO, select(new > 0, new, self._mode)),))

    def _untimed(self, is_on: Expr) -> dict[Expr, Move]:
        ending = 1 / self._length if self._ways.has_unseen_end else _SELDOM
        tables = [Table("chance_from_level", each.chances(ending)) for each in self.chains]
        return {self._ways.site.target: Reweigh(0, self._scores(lambda way, *state: tables[way][state], is_on))}

    def _timed(self, model: Model, is_on: Expr) -> dict[Expr, Move]:
        """h depends on the time that is left, so the rates no longer keep their sum, and the wait is tilted too."""
        embedding, deadline, site = model.embedding, self._ways.deadline, self._ways.site
        assert embedding is not None and embedding.source.jumps is not None and deadline
        least = _SOONEST * deadline / self._length
        times = least * _LATER ** np.arange(math.log(deadline / least, _LATER) + 1)
        tables = [Table("chance_from_level", each.chances_within(times)) for each in self.chains]

        def scores(left: Expr) -> tuple[Expr, ...]:
            row = floor(log(maximum(left / least, 1)) / math.log(_LATER) + 0.5)
            return self._scores(lambda way, *state: tables[way][(row, *state)], is_on & (left > 0))

        wait, left = embedding.source.jumps.wait, deadline - embedding.now
        pairs = zip(site.args[: len(embedding.source.jumps.transitions)], scores(left), strict=False)
        slowing = total(select(rate > 0, rate * (1 - exp(score)), 0) for rate, score in pairs if score is not ZERO)
        return {wait: TiltedWait(slowing, left), site.target: Reweigh(0, scores(left - wait))}
