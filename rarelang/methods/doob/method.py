"""The Doob transform of a value function: each step is drawn in proportion to the chance of the event after it.

On the reachable states of a discrete model that chance is exact, and every path has the same weight. On a grid it is
approximate, which costs only variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.markov.grid import Grid
from rarelang.analysis.markov.reachability import exact_rules, explore
from rarelang.analysis.markov.state_space import Nodes
from rarelang.analysis.markov.transition import Transition
from rarelang.analysis.markov.value_function import LOST, Forgets, Stepper, backwards, steady
from rarelang.analysis.structure.discretisation import SummationRule
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Range
from rarelang.ir.expr import TRUE, ZERO, Array, Expr, Table, constant
from rarelang.ir.graph import postorder, reads
from rarelang.ir.statements import Builder
from rarelang.kernel.decision import Decider
from rarelang.kernel.moves import Move
from rarelang.kernel.policy import Policy
from rarelang.kernel.proposal_families import Switched
from rarelang.methods.doob.grid import lay_grid, numeric_variables, outgrown, rules_for, shared_at_cliffs
from rarelang.methods.doob.tables import SiteTables
from rarelang.methods.shared.plain_survey import plain_survey_of
from rarelang.planning.candidate import Candidate, Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number
from rarelang.support.records import record

# Counts with less log mass are left out: by the first, or for a rarer event by the second. Deeper is exact further out,
# and lists more outcomes.
_DEPTHS = (130.0, 745.0)
_LARGEST_TABLES = 8e6  # entries. More keeps an exact table for more steps, and takes more memory
_MOST_ROWS = 40  # spans of time on a grid. More follows the deadline more closely, and takes more memory
_ROULETTE_BELOW = 25.0  # in logs, under the value. Less ends hopeless paths sooner, and adds variance
_GOOD_CV = 1.5  # at which no other way to draw is tried. Less may find a better one, and runs more pilots
_STEPS_IN_A_TRIAL = 4e6  # more judges long paths better, and plans more slowly
_MOST_WIDENINGS = 4  # more follows paths further out, and each solves the grid again


@record
class _Layout:
    transition: Transition
    nodes: Nodes
    start_rules: Sequence[SummationRule]
    step_rules: Sequence[SummationRule]
    is_rim: Array
    horizon: float


@record
class _Solution:
    layout: _Layout
    strategies: list[Strategy]  # the ways to draw from one value function
    log_value: float


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Samples Q(x, dy) = P(x, dy) V(y) / V(x), with V the chance of the event, on all the states or else on a grid."""
    if not problem.dynamics(event).step:
        raise NotApplicable("every draw is made at time 0, so there is no state to have a value")
    transition = Transition(problem.dynamics(event), event)
    try:
        solution = _solve(problem, event, _layout(problem, event, pilots, transition, _DEPTHS[0]))
    except Forgets:
        transition = Transition(problem.dynamics(event), event, transition.stops)
        solution = _solve(problem, event, _layout(problem, event, pilots, transition, _DEPTHS[0]))
    if solution.strategies[0].verdict.is_proved and solution.log_value < 60 - _DEPTHS[0]:
        solution = _solve(problem, event, _layout(problem, event, pilots, transition, _DEPTHS[1]))
    if solution.strategies[0].verdict.is_proved:
        return Candidate(solution.strategies[0])

    # A grid that stops short of where the paths must go makes them all too low, and gives no sign of it.
    reach: dict[Expr, Range] = {}
    for _ in range(_MOST_WIDENINGS):
        nodes = solution.layout.nodes
        wider = (
            outgrown(problem, event, pilots, transition, nodes, solution.strategies[0])
            if isinstance(nodes, Grid)
            else {}
        )
        if not wider:
            return _best_on_a_pilot(problem, event, pilots, solution)
        reach |= wider
        solution = _solve(problem, event, _on_a_grid(problem, event, pilots, transition, reach))
    return _doubted(_best_on_a_pilot(problem, event, pilots, solution), "the paths to the event kept leaving the grid")


