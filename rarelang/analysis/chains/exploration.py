"""Lists the states of a chain, the likeliest first. Those that were found and not yet followed are its cut."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rarelang.analysis.chains.product import DECIDED, Product
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Array, Expr
from rarelang.support import budget

MOST_STATES, _MOST_EDGES = 5_000_000, 24_000_000  # more lists larger chains, and takes over 2 GB
_MOST_CELLS = 60_000_000  # states times variables
_CELLS_AT_ONCE = 4_000_000
_NARROW, _GUESSES = 128, 4096  # a front up to that wide is followed along straight lines, with that many states in all
_MOST_POINTS = 32
_COST_OF_AN_EDGE = 900  # operations, for the budget


class TooManyStates(NotApplicable):
    pass


class Graph(NamedTuple):
    """Its edges are those of the states that were followed."""

    sources: Array
    targets: Array
    weights: Array
    rewards: Array


class Exploration:
    """The cost of a state is how much less likely, in logs, its best way is than always taking the likeliest move."""

    def __init__(self, product: Product) -> None:
        self.product, self.count, self._edges = product, 0, 0
        self.first = product.first()
        width = self.first.states.shape[1]
        self._multipliers = np.random.default_rng(0).integers(2**63, size=width, dtype=np.uint64) * 2 + 1
        self._numbers: dict[int, int] = {}
        self._states, self._costs = np.empty((0, width)), np.empty(0)
        self._is_open, self._parents, self._after_tick = np.empty(0, bool), np.empty(0, int), np.empty(0, int)
        self._found: list[Graph] = []
        self._guesses_pay = 8  # goes down with each that fails
        weights = self.first.weights
        self.starts = self._numbered(
            self.first.states, np.log(weights.max()) - np.log(weights), np.zeros(len(weights), int)
        )

    @property
    def states(self) -> Array:
        return self._states[: self.count]

    @property
    def is_cut(self) -> Array:
        return self._is_open[: self.count]

    @property
    def parents(self) -> Array:
        """From which each state was first reached."""
        return self._parents[: self.count]

    @property
    def after_tick(self) -> Array:
        return self._after_tick[: self.count]

    def has_followed(self, points: Mapping[Expr, Array]) -> bool:
        """Whether it has, for each of those points, some state that agrees with it on the latents that both hold."""
        if not (places := [k for k, var in enumerate(self.product.listed) if var in points]):
            return True
        followed = self.states[~self.is_cut][:, places]
        wanted = np.column_stack([points[self.product.listed[k]] for k in places])[:_MOST_POINTS]
        return all((followed == point).all(axis=1).any() for point in wanted)

    def graph(self) -> Graph:
        empty = Graph(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0))
        self._found[:] = [Graph(*map(np.concatenate, zip(empty, *self._found, strict=True)))]
        return self._found[0]

    def _make_room(self, size: int) -> None:
        if size > MOST_STATES or size * self._states.shape[1] > _MOST_CELLS or self._edges > _MOST_EDGES:
            raise TooManyStates(f"it has over {self.count:,} states that matter, which is too many to list")
        if size > len(self._costs):
            room = min(max(2 * size, 1024), MOST_STATES, _MOST_CELLS // self._states.shape[1])
            for name in ("_states", "_costs", "_is_open", "_parents", "_after_tick"):
                old = getattr(self, name)
                setattr(self, name, new := np.empty((room, *old.shape[1:]), old.dtype))
                new[: self.count] = old[: self.count]

    def _numbered(self, states: Array, costs: Array, parents: Array) -> Array:
        bits = (states + 0.0).view(np.uint64)  # -0.0 and 0.0 are one state
        mixed = (bits ^ (bits >> np.uint64(37))) * self._multipliers
        keys, firsts, inverse = np.unique((mixed ^ (mixed >> np.uint64(29))) @ self._multipliers, True, True)
        numbers = np.fromiter(map(self._numbers.get, keys.tolist(), [-1] * len(keys)), int, len(keys))
        if len(new := np.flatnonzero(numbers < 0)):
            self._make_room(self.count + len(new))
            own = slice(self.count, self.count + len(new))
            numbers[new] = np.arange(own.start, own.stop)
            self._numbers.update(zip(keys[new].tolist(), range(own.start, own.stop), strict=True))
            self._states[own], self._parents[own] = states[firsts[new]] + 0.0, parents[firsts[new]]
            self._costs[own], self._is_open[own], self.count = np.inf, self._states[own, -1] != DECIDED, own.stop
        numbers = numbers[inverse]
        if not np.array_equal(self._states[numbers].view(np.uint64), bits):
            raise NotApplicable("two of its states share a hash")
        np.minimum.at(self._costs, numbers, costs)
        return numbers

    def extend(self, most_cost: float, most_states: float) -> bool:
        """Follows the states up to that cost. False if it ends sooner, at that many states."""
        waiting = deque([np.flatnonzero(self.is_cut & (self._costs[: self.count] <= most_cost))])
        degree = self.product.width if self._edges else 1e4  # a step may have many outcomes
        while waiting and self.count < most_states:
            size, batch = max(int(_CELLS_AT_ONCE / (self._states.shape[1] * max(degree, 4))), 1), waiting.popleft()
            while waiting and len(batch) < size:
                batch = np.concatenate([batch, waiting.popleft()])
            waiting.extendleft([batch[size:]] * (len(batch) > size))
            if not len(batch := np.unique(batch[:size][self._is_open[batch[:size]]])):
                continue
            before = self._edges
            reached = self._follow(
                batch, most_cost, may_guess=len(batch) <= _NARROW and self._guesses_pay > 0 and not waiting
            )
            waiting.append(np.unique(reached[self._is_open[reached] & (self._costs[reached] <= most_cost)]))
            degree = (self._edges - before) / len(batch)
        return not any(self._is_open[each].any() for each in waiting)

    def _follow(self, batch: Array, most_cost: float, *, may_guess: bool) -> Array:
        product, states, known = self.product, self._states[batch], self.count
        edges = product.edges(states)
        budget.spend(
            len(edges.weights) * (_COST_OF_AN_EDGE + 6 * budget.ARRAY_CELL * states.shape[1]) + 150 * budget.PYTHON_STEP
        )
        sources, regrets = batch[edges.sources], _regrets(states, edges.sources, edges.weights, edges.states)
        self._edges += len(sources)
        targets = self._numbered(edges.states, self._costs[sources] + regrets, sources)
        self._is_open[batch] = False
        rewards = edges.rewards if product.has_rewards else edges.rewards[:0]
        self._found.append(Graph(sources.astype(np.int32), targets.astype(np.int32), edges.weights, rewards))
        reached = [targets]
        if len(timed := batch[product.epochs(states) < len(product.ticks)]):
            reached.append(self._numbered(product.ticked(self._states[timed]), self._costs[timed], timed))
            self._after_tick[timed] = reached[-1]
        if may_guess and len(new := np.flatnonzero((targets >= known) & self._is_open[targets])):
            new = new[np.unique(targets[new], return_index=True)[1]]
            reached.append(self._along_lines(targets[new], edges.states[new], states[edges.sources[new]], most_cost))
        return np.concatenate(reached)

    def _along_lines(self, heads: Array, points: Array, before: Array, most_cost: float) -> Array:
        """A deep chain would take a round of NumPy for each level. So each move is guessed to repeat, and checked."""
        length, width = max(_GUESSES // len(heads), 2), points.shape[1]
        if len(heads) * length * width * self.product.width > 4 * _CELLS_AT_ONCE:
            return heads
        with np.errstate(all="ignore"):
            strides = np.where(points == before, 0, points - before)
            guesses = (points[:, None] + strides[:, None] * np.arange(length + 1)[:, None]).reshape(-1, width)
            try:
                edges = self.product.edges(guesses, is_strict=False)
            except NotApplicable:
                self._guesses_pay = 0
                return heads
            budget.spend(len(edges.weights) * 8 * budget.ARRAY_CELL * width)
            goes_on = (edges.states == guesses[np.minimum(edges.sources + 1, len(guesses) - 1)]).all(axis=1)
            regrets = np.full(len(guesses), np.inf)
            regrets[edges.sources[goes_on]] = _regrets(guesses, edges.sources, edges.weights, edges.states)[goes_on]
        costs = self._costs[heads, None] + np.cumsum(regrets.reshape(-1, length + 1)[:, :-1], axis=1)
        lines, places = np.nonzero(costs <= min(most_cost, 1e300))
        known = self.count
        found = self._numbered(guesses[lines * (length + 1) + places + 1], costs[lines, places], heads[lines])
        follows = np.flatnonzero((places > 0) & (found >= known))
        self._parents[found[follows]] = found[follows - 1]
        self._guesses_pay = min(self._guesses_pay + (1 if self.count - known > 4 * len(heads) else -1), 8)
        return found


def _regrets(states: Array, sources: Array, weights: Array, after: Array) -> Array:
    """Of each move, against the likeliest that leaves its state."""
    best = np.zeros(len(states))
    np.maximum.at(best, sources, weights * (after != states[sources]).any(axis=1))
    with np.errstate(all="ignore"):
        return np.fmax(np.log(best[sources]) - np.log(weights), 0)
