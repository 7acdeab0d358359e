"""The method `onset`, for an event that may come at any time of a long wait: plain steps, and from a drawn time a tilt.

A path is weighed by the mixture over all such times. Its density is the statistic of Shiryaev (1963) and Roberts
(1966), which takes one update a step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarelang.analysis.events.margins import Route
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.like_steps import has_like_steps
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ONE, TRUE, ZERO, Array, Expr, Table, constant, select, variable
from rarelang.ir.graph import variables
from rarelang.ir.maths import ceil, clip, equal, exp, log, maximum, minimum, pick, total
from rarelang.ir.statements import Builder, Carried, live_variables
from rarelang.kernel.build import observers_of
from rarelang.kernel.decision import Decider
from rarelang.kernel.moves import Move
from rarelang.kernel.policy import Policy
from rarelang.kernel.proposal_families import ControlledMove, Unweighed
from rarelang.methods.duo.climbs import Climb, climbing_family, learned_climb
from rarelang.methods.duo.recording import Recorder
from rarelang.methods.shared.mixture_weights import chances, pick_component
from rarelang.methods.shared.plain_survey import PlainSurvey, plain_survey_of
from rarelang.model.model import Reading
from rarelang.planning.candidate import Candidate, Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem

NAME = "onset"

_SHORTEST, _MOST_ROUTES = 30, 4  # steps of a wait that is long; and routes, each of which every step must weigh
_DRIFT = 0.35  # of its spread, by which a value that hovers may move from the middle of a path to its end
_LONG, _LASTING = 200, 0.3  # steps, beyond which no regime may keep that correlation from one look to the next
_AT_ONCE, _NEVER = 0.03, 0.02  # the shares of paths whose tilt starts with the first step, and that get none
_GOOD_CV, _GAIN = 2.0, 0.5  # no richer family is tried below that CV, or once one has kept that share of the cost
_SWING = -0.3  # a correlation over time, below which a margin swings, and so climbs by many turns
_LARGEST, _RAREST = 1e300, -600.0  # the density at which a path is as good as weightless, and so the least log chance
_TYPICAL = 3  # slow climbs, whose steps stand for a whole wait


class _Onsets(NamedTuple):
    time: Expr  # of this path's
    chance: Expr  # that it is the present step


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    survey, dynamics = plain_survey_of(problem, event, pilots), problem.dynamics(event)
    plain, routes = survey.plain.ends, survey.event_margins.split_routes()
    wait = survey.horizon if survey.horizon < math.inf else plain.steps / plain.count
    if not survey.gauges.keys() >= {each.var for each in dynamics.state}:
        raise NotApplicable("it has too many variables to watch")
    if not survey.ends_by_itself or wait < _SHORTEST or not dynamics.is_homogeneous:
        raise NotApplicable("the event does not come out of a long wait with like steps")
    kinds = {sum(not passage.must_wait for passage, _ in route.passages) for route in routes}
    if len(routes) > _MOST_ROUTES or kinds not in ({0}, {1}) or (kinds == {0} and survey.horizon == math.inf):
        raise NotApplicable("the event is neither one of a few passages, nor the state at one time")
    if wait > _LONG and not _is_settled_by_one_climb(problem, routes, wait):
        raise NotApplicable("the query reads more of a long path than one climb, which scouts could not search")
    margins = [_margin(survey, route) for route in routes]
    bases = [_base(problem, survey, margin) for margin in margins]
    steady = [var for var, column in survey.gauges.items() if var.op == "var" and _hovers(survey, survey.plain[column])]
    _require_like_climbs(dynamics, survey, steady, margins, wait)
    trials, refusal, knots = list[Trial](), NotApplicable(), [np.linspace(base, 0, 5) for base in bases]
    starts: Sequence[Climb | None] = [None] * len(routes)
    for is_bent, followed in ((False, []), (True, []), (True, steady))[: 2 + bool(steady)]:
        try:
            climbs = []
            for margin, base, own, start in zip(margins, bases, knots, starts, strict=True):
                groups = climbing_family(problem, event, margin, own.tolist() * is_bent, followed)
                climbs.append(learned_climb(Recorder(problem, event, pilots, groups), margin, base, wait, start))
            starts, knots = climbs, knots if is_bent else [each.knots for each in climbs]
            strategy = _strategy(problem, event, climbs, wait, is_passage=kinds == {1})
            trials.append(pilots.trial(problem, strategy, event))
        except NotApplicable as reason:
            refusal = reason
            continue
        has_levelled = len(trials) > 1 and _GAIN * trials[-2].cost < trials[-1].cost < math.inf
        if has_levelled or (trials[-1].is_healthy and trials[-1].summary.cv < _GOOD_CV):
            break
    if not trials:
        raise refusal
    best = min(trials, key=lambda trial: (trial.cost, -trial.summary.effective_hits))
    return Candidate(best.strategy, best)


def _is_settled_by_one_climb(problem: Problem, routes: Sequence[Route], wait: float) -> bool:
    observers = observers_of(problem.model, [problem.query.subject, problem.query.given])
    times = {each.time.value for each in observers if isinstance(each, Reading)}
    if not routes[0].passages:
        return problem.fixed_length == wait and times == {wait}
    return times <= {None} and not any(route.atoms or len(route.passages) > 1 for route in routes)


def _require_like_climbs(
    dynamics: Dynamics, survey: PlainSurvey, steady: Sequence[Expr], margins: Sequence[Expr], wait: float
) -> None:
    """The climbs that are learned start early. On long paths, scouts could not be relied on to find later ones."""
    others = [x.var for x in dynamics.state if x.var not in steady and x.var not in dynamics.walks]
    if not has_like_steps(dynamics, [var for var in others if survey.seen(var).std()], margins):
        raise NotApplicable("its steps depend on state that drifts, so a late climb may be unlike an early one")
    read = set(variables(*margins))
    for var in (each.var for each in dynamics.state if wait > _LONG and each.var not in dynamics.walks):
        values = survey.plain[survey.gauges[var]]
        is_outside = read.isdisjoint(live_variables([var], dynamics.step, dynamics.state))
        if not values.std() or (is_outside and var in steady and _correlations(survey, values)[0] > _LASTING):
            raise NotApplicable(f"{var.data} is a regime that lasts, and each regime may need a climb of its own")


def _margin(survey: PlainSurvey, route: Route) -> Expr:
    """Of the passage alone, if there is one. What else the route asks for is left to chance."""
    unions = [union for passage, union in route.passages if not passage.must_wait]
    return survey.event_margins.of_stop(unions[0]) if unions else survey.event_margins.of_state([route])


def _hovers(survey: PlainSurvey, values: Array) -> bool:
    times = survey.plain.time
    third = np.quantile(times, 0.95) / 3
    middle, late = values[(times >= third) & (times < 2 * third)], values[times >= 2 * third]
    is_kept = len(middle) and np.isfinite(values).all() and late.std() < (1 + _DRIFT / 2) * middle.std()
    return bool(is_kept and abs(late.mean() - middle.mean()) <= _DRIFT * middle.std())


def _correlations(survey: PlainSurvey, values: Array) -> list[float]:
    """With the values of the same path, one look later and more."""
    order = np.argsort(survey.plain.path, kind="stable")
    path, centred = survey.plain.path[order], (values - values.mean())[order]
    products = ((centred[lag:] * centred[:-lag]) @ (path[lag:] == path[:-lag]) for lag in range(1, 16))
    return [float(each / (centred @ centred)) for each in products]


def _base(problem: Problem, survey: PlainSurvey, margin: Expr) -> float:
    """The margin about which plain paths hover."""
    state = [var for var in survey.gauges if var.op == "var"]
    if {*state}.issuperset(variables(margin)):
        values = Function(state, [margin]).stacked(*(survey.plain[survey.gauges[var]] for var in state))[:, 0]
        if _hovers(survey, values) and (base := float(np.median(values))) < 0:
            if min(_correlations(survey, values)) < _SWING:
                raise NotApplicable("its paths swing, so a climb has no one start")
            return base
    raise NotApplicable("plain paths do not hover at one distance from the event")


def _at_any_time(opening: Builder, clock: Expr, wait: float) -> _Onsets:
    steps, u, even = math.ceil(wait), opening.uniform(), 1 - _AT_ONCE - _NEVER
    time = select(u < 1 - _NEVER, maximum(ceil((u - _AT_ONCE) * (steps / even)), 1), math.inf)
    return _Onsets(time, select(clock <= steps, even / steps, 0) + select(equal(clock, 1), _AT_ONCE, 0))


def _in_time(opening: Builder, clock: Expr, wait: float, climbs: Sequence[Climb]) -> _Onsets:
    """For a reading: about one climb before it. A tenth of the onsets spread more widely."""
    lefts = np.arange(1, min(wait, 8 * max(each.tilt.steps_per_path for each in climbs)) + 1)
    masses = 0.1 * np.ones(len(lefts)) / len(lefts)
    for tilt, spread, *_ in climbs:
        own = np.exp(-0.5 * (np.log(lefts / tilt.steps_per_path) / max(1.3 * spread, 0.2)) ** 2) / lefts
        masses += 0.9 / len(climbs) * own / own.sum()
    masses = np.concatenate([[_NEVER], (1 - _NEVER) * masses, [0]])  # by the steps that are left
    left = opening.search(Table("onsets_below", np.cumsum(masses) - masses), (), opening.uniform())
    return _Onsets(
        select(left > 0, wait + 1 - left, math.inf),
        select(clock <= wait, Table("onsets", masses)[minimum(wait + 1 - clock, len(lefts) + 1)], 0),
    )


def _strategy(problem: Problem, event: Expr, climbs: Sequence[Climb], wait: float, *, is_passage: bool) -> Strategy:
    tilts, clock, opening = [each.tilt for each in climbs], problem.model.clock, Builder()
    if max(each.log_chance for each in tilts) < _RAREST:
        raise NotApplicable("the event is too rare for the density of its mixture")
    weights = chances(-np.array([each.log_chance for each in tilts]))
    route = pick_component(opening, weights) if len(tilts) > 1 else ZERO
    onsets = _at_any_time(opening, clock, wait) if is_passage else _in_time(opening, clock, wait, climbs)
    onset = opening.let("onset", onsets.time, "the first step that is tilted")
    is_open = TRUE if problem.asks_only_probability else ~Decider(problem.model.observers, clock - 1)(event).decided
    # The ledger runs over one step. `densities` are of the onsets so far, and `unused` is the chance of the rest.
    ratios, densities = ([variable(name) for _ in tilts] for name in ("log_ratio", "density"))
    unused, tables, moves = variable("unused"), [each.controls() for each in climbs], dict[Expr, Move]()
    for target, (member, _) in tables[0].items():
        options = [[select(is_open, control, 0) for control in table[target][1]] for table in tables]
        own = [select(clock >= onset, pick(route, column), 0) for column in zip(*options, strict=True)]
        moves[target] = Unweighed(ControlledMove(member.family, own, list(zip(ratios, options, strict=True))))
    memory = [Carried(unused, ONE, unused - onsets.chance), *(Carried(slot, ZERO, ZERO) for slot in ratios)]
    memory += [
        Carried(
            density, ZERO, minimum((density + constant(weight, "route_chance") * onsets.chance) * exp(slot), _LARGEST)
        )
        for density, weight, slot in zip(densities, weights, ratios, strict=True)
    ]
    share = -log(clip(unused, _NEVER, 1) + total(densities))
    policy = Policy(moves, opening.block, memory=tuple(memory), ledger=dict.fromkeys(ratios, ZERO), log_share=share)
    longest, size = max(each.steps_per_path for each in tilts), sum(len(each.coefficients) for each in tilts[0].fits)
    typical = _TYPICAL * max(each.slowest for each in climbs)
    lines = [
        f"plain paths hover, and a climb from there to the event takes about {longest:.0f} steps",
        f"its tilt has {size} coefficients, fitted in {tilts[0].levels} rounds",
        "each path is plain until a drawn time, and is weighed by the mixture over all such times",
    ]
    return Strategy(
        NAME,
        (policy,),
        Verdict("undetermined", "the climb was learned from pilot paths, and knows only the ways that they found"),
        lambda: [Section("A tilt from a drawn time", lines, {"climb": longest, "routes": len(tilts)})],
        step_limit=max(STEP_LIMIT, problem.latest_time + 1, 100 * wait),
        steps_per_path=wait / 2 + longest if is_passage and problem.asks_only_probability else wait,
        typical_steps=typical if is_passage and wait > _LONG else math.inf,
        forgotten_steps=0 if is_passage or wait <= _LONG else max(int(wait - typical), 0),
    )
