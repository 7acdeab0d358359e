"""The log of the probability of the event from each node, by backward steps or, with no deadline, a linear solve."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rarelang.analysis.markov.state_space import Nodes
from rarelang.analysis.markov.transition import Successor
from rarelang.analysis.structure.discretisation import Outcomes, SummationRule
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import dependents, postorder, variables
from rarelang.support import budget
from rarelang.support.apart import run_apart

LOST = -1e5  # a sentinel: the log value of a state from which the event cannot happen
_WORK = 5e7  # outcomes summed step by step over a horizon. More is exact for longer, and plans more slowly
_LINEAR_WORK = 1.5e9  # matrix entries over all strides. More crosses longer horizons, and plans more slowly
_SURELY_QUICK = 1e10  # operations of a banded solve. Lower starts more processes, at 0.3 s each; higher is slow to stop
_SAMPLE = 3000  # outcomes. More sees a slowly moving barrier sooner
_FARTHEST = 400.0  # depth of the log values that must converge. More refines remoter nodes, in more solves


class Forgets(NotApplicable):
    """The event depends on more of the past than the state holds."""


class Stepper:
    """One step from some states onto the nodes."""

    def __init__(
        self,
        rules: Sequence[SummationRule],
        successor: Successor,
        state: dict[Expr, Array],
        nodes: Nodes,
        clock: Expr,
    ) -> None:
        self._rules, self._successor, self._state, self._nodes, self._clock = rules, successor, state, nodes, clock
        self._count = max(map(np.size, state.values()), default=1)
        self._moves = clock in set(
            variables(*successor.values, *(part for rule in rules for part in rule.site.reads()))
        )
        self._time = math.nan

    def at(self, time: float) -> Stepper:
        """Makes this the step that ends at `time`."""
        if self._moves or math.isnan(self._time):
            self._lay_out(time)
        elif not self._nodes.is_exact and self._decides_as_before(time):
            return self
        self._time = time
        hit, is_open, forgets = (
            np.broadcast_to(np.asarray(each, dtype=bool), self.outcomes.shape).ravel()
            for each in self._decide(time, *self._fixed)
        )
        if np.any(forgets & (self.log_mass > -np.inf)):
            raise Forgets("the event reads the path at more than one time")
        self.is_hit, self.is_open = hit, is_open & self._is_defined
        return self

    def _decides_as_before(self, time: float) -> bool:
        """By a sample of the outcomes, which will do where the values are approximate anyway."""
        now, before = (self._decide(each, *self._some) for each in (time, self._time))
        return all(map(np.array_equal, now, before))

    def _lay_out(self, time: float) -> None:
        from scipy import sparse

        successor = self._successor
        self.outcomes = outcomes = Outcomes(self._rules, self._state | {self._clock: np.array([time])}, self._count)
        self.log_mass = outcomes.log_mass.ravel()
        tests = [successor.is_hit, successor.is_open, successor.forgets]
        timed = dependents(tests, {self._clock})
        fixed = [
            node for node in postorder(tests, lambda node: node not in timed) if node not in timed and not node.known
        ]
        found = Function(list(outcomes.values), [*successor.values, *fixed])(*outcomes.values.values())
        columns = [np.broadcast_to(each, outcomes.shape).ravel() for each in found[: len(successor.values)]]
        self._fixed, self._decide = found[len(columns) :], Function([self._clock, *fixed], tests)
        some = np.unravel_index(np.arange(0, self.log_mass.size, self.log_mass.size // _SAMPLE | 1), outcomes.shape)
        self._some = [np.broadcast_to(each, outcomes.shape)[some] for each in self._fixed]
        self._is_defined = np.isfinite(np.sum(columns, axis=0))
        neighbours, weights = self._nodes.spread(columns)
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        self._onto = sparse.csr_array(
            (weights.ravel(), neighbours.ravel(), starts), shape=(len(weights), len(self._nodes.states))
        )

    def back(self, values: Array) -> tuple[Array, Array]:
        """The values one step earlier, and the chance of each outcome under their Doob transform."""
        budget.spend(6 * budget.ARRAY_CELL * self.log_mass.size)
        following = np.where(self.is_open, self._onto @ values, np.where(self.is_hit, 0.0, 2 * LOST))
        terms = (self.log_mass + following).reshape(self._count, -1)
        top = np.maximum(terms.max(axis=1, keepdims=True), 4 * LOST)
        chances = np.exp(np.maximum(terms - top, -700))
        sums = chances.sum(axis=1, keepdims=True)
        return np.maximum(top[:, 0] + np.log(sums[:, 0]), LOST), chances / sums

    def matrix(self, chances: Array) -> tuple[Any, Array]:
        """With outcomes drawn by `chances`: the chance of each next node, and of a hit."""
        from scipy import sparse

        flat = chances.ravel()
        starts = np.arange(0, flat.size + 1, chances.shape[1])
        rows = sparse.csr_array(
            (np.where(self.is_open & (flat > 1e-300), flat, 0), np.arange(flat.size), starts),
            shape=(len(chances), flat.size),
        )
        return rows @ self._onto, (flat * self.is_hit).reshape(chances.shape).sum(axis=1)

    @property
    def is_steady(self) -> bool:
        """Whether the outcomes, and where they lead, are the same at every time."""
        return not self._moves


def backwards(stepper: Stepper, nodes: Nodes, horizon: int) -> Iterator[tuple[int, Array, Array]]:
    """Yields (steps left, the chances of that step's outcomes, the values before it), from the last step back.

    A long horizon is crossed in ever longer strides. Within one, the step is linear in the values' growth.
    """
    values, left = np.full(len(nodes.states), LOST), 0
    size = stepper.at(horizon).log_mass.size * (1 if stepper.is_steady else 6)
    exact_steps = int(_WORK / size)
    if horizon > exact_steps and (exact_steps < 40 or not stepper.is_steady or horizon * size > 40 * _LINEAR_WORK):
        raise NotApplicable("the horizon is too long for so many states")
    growth = 0.0 if horizon <= exact_steps else 4 * math.log(horizon) / exact_steps
    while left < horizon:
        left += 1
        earlier, chances = stepper.at(horizon - left + 1).back(values)
        stride = min(int(growth * left), horizon - left)
        if stride > 3:
            logic = (stepper.is_hit.copy(), stepper.is_open.copy())
            matrix, hit = stepper.matrix(chances)
            stepper.at(horizon - left - stride + 1)
            if np.array_equal(logic[0], stepper.is_hit) and np.array_equal(logic[1], stepper.is_open):
                if matrix.nnz * horizon > _LINEAR_WORK:
                    raise NotApplicable("the horizon is too long for so many states")
                gain = ratio = np.exp(np.minimum(earlier - values, 3))
                for _ in range(stride - 1):
                    budget.spend(10 * budget.PYTHON_STEP + budget.ARRAY_CELL * matrix.nnz)
                    ratio = np.minimum(gain * (matrix @ ratio + hit), 1e100)
                values = nodes.smoothed(
                    np.minimum(np.maximum(values + np.log(np.maximum(ratio, 1e-100)), np.minimum(earlier, values)), 0)
                )
                left += stride
                earlier, chances = stepper.back(values)
        earlier = nodes.smoothed(earlier)
        yield left, chances, earlier
        values = earlier


def _solved(system: Any, right: Array) -> Array:
    """The cost of elimination is known only afterwards. Unless its band shows it to be quick, it runs apart."""
    from rarelang.analysis.markov import elimination

    budget.spend(budget.ARRAY_CELL * system.nnz * math.log2(len(right) + 1))
    entries = system.tocoo()
    band = float(np.abs(entries.row - entries.col).max(initial=0))
    if len(right) * band**2 > _SURELY_QUICK:
        seconds = budget.current().left / budget.OPERATIONS_PER_SECOND / 2  # its work is not counted, so it gets less
        if (answer := run_apart(elimination.__file__, (), pickle.dumps((system, right)), seconds)) is not None:
            return pickle.loads(answer)
    return elimination.solved(system, right)


def steady(stepper: Stepper, nodes: Nodes, is_rim: Array) -> Array:
    """The values with no deadline. A path that reaches the rim of a grid is given up."""
    from scipy import sparse

    def solve(matrix: Any, right: Array) -> Array:
        matrix = sparse.diags_array(1.0 * ~is_rim) @ matrix
        return _solved(sparse.csc_array(sparse.eye_array(len(right)) * (1 + 1e-14) - matrix), right * ~is_rim)

    stepper.at(1e9)
    matrix, hit = stepper.matrix(np.exp(stepper.log_mass).reshape(len(is_rim), -1))
    chance = solve(matrix, hit * 1e290)
    values = nodes.smoothed(
        np.where(chance > 1e-300, np.minimum(np.log(np.maximum(chance, 1e-300)) - math.log(1e290), 0), LOST)
    )
    for _ in range(0 if nodes.is_exact else 8):  # Newton's method, since a grid interpolates the logs
        earlier, chances = stepper.back(values)
        gap = np.where((values > LOST / 2) & (earlier > LOST / 2), earlier - values, 0)
        change = np.nan_to_num(solve(stepper.matrix(chances)[0], gap))
        values = nodes.smoothed(np.clip(values + change, LOST, 0))
        if np.abs(change[values > -_FARTHEST]).max(initial=0) < 0.02:
            break
    return values
