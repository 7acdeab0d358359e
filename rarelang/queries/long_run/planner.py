"""Plans a ratio over cycles. The rare side is a query like any other, and the rest is sampled plainly."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from rarelang.analysis.chains.successors import Guards
from rarelang.analysis.rewrites.endless_waits import with_positive_rates
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import increment
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import FALSE, ONE, TRUE, Array, Expr, number, select
from rarelang.ir.graph import reads, substitute, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot, unequal
from rarelang.kernel.policy import PLAIN
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Plan, Section
from rarelang.planning.problem import Problem
from rarelang.queries.long_run.cycles import Cycle, Cycles
from rarelang.queries.long_run.survey import Survey
from rarelang.queries.long_run.traps import traps
from rarelang.queries.means.support import support_of
from rarelang.queries.planner import plan_query
from rarelang.sampling.ratios import Role
from rarelang.sampling.rounds import Part

_COMMON = 0.02  # of the steps. What is more common than this needs no stop of its own to aim at
_FOR_A_CUT = 0.3  # of what is left for `exact`. More searches slower chains for wells, and solves fewer large ones
_OF_A_BOX = 0.002  # an allowance: a path that ends its cycle in a box has not quite forgotten it


def time_of_a_step(problem: Problem) -> Expr:
    """Its mean given the state, which serves as well as the wait itself and has less variance."""
    if (embedding := problem.model.embedding) is None:
        return ONE
    wait = embedding.mean_wait
    return select(wait.args[0], wait.args[1], 1) if wait.op == "select" else wait


def cycles_for(
    problem: Problem, pilots: Pilots, roots: list[Expr], target: Expr = FALSE, share: float = 1.0
) -> Cycles | Refusal:
    def find() -> Cycles:
        own = problem.on(*with_positive_rates(problem.model, problem.query))
        dynamics = Dynamics(own.model, own.supports, [*roots, time_of_a_step(problem)])
        cycles = Cycles(own, dynamics, Survey(own, dynamics, pilots.under("long run")), target)
        checks = [x for x in own.query.checks if set(variables(*x.reads())) <= set(cycles.survey.latents)]
        Guards(checks)(dict(zip(cycles.survey.latents, cycles.survey.states.T, strict=True)), len(cycles.survey.states))
        cycles.traps = traps(cycles, time_of_a_step(problem), pilots.under("traps"), target)
        return cycles

    with pilots.engine.deadline.planning():
        found = attempt("the long run", find, share)
    if isinstance(found, Refusal) and found.error is not None:
        raise found.error
    return found


def trapped_states(problem: Problem, pilots: Pilots) -> dict[Expr, Array]:
    """By latent. A chain may be cut only beyond them. There are none where the search cannot be made."""
    query, target = problem.query, FALSE if problem.query.long_run else passage_of(problem)
    if target is None:
        return {}
    roots = [_gain(problem) if query.long_run else target, query.given if query.long_run else TRUE]
    with contextlib.suppress(ModelError):
        if isinstance(cycles := cycles_for(problem, pilots, roots, target, _FOR_A_CUT), Cycles):
            return dict(zip(cycles.survey.latents, cycles.traps.T, strict=True))
        if cycles.kind == "broke":
            raise NotApplicable(f"the search beyond its cut broke down ({cycles.reason})")
    return {}


def required_cycles(problem: Problem, pilots: Pilots, roots: list[Expr]) -> Cycles:
    if isinstance(found := cycles_for(problem, pilots, roots), Cycles):
        return found
    if found.kind == "cut":
        raise ModelError("time ran out before a steady state was found", problem.query.span, "raise --max-time")
    raise ModelError(f"the long run cannot be estimated: {found.reason}", problem.query.span)


def plain_part(problem: Problem, cycles: Cycles) -> Part:
    return Part(problem.kernel(PLAIN), 10 * STEP_LIMIT, cycles.length)


def over_a_cycle(cycles: Cycles, gain: Expr) -> tuple[Cycle, Expr]:
    """The sum of a gain, written so that a method sees the event on which it is not 0."""
    cycle, support = Cycle(cycles), support_of(gain)
    total = cycle.read(walk := cycle.walk("earned", gain), cycle.back)
    if not set(cycles.survey.latents).issuperset(variables(support)):
        support = unequal(walk, 0)
    elif cycles.on_survey(support).mean() > _COMMON:
        return cycle, total
    return cycle, number(cycle.stop("hit", support) <= cycle.back) * total


def _planned(cycles: Cycles, gain: Expr, choice: Choice, pilots: Pilots) -> Plan:
    cycle, subject = over_a_cycle(cycles, gain)
    return plan_query(cycle.problem(subject), choice, pilots)


def _gain(problem: Problem) -> Expr:
    """What a step earns."""
    query, model, time = problem.query, problem.model, time_of_a_step(problem)
    if query.long_run != "growth":
        return number(query.given) * number(query.subject) * time
    form = linear_form(query.subject, lambda node: not node.known)
    added = {x.var: amount for x in model.state if x.var in form and (amount := increment(x)) is not None}
    gain = dot([form[var] for var in added], added.values())
    if model.embedding is None or (jumps := model.embedding.source.jumps) is None:
        return gain
    may_jump = [time.args[0]] if time.op == "select" else []
    return substitute(gain, {jumps.wait: time} | dict.fromkeys(may_jump, TRUE))


def long_run_plan(problem: Problem, choice: Choice, pilots: Pilots) -> Plan:
    """By the renewal-reward theorem: what a cycle earns, over its length."""
    query, gain, time = problem.query, _gain(problem), time_of_a_step(problem)
    cycles = required_cycles(problem, pilots, [gain])
    sides: dict[Any, Plan | Part] = {"top": _planned(cycles, gain, choice, pilots.under("top"))}
    if query.given.known:
        cycle = Cycle(cycles)
        sides["bottom"] = plain_part(cycle.problem(cycle.total("length", time)), cycles)
    else:
        sides["bottom"] = _planned(cycles, number(query.given) * time, choice.automatic, pilots.under("bottom"))
    over = "its mean length" if query.given.known else "the mean time for which it meets the condition"
    return _ratio(cycles, sides, f"the answer is the mean of what a cycle earns, over {over}")


def passage_of(problem: Problem) -> Expr | None:
    """The condition of a stop, if the query asks for the mean of just that stop, and it reads the state alone."""
    model, query = problem.model, problem.query
    source = model.embedding.source if model.embedding else model
    stop = source.stops.get(source.queries[query.name].subject)
    if stop is None or query.kind != "expect" or not query.given.known:
        return None
    moving = {source.clock, *(each.var for each in source.observers), *(source.jumps.flows if source.jumps else ())}
    return None if reads(stop.condition, moving) or (model.has_plates and not model.components) else stop.condition


def mean_time_plan(problem: Problem, target: Expr, choice: Choice, pilots: Pilots) -> Plan:
    """E τ = E min(τ, cycle) / P(τ comes within a cycle), after the way to the first cycle."""
    if isinstance(cycles := cycles_for(problem, pilots, [target], target), Refusal):
        raise NotApplicable(cycles.reason)
    if not cycles.is_one_state and cycles.on_survey(target).any():
        raise NotApplicable  # its cycles are not independent, which matters unless the passage is rare
    time, cycle = time_of_a_step(problem), Cycle(cycles)
    hit = cycle.stop("hit", target)
    length = cycle.total("length", time, hit)
    sides: dict[Any, Plan | Part] = {
        "bottom": plan_query(cycle.problem(hit < cycle.back), choice, pilots.under("bottom"))
    }
    sides["top"] = plain_part(cycle.problem(length), cycles)
    if not cycles.starts_inside():
        way = Cycle(cycles, from_start=True)
        hit = way.stop("hit", target)
        sides["offset"] = plain_part(way.problem(way.total("length", time, hit)), cycles)
        sides["factor"] = plain_part(way.problem(way.back < hit), cycles)
    plan = _ratio(
        cycles,
        sides,
        "the mean time is the mean length of a cycle, over the chance that the stop fires in one",
        ("bottom", "factor"),
    )
    return plan if cycles.is_one_state else replace(plan, overlooked=max(plan.overlooked, _OF_A_BOX))


def _ratio(cycles: Cycles, sides: Mapping[Any, Plan | Part], formula: str, chances: Collection[str] = ()) -> Plan:
    plans = [each for each in sides.values() if isinstance(each, Plan)]
    lead, parts, roles = next((each for each in plans if not each.is_plain), plans[0]), [], []
    if lead.exact == 0 and sides["top"] is lead:
        return replace(lead, derivation=list).flagged(*cycles.concerns)
    for name, side in sides.items():
        own = side.parts if isinstance(side, Plan) else (replace(side, share=0.3),)
        offsets = cycles.offsets if name in ("top", "bottom") else [0]
        for table, offset in enumerate(offsets):
            parts += [
                replace(x, kernel=cycles.for_table(x.kernel, offset), share=x.share / len(offsets), origin=None)
                for x in own
            ]
            roles += [Role(name, table, name in chances)] * len(own)
    return Plan(
        lead.method,
        tuple(parts),
        lead.verdict,
        lambda: [Section("Cycles", [*cycles.lines, formula]), *lead.derivation()],
        tuple(dict.fromkeys([*cycles.concerns, *(concern for each in plans for concern in each.concerns)])),
        roles=tuple(roles),
        is_futile=bool(cycles.concerns) or any(each.is_futile for each in plans),
        is_plain=all(each.is_plain for each in plans),
        is_cut_short=any(each.is_cut_short for each in plans),
        fewest_paths=sum(each.fewest_paths for each in plans),
        overlooked=max(each.overlooked for each in plans),
    )
