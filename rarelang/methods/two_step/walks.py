"""The two steps for a walk whose law is itself drawn: steer the draws of time 0, and tilt the walk given them.

Given them, Lundberg's inequality bounds the weight of every path that passes the barrier (Asmussen and Albrecher 2010).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from rarelang.analysis.events.margins import EventMargins
from rarelang.analysis.events.normal_form import Inequality
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ONE, TRUE, ZERO, Expr, constant, select, variable
from rarelang.ir.graph import dependents, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot, exp, is_finite, maximum, sqrt
from rarelang.ir.statements import Carried
from rarelang.kernel.decision import Decider
from rarelang.methods.scouts.method import doubts_about
from rarelang.methods.scouts.phrases import ways_section
from rarelang.methods.two_step.aims import Aim
from rarelang.methods.two_step.factors import policy_of, searched_by
from rarelang.methods.two_step.saddle import Saddle
from rarelang.methods.two_step.turns import Turn
from rarelang.model.model import Output, plate
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem

_LOG_TILTS, _HALVINGS = (-25.0, 12.0), 44  # in units of a step's deviation. An error in the root grows with each step
_SLOWEST = 30 * STEP_LIMIT  # steps. A walk that has all but no drift takes very long, and is sure to pass


class _Barrier(NamedTuple):
    step: Expr  # towards it
    distance: Expr  # at time 0
    deadline: float


def _barrier(dynamics: Dynamics, event: Expr) -> _Barrier:
    routes, model = EventMargins(dynamics, event).routes, dynamics.model
    passages = [each for route in routes for each in route.passages]
    atoms = [atom for _, union in passages for each in union for atom in each]
    if len(routes) > 1 or routes[0].atoms or len(atoms) != 1 or passages[0][0].must_wait:
        raise NotApplicable("the event is not that one barrier is passed")
    moving = {model.clock, *(each.var for each in dynamics.state if each.next is not each.var)}
    steps = {**dynamics.walks, model.clock: ONE}
    if isinstance(atom := atoms[0], Inequality) and moving <= set(steps) and dynamics.is_homogeneous:
        form = linear_form(atom.gap, dependents([atom.gap], moving).__contains__)
        form.pop(ONE, None)
        if set(form) <= set(steps) and moving.isdisjoint(variables(*form.values())):
            step = dot([steps[var] for var in form], form.values())
            return _Barrier(step, -model.at_time_zero(atom.gap), passages[0][0].deadline)
    raise NotApplicable("given the draws of time 0, the barrier is not on a walk with like steps")


def _root(turn: Turn, barrier: _Barrier, problem: Problem) -> Saddle:
    """The least tilt whose cumulant is not negative, and whose drift meets the deadline. It is found by bisection."""
    low, high, unit = variable("too_low"), variable("too_high"), 1 / sqrt(turn.cumulant(constant(1e-9)).variance)
    middle = 0.5 * (low + high)
    value, mean, _ = turn.cumulant(unit * exp(middle))
    is_low = is_finite(value) & ((value < 0) | (mean <= barrier.distance / barrier.deadline))
    nexts = select(is_low, middle, low), select(is_low, high, middle)
    output = Output(variable("theta"), "final", unit * exp(nexts[0]))
    search = replace(
        plate(variable("halving"), _HALVINGS, turn.setting, [output], problem.query.span),
        carried=tuple(map(Carried, (low, high), map(constant, _LOG_TILTS), nexts)),
    )
    theta = select(is_finite(output.target), output.target, 0)
    lost = ZERO if barrier.deadline == math.inf else barrier.deadline * maximum(turn.cumulant(theta).value, 0)
    rate = maximum(theta * barrier.distance - lost, 0)
    return Saddle((search,), theta, rate, sqrt(2 * rate))


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    dynamics, clock = problem.dynamics(event), problem.model.clock
    barrier = _barrier(dynamics, event)
    turn = Turn(dynamics.step, barrier.step, problem.supports.in_step())
    if turn.setting or any(
        problem.tails(site.target).size.is_heavy for site in dynamics.draws if site not in dynamics.start
    ):
        raise NotApplicable("its step has a heavy tail, or picks from an array")
    saddle = _root(turn, barrier, problem)
    search, is_complete, *_ = searched_by(problem, Aim((), ZERO, TRUE, dynamics.start, event, True), saddle, pilots)
    if not search.ways:
        raise NotApplicable("no value of the draws of time 0 that scouts found gives the event a chance")
    is_open = TRUE if problem.asks_only_probability else ~Decider(problem.model.observers, clock - 1)(event).decided
    policy = policy_of(search)
    policy = replace(
        policy, moves={**policy.moves, **turn.moves(select(is_open, saddle.theta, 0))}, after_start=saddle.block
    )
    paths = pilots.paths(problem.kernel(policy, event), 256, pilot_limit(problem, barrier.deadline, 1000))
    names = ", ".join(var.data for var in dynamics.parameters)
    lines = [
        f"given {names}, the steps are independent and alike",
        "each path finds its own θ: the Lundberg root, or more if a deadline needs it",
    ]
    lead = "scouts found these among the draws of time 0, by their share:"
    verdict = Verdict(
        "efficient", "given the draws of time 0, Lundberg's bound holds for the weight of every path in the event"
    )
    strategy = Strategy(
        "two-step",
        (policy,),
        verdict if turn.is_exact else Verdict("undetermined", "the tilt leaves a part of each step to chance"),
        lambda: [
            Section("Tilt of the walk", lines),
            ways_section(search.ground.slots, search.ways, search.log_mass, lead),
        ],
        step_limit=max(_SLOWEST, problem.latest_time + 1),
        steps_per_path=max(paths.steps / paths.count, problem.fixed_length or 1),
        concerns=doubts_about(search, is_complete),
        is_complete=turn.is_exact,
        overlooked=math.exp(min(search.log_resolution - search.log_mass, 0)),
    )
    return Candidate(strategy)
