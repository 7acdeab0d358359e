"""Sends scouts at a plan, and mends it, replaces it or flags it by what they find."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.ir.expr import Expr
from rarelang.ir.graph import variables
from rarelang.methods.scouts.fitting import GOOD
from rarelang.methods.scouts.method import NAME, doubts_about, is_exhausted
from rarelang.methods.scouts.phrases import described
from rarelang.methods.scouts.search import GLANCE, SEARCH, Search
from rarelang.methods.scouts.sifting import centres
from rarelang.methods.scouts.ways import Way, orders_of
from rarelang.methods.selection import race
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.choice import Choice
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Opinion, Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import assembled
from rarelang.queries.decided import may_hold
from rarelang.queries.scouting.causes import aim_for, log_masses_by_side
from rarelang.queries.scouting.mending import by_scouts_alone, mended, search_for, typical_steps
from rarelang.queries.scouting.proofs import can_be_weighed, is_bounded_plain_mean
from rarelang.queries.scouting.yardstick import Yardstick, is_telling, measured, pilot_of
from rarelang.queries.strata import Stratum, plain_candidate, with_stratum
from rarelang.support.numbers import format_number
from rarelang.support.records import record

_TIP = 0.25  # of what may be overlooked: from this a first find gets a full search, since more may lie behind it
_MANY_WAYS, _MAIN = 40, 7.0  # and the log range of those that count. Fewer hands more to a race, which is slow to fail
_SURPRISING = 4.0  # the rate of an outcome; a third of it for a score. Likelier draws may be left in a way by chance
_MOST_STRATA = 4  # each is a race, and a new search
_OPINION, _OPINION_WORK = 65_536, 2e9  # paths of the scouts' own plan, to hold a result against


@record
class Judgement:
    strata: Sequence[Stratum]
    yardstick: Yardstick = field(default_factory=Yardstick)  # of the plan before it was mended
    reached: frozenset[Expr] = frozenset()
    concerns: tuple[Concern, ...] = ()
    second_opinion: Opinion | None = None
    is_mended: bool = False


def judged(problem: Problem, choice: Choice, pilots: Pilots, strata: Sequence[Stratum], plan: Plan) -> Judgement:
    """`plan` is that of the strata."""
    query, yardstick = problem.query, measured(problem, plan, pilots)
    is_bounded = query.kind != "quantile" and is_bounded_plain_mean(problem, strata, yardstick)
    if is_bounded and not _is_for_scouts(choice, strata):
        return Judgement(strata, yardstick, frozenset(problem.sides.conditions))
    is_endless = problem.fixed_length is None and pilots.plain_paths(problem).undecided.mean() > 0.5
    if not yardstick.is_known and (query.kind == "quantile" or is_endless):
        text = "a pilot of the plan had too few hits to tell scouts what to look for"
        return Judgement(strata, concerns=(Concern("not-searched", text),))
    dynamics = problem.dynamics(query.given & (query.subject > 0))
    if not dynamics.draws:
        return Judgement(strata, yardstick)
    if (
        not yardstick.is_known
        or _is_for_scouts(choice, strata)
        or not all(can_be_weighed(each.strategy) for each in strata)
    ):
        return _by_comparison(problem, choice, pilots, strata, yardstick)
    search = search_for(problem, pilots, yardstick, strata)
    search.round(GLANCE)
    if search.ground.steps == typical_steps(strata):
        return _by_its_first_steps(search, strata, yardstick)
    unseen = (side for side in problem.sides.conditions if side not in search.ground.reached)
    if any(may_hold(problem.on(problem.sides.model), side) for side in itertools.islice(unseen, _MOST_STRATA)):
        search.round(SEARCH)
    if search.log_mass < (log_tip := yardstick.log_tolerance + math.log(_TIP)):
        doubted = list(itertools.compress(problem.sides.conditions, search.has_missed_side))
        if doubted and (log_masses_by_side(problem, pilots, strata, doubted, 2048)[0] == -np.inf).any():
            search.sound_out(log_tip)  # only scouts have seen that side
    is_quiet = search.log_reach > yardstick.log_tolerance and search.round(SEARCH) <= search.log_tolerance
    may_add = choice.may_steer and search.log_reach > yardstick.log_tolerance and len(strata) < _MOST_STRATA
    if may_add and (more := _with_a_stratum(problem, pilots, search, strata)) is not None:
        found = judged(problem, choice, pilots.under(f"{len(more)} strata"), more, assembled(problem, more))
        return replace(found, reached=found.reached | search.ground.reached, is_mended=True)
    is_complete = search.log_reach < log_tip or is_exhausted(search, int(is_quiet))
    kept = Judgement(strata, yardstick, frozenset(search.ground.reached))
    if search.log_mass < yardstick.log_tolerance:
        return replace(kept, concerns=doubts_about(search, is_complete))
    if not choice.may_steer:
        is_serious = search.log_mass > yardstick.log_error
        return replace(kept, concerns=(_missed(search, yardstick, search.log_mass),) * is_serious)
    strata = mended(problem, pilots, search, yardstick, strata, is_complete)
    return Judgement(strata, replace(yardstick, paths=0), frozenset(search.ground.reached), is_mended=True)


def _by_its_first_steps(search: Search, strata: Sequence[Stratum], yardstick: Yardstick) -> Judgement:
    """What is missed there is missed all along the wait, so no list of ways could mend it."""
    is_complete = search.log_reach < search.log_tolerance + math.log(_TIP) or is_exhausted(search)
    log_missed = search.log_mass + math.log(2 * strata[0].strategy.steps_per_path / search.ground.steps)
    concerns = doubts_about(search, is_complete)
    if log_missed > yardstick.log_error:
        concerns = (_missed(search, yardstick, log_missed),)
    return Judgement(strata, yardstick, frozenset(search.ground.reached), concerns)


def is_seen_by_plain_paths(problem: Problem, pilots: Pilots, yardstick: Yardstick) -> bool:
    """Whether they would miss nothing that matters by that yardstick."""
    query, paths = problem.query, pilots.plain_paths(problem)
    gains = yardstick.log_gains(paths["value"][paths["given"] != 0])
    log_usual = float(np.logaddexp.reduce(gains, initial=-np.inf)) - math.log(paths.count)
    yardstick = replace(yardstick, log_usual=max(yardstick.log_usual, log_usual))
    if yardstick.log_gains(np.array(problem.supports.at_end(query.subject))).max() <= yardstick.log_threshold:
        return True
    search = search_for(problem, pilots, yardstick, [Stratum(plain_candidate(problem, pilots))])
    search.round(GLANCE)
    is_whole = search.ground.slots.is_whole and search.ground.reached.issuperset(problem.sides.conditions)
    return is_whole and search.log_reach < yardstick.log_tolerance + math.log(_TIP)


def _is_rough(search: Search, way: Way) -> bool:
    is_heavy = way.log_mass > search.log_mass - 2
    return not way.is_thin and (way.log_most > way.log_mass or (is_heavy and way.efficiency < GOOD / 6))


def _is_for_scouts(choice: Choice, strata: Sequence[Stratum]) -> bool:
    """They were asked for, or have planned for an event, in a search that knew nothing of the values."""
    return bool(choice.method and choice.method.serves_values) or any(each.strategy.is_scouted for each in strata)


def _with_a_stratum(
    problem: Problem, pilots: Pilots, search: Search, strata: Sequence[Stratum]
) -> list[Stratum] | None:
    """Where the ways are too many or sample badly, and all meet one condition, other methods are aimed at that."""
    ground, lost = search.ground, search.lost_ways()
    main = lost or [way for way in search.ways if way.log_reach > search.log_reach - _MAIN and way.meets is not None]
    is_poor = lost or len(main) > _MANY_WAYS or any(_is_rough(search, way) for way in main)
    own_stops = {*problem.sides.model.stops} - {*problem.model.stops}
    shared = [
        (ground.times_met[number], number)
        for number, condition in enumerate(ground.switches.at_end)
        if all(number in (way.meets or ()) for way in main)
        and own_stops.isdisjoint(variables(condition))
        and all(each.counted is not condition for each in strata)
    ]
    if not is_poor or not shared:
        return None
    condition = ground.switches.at_end[min(shared)[1]]
    event = aim_for(problem, pilots, condition)
    found = attempt("a stratum", partial(race.choose, problem, event, pilots.under("stratum"), [NAME]), 0.4)
    if isinstance(found, Refusal) or found.trial is None or not found.trial.is_healthy:
        return None
    if found.strategy.is_distrusted or not can_be_weighed(found.strategy):
        return None
    return with_stratum(strata, found, condition)


def _by_comparison(
    problem: Problem, choice: Choice, pilots: Pilots, strata: Sequence[Stratum], yardstick: Yardstick
) -> Judgement:
    """For a plan that cannot say what it would make of a path. Scouts look for every way, as if there were no plan."""
    search = search_for(problem, pilots, yardstick, ())
    search.round(GLANCE)
    log_unseen = _log_beyond_reach(problem, search, strata, yardstick)
    is_larger = search.log_mass > yardstick.log_size + 0.2 + 3 * search.rel_error and problem.query.given.known
    is_scouted = _is_for_scouts(choice, strata)
    # What a plan's draws can reach is a guess. It will not do for a query that has sides.
    is_clear = log_unseen < yardstick.log_tolerance and not is_larger and not problem.sides.conditions
    if yardstick.is_known and not is_scouted and is_clear:
        return Judgement(strata, yardstick, frozenset(search.ground.reached))
    own = by_scouts_alone(problem, pilots, search, yardstick)
    kept, plan = Judgement(strata, yardstick, frozenset(search.ground.reached)), assembled(problem, own)
    if plan.is_plain:
        return replace(kept, concerns=plan.concerns)
    is_replaced = choice.method is None or choice.method.serves_values
    summary, _ = pilot_of(problem, plan, pilots, _OPINION / (16 if is_replaced else 1), _OPINION_WORK)
    is_sound = is_telling(summary) and summary.effective_hits > 20 and not summary.undecided and not plan.concerns
    if is_replaced and (is_sound or is_scouted or not yardstick.is_known):
        return replace(kept, strata=own, yardstick=replace(yardstick, paths=0), is_mended=True)
    if is_sound and problem.query.kind != "quantile":
        return replace(kept, second_opinion=Opinion(NAME, summary))
    if (log_unseen := _log_beyond_reach(problem, search, strata, yardstick)) <= yardstick.log_error:
        return replace(kept, concerns=doubts_about(search, is_complete=True))
    return replace(kept, concerns=(_missed(search, yardstick, min(log_unseen, search.log_mass)),))


def _log_beyond_reach(problem: Problem, search: Search, strata: Sequence[Stratum], yardstick: Yardstick) -> float:
    """The mass of the ways that need a draw which the plan does not steer, and which its paths would seldom make."""
    ground, ways = search.ground, [way for way in search.ways if not way.is_pooled]
    if not ways:
        return -math.inf
    is_splitting = any(each.strategy.splitting is not None for each in strata)
    points, tails = centres(ground, ways), [problem.tails(group.sites[0].target) for group in ground.slots.groups]
    left, right = np.array([(each.left.is_heavy, each.right.is_heavy) for each in tails]).T[:, ground.slots.group_of]
    is_steered = np.logical_and(np.where(points.score < 0, left, right), not is_splitting)
    rates = ground.rates(points) - np.log(np.minimum(orders_of(ground.slots, ways).spread, 1))
    is_led = is_splitting | ((rates * is_steered).max(axis=1) > _SURPRISING)
    rates *= ~is_steered
    rates *= rates > np.where(ground.slots.is_choice, _SURPRISING, _SURPRISING / 3)
    # Splitting reaches what many draws bring about together, and beside a big jump they are mostly left over by chance.
    is_unseen = np.where(is_led, rates.max(axis=1), rates.sum(axis=1)) > math.log(yardstick.paths)
    is_unseen |= np.array([way.is_thin for way in ways]) & (not is_splitting)
    return float(np.logaddexp.reduce(np.array([way.log_reach for way in ways])[is_unseen], initial=-np.inf))


def _missed(search: Search, yardstick: Yardstick, log_mass: float) -> Concern:
    way = described(search.ground.slots, max(search.ways, key=lambda way: way.log_mass))
    ratio = format_number(float(f"{math.exp(min(log_mass - yardstick.log_size, 700)):.2g}"))
    size = f", worth {ratio} times what the plan sees" * yardstick.is_known
    return Concern("missed-region", f"scouts found ways that the plan seldom takes ({way}){size}; use --method {NAME}")