def _best_on_a_pilot(problem: Problem, event: Expr, pilots: Pilots, solution: _Solution) -> Candidate:
    trials: list[Trial] = []
    for each in solution.strategies:
        if not any(trial.is_healthy and trial.summary.cv < _GOOD_CV for trial in trials):
            trials.append(
                pilots.trial(problem, each, event, min(2048, int(_STEPS_IN_A_TRIAL / max(each.steps_per_path, 1))))
            )
    best = min(trials, key=lambda trial: (trial.cost, -trial.summary.effective_hits))
    if best.is_healthy and abs(best.summary.log_value - solution.log_value) < max(1.0, -0.12 * solution.log_value):
        return Candidate(best.strategy, best)
    return _doubted(Candidate(best.strategy, best), "the grid is too coarse: its value and a pilot's disagree")


def _doubted(candidate: Candidate, reason: str) -> Candidate:
    doubt = Verdict("undetermined", reason)
    return replace(candidate, strategy=replace(candidate.strategy, verdict=doubt, may_miss=True))


def _layout(problem: Problem, event: Expr, pilots: Pilots, transition: Transition, depth: float) -> _Layout:
    dynamics, supports = problem.dynamics(event), problem.supports
    horizon = plain_survey_of(problem, event, pilots).horizon
    if horizon == math.inf and (not dynamics.is_homogeneous or _has_moving_barrier(transition, problem.model.clock)):
        raise NotApplicable("the model changes with time, and the event has no deadline")
    try:
        lattice = explore(dynamics, transition, horizon, depth)
        state = dict(zip(transition.variables, lattice.states.T, strict=True))
        step_rules = exact_rules(dynamics.step, transition.step, supports.in_step(), state, depth)
        start_rules = exact_rules(dynamics.start, transition.start, supports.start, {}, depth)
        return _Layout(transition, lattice, start_rules, step_rules, np.zeros(len(lattice.states), dtype=bool), horizon)
    except NotApplicable:
        return _on_a_grid(problem, event, pilots, transition, {})


def _on_a_grid(
    problem: Problem, event: Expr, pilots: Pilots, transition: Transition, reach: Mapping[Expr, Range]
) -> _Layout:
    dynamics, supports = problem.dynamics(event), problem.supports
    step_rules = rules_for(
        problem, dynamics.step, supports.in_step(), len(numeric_variables(problem, event, transition))
    )
    grid, is_rim = lay_grid(problem, event, pilots, transition, math.prod(rule.size for rule in step_rules), reach)
    start_rules = rules_for(problem, dynamics.start, supports.start, 1)
    return _Layout(transition, grid, start_rules, step_rules, is_rim, plain_survey_of(problem, event, pilots).horizon)


def _has_moving_barrier(transition: Transition, clock: Expr) -> bool:
    tests = [node for node in postorder([transition.step.is_open]) if node.op in ("lt", "le") and node.rank]
    return any(
        reads(side, {clock})
        and side.op != "select"
        and not any(n.op == "select" and reads(n, {clock}) for n in postorder([side]))
        for test in tests
        for side in test.args
    )


def _solve(problem: Problem, event: Expr, layout: _Layout) -> _Solution:
    nodes, rules, transition, clock = layout.nodes, layout.step_rules, layout.transition, problem.model.clock
    stepper = Stepper(
        rules, transition.step, dict(zip(transition.variables, nodes.states.T, strict=True)), nodes, clock
    )
    with np.errstate(all="ignore"):
        variants, starts, is_exact = _variants(problem, layout)
        values, lefts = _fill(variants, stepper, layout, starts)
        opening = Stepper(layout.start_rules, transition.start, {}, nodes, clock).at(0)
        (log_value,), chances = opening.back(values)
        first = [
            SiteTables(layout.start_rules, i, is_exact=is_exact, on_lattice=nodes.is_exact, prefers_tilt=False)
            for i in range(len(layout.start_rules))
        ]
        for each in first:
            each.add(opening.outcomes, chances)
    if log_value <= LOST / 2:
        raise NotApplicable("no state that was reached leads to the event")
    strategies = [_strategy(problem, event, layout, (first, tables, lefts), log_value, is_exact) for tables in variants]
    return _Solution(layout, strategies, log_value)


