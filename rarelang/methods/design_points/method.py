"""A mixture of shifts, one to each of the likeliest ways to the event, with a defensive component beside them."""

from __future__ import annotations

import functools
import math

import numpy as np

from rarelang.analysis.events.margins import EventMargins, Route
from rarelang.analysis.rewrites.running_extrema import tracked_by
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr, Table, select
from rarelang.kernel.proposal_families import OutcomeFamily, ProposalFamily, ShiftFamily, ShiftScaleFamily, TiltFamily
from rarelang.laws.base import Invertible
from rarelang.methods.design_points.form import (
    DesignPoints,
    LimitState,
    search,
    standard_deviation,
    starts_for,
    with_mirror_images,
)
from rarelang.methods.design_points.scenarios import Scenarios
from rarelang.methods.shared.controlled_mixture import ControlledMixture, ControlsOf
from rarelang.methods.shared.mixture_weights import chances
from rarelang.methods.shared.plain_survey import plain_survey_of
from rarelang.model.model import Draw
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number
from rarelang.targets.native.functions import NativeFunction

_LONGEST_HORIZON = 400  # steps. More serves longer paths, and lengthens each search
_COMPILE_FROM = 25  # steps, from which the sweeps run as native code. Less speeds more searches, and builds more often
_MOST_ROUTES = 40  # searched apart. More misses fewer, and takes longer
_MOST_POINTS = 600  # more covers more lobes, and each adds a term to every weight
_MOST_TERMS = 400  # points times draws in a step. More covers more ways, and slows every step
_MOST_SWEEPS = 4000  # routes times scenarios times steps. More takes larger events, and plans more slowly
_OTHER_OUTCOME = 1e-3  # its chance, against a point's own. More guards missed scenarios, and wastes more paths
_RELEVANT = 14.0  # in rate, above the least. More keeps points that add ever less, and each slows every path
_DEFENCE = 0.04  # the least share of defensive paths. More bounds the weights lower, and hits less often


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Mixes shifts of the normal scores to the design points with a defensive component (Owen and Zhou 2000)."""
    survey, dynamics = plain_survey_of(problem, event, pilots), problem.dynamics(event)
    horizon = survey.horizon if dynamics.step else 0
    if horizon > _LONGEST_HORIZON:
        raise NotApplicable(
            "a path is too long to optimise draw by draw" if horizon < math.inf else "the event has no deadline"
        )
    scenarios = Scenarios(dynamics.start, problem.supports.start)
    limit_state, points, scenario_of = _search(problem, event, pilots, int(horizon), scenarios)
    # The terms of a draw that is not made once on every path are written out for each point.
    written_out = len(limit_state.step_sites) + sum(
        not site.guard.known for site in [*limit_state.start_sites, *scenarios.sites]
    )
    most = max(_MOST_TERMS // max(written_out, 2), 32) if written_out else _MOST_POINTS
    all_rates = points.rates + scenarios.rates[scenario_of]
    chosen, is_continuum = _distinct(points.scores, all_rates, scenario_of, most)
    centres, rates = points.scores[chosen], all_rates[chosen]

    # The defence of a static model is a wide law that reaches as far as the design points do, in every direction.
    widening = 0.0 if horizon else 0.5 * (1 - 1 / (1 + 2 * rates[0] / limit_state.size))
    defence = 0.3 if is_continuum else _DEFENCE
    shifts = np.vstack([centres, np.zeros(limit_state.size)])
    families, tabled = _families(problem, limit_state, shifts, np.append(np.zeros(len(centres)), widening))
    choices = _choice_families(scenarios, scenario_of[chosen])
    families, tabled = families | choices, tabled + [family for family in choices if family.site.guard.known]
    mixture = ControlledMixture(problem, event, len(shifts), families, tabled)
    weights = mixture.fitted(np.append((1 - defence) * chances(rates), defence), horizon, pilots)
    weights = np.append((1 - _DEFENCE) * weights[:-1], (1 - _DEFENCE) * weights[-1] + _DEFENCE)

    def derivation() -> list[Section]:
        distances = ", ".join(format_number(round(math.sqrt(2 * rate), 3)) for rate in rates[:6]) + ", ..." * (
            len(rates) > 6
        )
        lines = [
            f"{len(points.aims)} searches over {limit_state.size} normal scores ended on the event",
            f"distinct points: {len(rates)}",
            f"distance from the mean, in standard deviations: {distances}",
            f"{weights[-1]:.0%} of the paths are {'plain' if horizon else 'drawn wide'}, as a defence",
        ]
        return [Section("Likely paths", lines, {"design_points": len(rates), "rates": rates[:100].tolist()})]

    strategy = Strategy(
        "likely-paths",
        (mixture.policy(weights),),
        Verdict(
            "undetermined", "the shifts come from a search with many starts, which cannot show that it missed no way"
        ),
        derivation,
        step_limit=max(STEP_LIMIT, problem.latest_time + 1),
        steps_per_path=horizon,
        may_miss=any(tracked_by(each) is not None for each in dynamics.state),  # a record may be set at any step
    )
    return Candidate(strategy)


def _search(
    problem: Problem, event: Expr, pilots: Pilots, horizon: int, scenarios: Scenarios
) -> tuple[LimitState, DesignPoints, Array]:
    """Any route's limit state, since they share their scores; the points found; and the scenario of each."""
    event_margins = plain_survey_of(problem, event, pilots).event_margins
    routes, found, scenario_of = _routes(event_margins, bool(horizon)), [], []
    if len(routes) * len(scenarios.rates) * (1 + horizon) > _MOST_SWEEPS:
        raise NotApplicable("the event has too many routes to search each")
    native = functools.partial(NativeFunction, prepare=functools.partial(pilots.executable, target="native"))
    for route in routes:
        limit_state = LimitState(
            problem.dynamics(event), event_margins, route, horizon, native if horizon >= _COMPILE_FROM else Function
        )
        if not limit_state.size:
            raise NotApplicable("no draw has a smooth scale along which to search")
        last = min([horizon, *(passage.deadline for passage, _ in route.passages[:1])])
        times = list(range(1, math.floor(last) + 1)) if route.passages and horizon else [-1]
        starts, aims = starts_for(limit_state, times, max((24 if horizon else 200) // len(routes), 8))
        for scenario, outcomes in enumerate(scenarios.outcomes):
            given = limit_state.given(outcomes)
            found.append(with_mirror_images(given, search(given, starts, aims)))
            scenario_of += [scenario] * len(found[-1].aims)
    if not scenario_of:
        raise NotApplicable("the search found no way to the event")
    points = DesignPoints(
        np.concatenate([each.scores for each in found]), np.concatenate([each.aims for each in found])
    )
    return limit_state, points, np.array(scenario_of)


def _routes(event_margins: EventMargins, has_steps: bool) -> list[Route]:
    """As far apart as the search can afford. Taken as one, they are told apart only by where a search starts."""
    split = event_margins.split_routes()
    if len(split) <= (6 if has_steps else _MOST_ROUTES):
        return split
    if len(event_margins.routes) <= _MOST_ROUTES:
        return event_margins.routes
    if has_steps or (whole := event_margins.whole) is None:
        raise NotApplicable("the event has too many routes to search each")
    return [whole]


def _distinct(scores: Array, rates: Array, scenario_of: Array, most: int) -> tuple[list[int], bool]:
    """The likeliest points, until each that matters has one nearby; and whether hardly any two searches agreed."""
    excess = rates - rates.min()
    relevant = [row for row in np.argsort(rates) if excess[row] < _RELEVANT]
    nearest, chosen = np.full(len(scores), np.inf), []
    for row in relevant:
        if nearest[row] > 0.6 + 0.6 * excess[row]:
            chosen.append(row)
            apart = 0.5 * ((scores - scores[row]) ** 2).sum(axis=1)
            nearest = np.minimum(nearest, np.where(scenario_of == scenario_of[row], apart, np.inf))
    if len(chosen) > most and excess[chosen[most]] < _RELEVANT / 2:
        raise NotApplicable(f"the event has more than {most} likely ways, too many to mix")
    return chosen[:most], len(chosen) > 0.6 * len(relevant) > 12


def _choice_families(scenarios: Scenarios, scenario_of: Array) -> dict[ProposalFamily, ControlsOf]:
    """Each point all but fixes the outcomes of its scenario. The defence takes all outcomes alike."""

    def controls(masses: Array, outcomes: Array) -> ControlsOf:
        wanted = np.where(outcomes[:, None] == np.arange(len(masses)), 1.0, _OTHER_OUTCOME)
        table = Table("favour", np.log(np.vstack([wanted, np.ones(len(masses))]) / np.where(masses > 0, masses, 1)))
        return lambda k: [table[k, outcome] for outcome in range(len(masses))]

    columns = scenarios.outcomes[scenario_of].T
    return {
        OutcomeFamily(site, 0, len(masses)): controls(masses, outcomes)
        for site, masses, outcomes in zip(scenarios.sites, scenarios.masses, columns, strict=True)
    }


def _families(
    problem: Problem, limit_state: LimitState, shifts: Array, widenings: Array
) -> tuple[dict[ProposalFamily, ControlsOf], list[ProposalFamily]]:
    early = len(limit_state.start_sites)
    at_start, wide = Table("shift_at_start", shifts[:, :early]), Table("widening", widenings)
    by_step = shifts[:, early:].reshape(len(shifts), limit_state.horizon, len(limit_state.step_sites))
    in_step = Table("shift", np.pad(by_step, [(0, 0), (1, 1), (0, 0)]))
    families: dict[ProposalFamily, ControlsOf] = {}
    tabled: list[ProposalFamily] = []

    def add(site: Draw, shift: ControlsOf, is_wide: bool) -> ProposalFamily:
        if not isinstance(site.law, Invertible):
            family: ProposalFamily = TiltFamily(site)
            spread = standard_deviation(site)
            families[family] = lambda k: [select(spread > 0, shift(k)[0] / spread, 0)]
        else:
            family = ShiftScaleFamily(site) if is_wide else ShiftFamily(site)
            families[family] = (lambda k: [*shift(k), wide[k]]) if is_wide else shift
        return family

    def entry(table: Table, *keys: Expr | int) -> ControlsOf:
        return lambda k: [table[(k, *keys)]]

    for place, site in enumerate(limit_state.start_sites):
        family = add(site, entry(at_start, place), not limit_state.horizon)
        tabled += [family] * (site.guard.known and not isinstance(family, TiltFamily))
    for place, site in enumerate(limit_state.step_sites):
        add(site, entry(in_step, problem.model.clock, place), False)
    return families, tabled
