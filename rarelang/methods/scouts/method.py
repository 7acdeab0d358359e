"""Scouts as a method: the mixture of all the ways that they find. It serves logic that has no slope."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.kernel.policy import Policy
from rarelang.methods.scouts.ground import Ground
from rarelang.methods.scouts.phrases import described, ways_section
from rarelang.methods.scouts.sampler import Mixture
from rarelang.methods.scouts.search import GLANCE, SEARCH, Search
from rarelang.methods.scouts.slots import Group
from rarelang.methods.shared import naive
from rarelang.model.model import Query
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.support import budget
from rarelang.support.budget import OverBudget

NAME = "scouts"
_LONG_TABLE, _FEW_ROWS = 32, 8  # outcomes of a choice, and how many of them the ways may need
_UNLISTED = 3.0  # times the mass of such ways, which those that were not found may hold
DEFENCE = 0.03  # the share of plain paths. More guards better against a common way that was misjudged

_SHARE = 0.75  # of the work that is left, for the rounds. The rest must build and try the sampler
_MOST_ROUNDS = 14  # after which a search that still finds ways is flagged. More serves richer events, and is slower
_TRICKLE = 3.0  # times what is tolerated. A last round that adds less widens the interval, and is not flagged
_QUIET_ROUNDS = 2  # in a row with nothing new, which end a search. More finds ways that few throws lead to
_STUCK_ROUNDS = 4  # in a row with a way that cannot be sampled, after which it is given up
_FEWEST_STEPS, _UNENDING_STEPS = 32, 500  # that scouts follow where paths stop by themselves, and where they do not


def precision_of(problem: Problem) -> float:
    """The share of the answer that a search may overlook: a fraction of the error that is asked for."""
    return 0.3 * min(problem.goal.rel_error or 0.01, 0.02)


def steps_to_follow(problem: Problem, pilots: Pilots, planned: float = 0.0) -> int:
    """Enough for plain paths to end, and for those of a plan whose mean length is `planned`."""
    if problem.fixed_length is not None:
        return int(problem.fixed_length)
    plain, latest = pilots.plain_paths(problem), problem.latest_time
    steps = plain[plain.kernel.steps]
    if not plain.undecided.any() and steps.max() <= latest + 1 and (steps >= latest - 1).mean() > 0.1:
        return int(latest + 1)
    ended = steps[~plain.undecided]
    usual = 2 * ended.max(initial=0) if len(ended) > len(steps) / 2 else _UNENDING_STEPS
    return int(max(usual, 3 * planned, latest + 1, _FEWEST_STEPS))


def is_exhausted(search: Search, quiet: int = 0) -> bool:
    """Goes on until rounds find nothing that matters. `quiet` of them have been made already.

    False if they never stop finding, or the budget ends first.
    """
    last, stuck = math.inf, 0
    with contextlib.suppress(OverBudget), budget.share(_SHARE):
        for _ in range(_MOST_ROUNDS):
            quiet = quiet + 1 if (last := search.round(SEARCH)) <= search.log_tolerance else 0
            stuck = stuck + 1 if not quiet and search.lost_ways() else 0
            if quiet == _QUIET_ROUNDS or stuck == _STUCK_ROUNDS:
                break
    if search.measure is None and not quiet:
        raise OverBudget("work")
    return quiet > 0 or last <= search.log_tolerance + math.log(_TRICKLE)


def _too_many_to_list(search: Search) -> Group | None:
    """A way fixes one outcome of a choice. With a long table, the mass may lie in countless faint ways."""
    slots, needed = search.ground.slots, dict[int, set[float]]()
    for way in search.ways:
        own = slots.outcomes[way.slots] > _LONG_TABLE
        for number, outcome in zip(slots.group_of[way.slots[own]].tolist(), way.centre[own].tolist(), strict=True):
            needed.setdefault(number, set()).add(outcome)
    return next((slots.groups[number] for number, rows in needed.items() if len(rows) > _FEW_ROWS), None)


def _log_unlisted(search: Search) -> float:
    return search.log_mass + math.log(_UNLISTED) if _too_many_to_list(search) else -math.inf


def doubts_about(search: Search, is_complete: bool, log_room: float = -math.inf) -> tuple[Concern, ...]:
    """Why a search cannot vouch for what it has not found. The error has room for a mass of exp(`log_room`)."""
    if not search.ground.slots.is_whole:
        text = "the paths have too many draws for scouts to steer them all; shorten the horizon"
    elif lost := search.lost_ways():
        text = f"scouts reached a way that they could not sample ({described(search.ground.slots, lost[0])})"
    elif _log_unlisted(search) > max(search.log_tolerance, log_room) and (group := _too_many_to_list(search)):
        text = f"each way needs other outcomes of {group.sites[0].target.data}, and they are too many to list"
    elif search.ground.is_in_real_time and search.log_mass > max(search.log_tolerance, log_room):
        text = f"scouts found a way ({described(search.ground.slots, search.ways[0])}), which may start at any jump"
    elif not is_complete:
        text = "scouts kept finding new ways that add to the answer; raise --max-time, or cap a value that has no mean"
    else:
        return ()
    return (Concern("missed-region", text),)


def strategy_of(
    search: Search, policy: Policy, like: Strategy, log_total: float, lead: str, concerns: Sequence[Concern]
) -> Strategy:
    """`like` says how long paths are."""
    slots, ways = search.ground.slots, search.ways
    return Strategy(
        NAME,
        (policy,),
        Verdict("undetermined", "the ways come from a search, which ended when it found no new one"),
        lambda: [ways_section(slots, ways, log_total, lead)],
        step_limit=like.step_limit,
        steps_per_path=like.steps_per_path,
        concerns=tuple(concerns),
        is_scouted=True,
        overlooked=math.exp(min(max(search.log_resolution, _log_unlisted(search)) - log_total, 0)),
        reached=frozenset(search.ground.reached),
    )


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """The mixture of all the ways to the event, with a few plain paths."""
    query = problem.query
    asked = (
        problem
        if problem.asks_only_for(event)
        else problem.on(problem.model, Query(query.name, "prob", event, query.span))
    )
    if not asked.dynamics(event).draws:
        raise NotApplicable("the event depends on no draw")
    ground = Ground(asked, pilots, steps_to_follow(asked, pilots), problem.sides)
    search = Search(ground, -math.inf, -math.inf, precision_of(problem))
    search.round(GLANCE)
    is_complete = is_exhausted(search)
    if search.log_mass == -math.inf:
        raise NotApplicable("no scout reached the event")
    policy = Mixture(search.ground.slots, search.ways, DEFENCE).policy()
    lead = "scouts found these, by their share of the probability:"
    plain = naive.strategy(problem, pilots)
    return Candidate(strategy_of(search, policy, plain, search.log_mass, lead, doubts_about(search, is_complete)))
