"""Rare outcomes inside a model, such as a catastrophe in one step of 1e8, which may pay enough to decide a mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from rarelang.analysis.large_deviations.rare_counts import ANY_OUTCOME, Counter, rare_counts, with_counters
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ZERO, Expr, constant, outcome, select, variable
from rarelang.ir.graph import postorder, variables
from rarelang.ir.maths import total
from rarelang.ir.statements import Block, Carried, Statement
from rarelang.methods.selection import race
from rarelang.model.model import CompoundSum, Model, Reading
from rarelang.planning.candidate import Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.queries.means.support import support_of
from rarelang.queries.means.triggers import with_triggers
from rarelang.queries.strata import Stratum, is_common, rarest_first

_SEEN_ENOUGH = 5  # plain paths
_HIGH_STAKE = 10.0  # times the usual size of the values; a smaller one that matters is common enough to be seen
_MOST_COUNTERS = 8


def has_rare_outcomes(problem: Problem) -> bool:
    return bool(_counting(problem)[1])


def unseen_outcomes(problem: Problem, pilots: Pilots) -> tuple[Problem, list[Expr]]:
    """The problem on a model that watches for rare outcomes, and those among them that plain paths hardly see."""
    roots = (problem.query.subject, problem.query.given)
    times = {problem.model.readings[var].time for var in variables(*roots) if var in problem.model.readings}
    if problem.fixed_length is None and len(times) != 1:
        return problem, []
    end = times.pop() if problem.fixed_length is None else constant(problem.fixed_length)
    model, counters = _counting(problem)
    totals = {each.value for each in counters}
    covered = set(postorder(each.next for each in model.state if each.var in totals))
    model, triggers = with_triggers(model, problem.dynamics(problem.query.subject), covered)
    if len(counters) > _MOST_COUNTERS:
        counters = [each for each in counters if each.name == ANY_OUTCOME]
    readings, outcomes = [], []
    for counter in counters:
        count = counter.value
        if counter.is_walk:
            count = variable(f"{counter.name} at the end")
            readings.append(Reading(count, counter.value, end, problem.query.span))
        outcomes.append(count >= 1)
    stakes = {}
    for stop, stake in triggers:
        outcomes.append(stop <= end if end.known else (stop <= end) & (stop < INF))
        stakes[f"stake_{len(outcomes) - 1}"] = stake
    if not outcomes:
        return problem, []
    watching = problem.on(replace(model, observers=(*model.observers, *readings)))
    extras = {f"occurs_{place}": each for place, each in enumerate(outcomes)}
    size = total(abs(var) for var in variables(problem.query.subject) if var in problem.model.readings)
    paths = pilots.plain_paths_with(watching, {**extras, **stakes, "size": size})
    unseen = [
        each
        for place, each in enumerate(outcomes)
        if paths[f"occurs_{place}"].sum() < _SEEN_ENOUGH
        and (f"stake_{place}" not in stakes or paths[f"stake_{place}"].mean() >= _HIGH_STAKE * paths["size"].mean())
    ]
    unseen = [each for each in unseen if watching.supports.at_end(each).high]
    return (watching, unseen) if unseen else (problem, [])


def _counting(problem: Problem) -> tuple[Model, list[Counter]]:
    return problem.once("counting", lambda: _with_counts(problem))


def _with_counts(problem: Problem) -> tuple[Model, list[Counter]]:
    """The model with a count of each rare outcome that the value depends on, those among a sum's items too."""
    dynamics, counters = with_counters(problem.dynamics(problem.query.subject), problem.query.subject, at_kinks=True)
    model, live = dynamics.model, _draws(dynamics)
    start, at_start = _counting_items(model.start, live, problem.supports.start)
    step, in_step = _counting_items(model.step, live, problem.supports.in_step())
    totals = {variable(name): count for name, count in in_step}
    walks = [Carried(var, ZERO, var + count) for var, count in totals.items()]
    counters += [Counter(name, count, False) for name, count in at_start]
    counters += [Counter(each.var.data, each.var, True) for each in walks]
    return replace(model, start=start, step=step, state=(*model.state, *walks)), counters


def _counting_items(block: Block, live: set[Expr], bounds: Bounds) -> tuple[Block, list[tuple[str, Expr]]]:
    statements: list[Statement] = []
    found = []
    for each in block:
        if isinstance(each, CompoundSum) and not live.isdisjoint(each.targets):
            for name, count in rare_counts(each.body, each.items, bounds, [], at_kinks=True):
                each = replace(each, targets=(*each.targets, outcome(name)), items=(*each.items, count))
                found.append((name, select(each.guard, each.targets[-1], 0)))
        statements.append(each)
    return tuple(statements), found


def with_outcomes(
    problem: Problem, pilots: Pilots, usual: Sequence[Stratum], outcomes: Sequence[Expr]
) -> list[Stratum]:
    """A sample for each rare outcome that the usual samples do not see, and those for the other paths."""
    pays, given = support_of(problem.query.subject), problem.query.given
    steered = [each.strategy for each in usual if _is_one_sample(each.strategy)]
    trials = {}
    for occurs in outcomes:
        aim = occurs & pays & given
        is_wanted = problem.supports.at_end(aim).high and not any(
            is_common(problem, aim, pilots, each) for each in steered
        )
        if is_wanted and (trial := _trial_for(problem, pilots, occurs, aim)) is not None:
            trials[occurs & pays] = trial
    strata, left = rarest_first(trials)
    return [Stratum(candidate, counted & left) for candidate, counted in usual] + strata


def _trial_for(problem: Problem, pilots: Pilots, outcome: Expr, aim: Expr) -> Trial | None:
    """None where the outcome can be brought about, and then seems to rule out the rest of the aim."""
    alone = pilots.trial(problem, race.choose(problem, outcome, pilots).strategy, outcome)
    if aim is outcome or not alone.summary.hits:
        return alone
    if _is_one_sample(alone.strategy) and is_common(problem, aim, pilots, alone.strategy):
        return pilots.trial(problem, alone.strategy, aim)
    joint = pilots.trial(problem, race.choose(problem, aim, pilots).strategy, aim)
    ours, theirs = (problem.dynamics(each) for each in (outcome, problem.query.given))
    is_possible = _draws(ours).isdisjoint(_draws(theirs)) and support_of(problem.query.subject).known
    return joint if is_possible or (joint.is_healthy and not joint.strategy.is_doomed) else None


def _is_one_sample(strategy: Strategy) -> bool:
    """Steered paths of one kind, so that what a pilot of them sees is also counted."""
    return not strategy.is_plain and len(strategy.policies) == 1 and strategy.splitting is None


def _draws(dynamics: Dynamics) -> set[Expr]:
    return {var for statement in (*dynamics.start, *dynamics.step) for var in statement.writes()}