def _variants(problem: Problem, layout: _Layout) -> tuple[list[list[SiteTables]], Array, bool]:
    """The tables to fill, by cells and by tilts where those differ; and the steps left at which each slice ends."""
    rules, count = layout.step_rules, len(layout.nodes.states)
    steps = 1 if layout.horizon == math.inf else int(layout.horizon)

    def tables(is_exact: bool, prefers_tilt: bool) -> tuple[list[SiteTables], float]:
        found = [
            SiteTables(
                rules,
                i,
                is_exact=is_exact,
                on_lattice=layout.nodes.is_exact,
                prefers_tilt=prefers_tilt and not problem.tails(rule.site.target).size.is_heavy,
            )
            for i, rule in enumerate(rules)
        ]
        return found, _LARGEST_TABLES / (count * sum(each.entries_per_node(rules) for each in found))

    exact, room = tables(True, False)
    if layout.nodes.is_exact and room >= steps:
        return [exact], np.arange(1, steps + 1), True
    options = [tables(False, prefers_tilt) for prefers_tilt in (True, False)]
    if [each.kind for each in options[0][0]] == [each.kind for each in options[1][0]] or options[1][1] < min(
        steps, _MOST_ROWS / 2
    ):
        del options[1]
    rows = int(min(steps, _MOST_ROWS, *(room for _, room in options)))
    if rows < min(steps, 8):
        raise NotApplicable("the tables of the transform would be too large")
    # Close to the deadline the transform changes fastest, so the spans start short.
    ends = np.unique(np.maximum(np.round(steps * np.linspace(0, 1, rows + 1)[1:] ** 2), np.arange(1, rows + 1)))
    return [found for found, _ in options], ends, False


def _fill(variants: list[list[SiteTables]], stepper: Stepper, layout: _Layout, ends: Array) -> tuple[Array, list[int]]:
    """The values at time 0, and the steps left at each slice that was added."""

    def add(log_values: Array, chances: Array) -> None:
        if isinstance(layout.nodes, Grid):
            chances = shared_at_cliffs(layout.nodes, log_values, chances)
        for each in (each for tables in variants for each in tables):
            each.add(stepper.outcomes, chances)

    if layout.horizon == math.inf:
        values = steady(stepper, layout.nodes, layout.is_rim)
        add(*stepper.back(values))
        return values, [1]
    lefts: list[int] = []
    for left, chances, earlier in backwards(stepper, layout.nodes, int(layout.horizon)):
        values = earlier
        if left >= ends[np.searchsorted(ends, lefts[-1] if lefts else 0, side="right")]:
            add(earlier, chances)
            lefts.append(left)
    return values, lefts


def _strategy(
    problem: Problem,
    event: Expr,
    layout: _Layout,
    found: tuple[list[SiteTables], list[SiteTables], list[int]],
    log_value: float,
    is_exact: bool,
) -> Strategy:
    (first, tables, lefts), clock, code = found, problem.model.clock, Builder()
    node, row = code.let("node", layout.nodes.nearest(code, layout.transition.in_kernel)), ZERO
    if len(lefts) > 1:
        row_of = Table("span_of_time", 1.0 * np.searchsorted(lefts, np.arange(1, layout.horizon + 1)))
        row = code.let("span", row_of[layout.horizon - clock])
    is_on = TRUE if problem.asks_only_probability else ~Decider(problem.model.observers, clock - 1)(event).decided
    moves: dict[Expr, Move] = {}
    for group, keys, switch in ((first, (ZERO, ZERO), TRUE), (tables, (row, node), is_on)):
        for each in group:
            if (move := each.move(*keys, group)) is not None:
                moves[each.rule.site.target] = move if switch is TRUE else Switched(switch, move)
    is_endless = layout.horizon == math.inf
    floor = constant(log_value - _ROULETTE_BELOW, "roulette_floor") if is_endless and not is_exact else None
    count = len(layout.nodes.states)
    where = f"all {count:,} reachable states" if layout.nodes.is_exact else f"a grid of {count:,} nodes"
    reason = f"the chance of the event is computed on {where}, so the paths take every way to it"
    estimate = f"exp({format_number(log_value)})" if log_value < -700 else format_number(math.exp(log_value))
    lines = [
        f"the chance of the event from {where}, by {'a linear solve' if is_endless else 'backward steps'}",
        f"from the start it is {'' if is_exact else 'about '}{estimate}",
        "each draw is weighed by the chance after it" + (", so all paths weigh the same" if is_exact else ""),
    ]
    return Strategy(
        "doob",
        (Policy(moves, before_step=code.block, log_floor=floor),),
        Verdict("efficient", reason, is_proved=is_exact),
        lambda: [Section("Value function", lines, {"nodes": count, "is_exact": is_exact, "log_value": log_value})],
        step_limit=1e3 * STEP_LIMIT if is_endless else max(STEP_LIMIT, problem.latest_time + 1),
        steps_per_path=1000 if is_endless else layout.horizon,
    )
