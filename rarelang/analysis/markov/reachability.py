"""Lists the states that a discrete model can reach while its event is open."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.analysis.markov.lattice import Lattice
from rarelang.analysis.markov.transition import Successor, Transition
from rarelang.analysis.structure.discretisation import Outcomes, SummationRule, listed_counts, sites_of, threshold_cells
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.listing import reachable_states
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import postorder, reads
from rarelang.ir.statements import Block, expressions
from rarelang.laws.base import Discrete

MOST_STATES = 100_000  # more solves larger chains exactly, and wastes longer on endless ones
LARGEST_TENSOR = 4_000_000  # states times outcomes. More lists wider steps, and takes more memory
_MOST_ROUNDS = 4000  # steps of the search. More closes deeper chains, and wastes longer on open ones


def exact_rules(
    block: Block, successor: Successor, bounds: Bounds, values: Mapping[Expr, Array], depth: float
) -> list[SummationRule]:
    """For each site, a sum over its outcomes that leaves out only counts with a mass below exp(-depth)."""
    rules = []
    users = [*successor.values, successor.is_hit, successor.is_open, *expressions(block)]
    for site in sites_of(block):
        if isinstance(site.law, Discrete):
            rule = listed_counts(site, bounds, values, depth)
        else:
            cells = threshold_cells(site, users, values)
            rule = None if cells is None else SummationRule(site, len(cells.medians), cells)
        if rule is None:
            raise NotApplicable(f"{site.target.data} has too many outcomes to list")
        rules.append(rule)
    if math.prod(rule.size for rule in rules) * max(map(np.size, values.values()), default=1) > LARGEST_TENSOR:
        raise NotApplicable("the states and their outcomes are too many to list")
    return rules


def explore(dynamics: Dynamics, transition: Transition, horizon: float, depth: float) -> Lattice:
    """The reachable states at which the event may be open at some time, found breadth first."""
    clock, supports = dynamics.model.clock, dynamics.supports
    if not dynamics.is_homogeneous:
        raise NotApplicable("the step changes with time")

    def successors(
        block: Block, successor: Successor, bounds: Bounds, values: dict[Expr, Array], times: Sequence[float]
    ) -> Array:
        count = max(map(np.size, values.values()), default=1)
        outcomes = Outcomes(exact_rules(block, successor, bounds, values, depth), values, count)
        function = Function([clock, *outcomes.values], [successor.is_open, *successor.values])
        is_open = np.zeros(outcomes.shape, dtype=bool)
        for time in times:
            now_open, *columns = function(time, *outcomes.values.values())
            is_open |= now_open.astype(bool)
        kept = is_open & (outcomes.log_mass > -np.inf)
        rows = np.column_stack(
            [np.broadcast_to(column, outcomes.shape)[kept] for column in columns] or [np.zeros((int(kept.sum()), 0))]
        )
        return rows

    bounds, moves = supports.in_step(), _moves_with_time(transition.step, clock)

    def following(frontier: Array, step: int) -> Array:
        state = dict(zip(transition.variables, frontier.T, strict=True))
        return successors(
            dynamics.step, transition.step, bounds, state, [step, *(time for time in moves if time > step)]
        )

    first = successors(dynamics.start, transition.start, supports.start, {}, [0.0])
    states, is_closed = reachable_states(first, following, MOST_STATES, int(min(horizon, _MOST_ROUNDS)))
    if not is_closed and (len(states) > MOST_STATES or horizon > _MOST_ROUNDS):
        raise NotApplicable("the reachable states are too many to list")
    if not len(states):
        raise NotApplicable("the event is settled at time 0")
    return Lattice(states)


def _moves_with_time(step: Successor, clock: Expr) -> list[float]:
    """Later times at which to look as well, if a barrier moves: it may let in what it shut out before."""
    tests = [node for node in postorder([step.is_open]) if node.op in ("lt", "le") and reads(node, {clock})]
    return [10.0**power for power in range(1, 7)] if any(test.rank for test in tests) else []
