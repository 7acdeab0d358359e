"""The first step: scouts search the factors for every way to a fair chance of the event."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.events.sides import Sides
from rarelang.ir.expr import INF, ZERO, Expr, select
from rarelang.ir.statements import Block
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.method import is_exhausted, precision_of
from rarelang.methods.scouts.search import GLANCE, Search
from rarelang.methods.scouts.throws import thrown
from rarelang.methods.two_step.aims import Aim
from rarelang.methods.two_step.saddle import Sums
from rarelang.model.model import Query
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem

FEW_ROWS = 48  # that stand for a plate at first. More is more faithful, and slows every scout and every path

_ROWS_FOR_A_FACTOR = 4
_PROBED_ROWS, _FEWEST_PROBES, _MOST_PROBES = 4e6, 64, 1000  # by which a digest is held against the whole plate
_FURTHER = 1.1  # times as far out, where the digest must give the factors the chance that the whole plate does
_FAINT = 15.0  # in logs, below the mass that was found


def given_factors(problem: Problem, aim: Aim, block: Block, value: Expr) -> Problem:
    """The mean of a value of the factors alone."""
    model = replace(problem.model, start=aim.factors + block, step=(), state=(), observers=(), links=(), score=None)
    return problem.on(
        model, Query(problem.query.name, "expect", select(aim.condition, value, -INF), problem.query.span)
    )


def _ground(problem: Problem, aim: Aim, sums: Sums | None, rows: int, pilots: Pilots) -> Ground:
    saddle = None if sums is None else sums.saddle(rows)
    own = given_factors(problem, aim, saddle.block if saddle else (), saddle.log_chance if saddle else ZERO)
    ground = Ground(own, pilots, 0, Sides(own.model, ()))
    ground.seek(lambda log_chance: log_chance)
    return ground


def searched(problem: Problem, aim: Aim, sums: Sums | None, pilots: Pilots) -> tuple[Search, bool, int]:
    """The search, whether it came to an end, and how many rows were enough to stand for the plate."""
    rows = max(FEW_ROWS, _ROWS_FOR_A_FACTOR * sum(getattr(each, "size", 1) for each in aim.factors))
    while True:
        search = Search(_ground(problem, aim, sums, rows, pilots), -math.inf, -math.inf, precision_of(problem))
        search.round(GLANCE)
        if (
            sums is None
            or sums.is_exact_in(rows)
            or _is_faithful(search, _ground(problem, aim, sums, sums.size, pilots), sums.size)
        ):
            return search, is_exhausted(search), rows
        rows *= 4


def _is_faithful(search: Search, whole: Ground, size: int) -> bool:
    """Whether the digest hides no way: it reaches whatever the whole plate does, if a little further out."""
    ground, count = search.ground, int(np.clip(_PROBED_ROWS / size, _FEWEST_PROBES, _MOST_PROBES))
    probes = ground.run(thrown(ground, 4 * count, 4 * count))
    probes = Scouts.joined([probes, *([search.measure.scouts[: count // 4]] if search.measure else [])])
    rates = ground.rates(probes).sum(axis=1)
    (near,) = np.nonzero(-rates > search.log_mass - _FAINT)
    near = ground.rng.permutation(near[probes.log_gain[near] < -1])[:count]
    if not len(near):
        return True
    places = ground.places(probes[near])
    further = ground.run(ground.fixed(np.where(ground.slots.is_choice, places, _FURTHER * places))).log_gain
    exact = whole.run(whole.fixed(places)).log_gain
    is_hidden = exact > np.maximum(probes.log_gain[near], further) / 1.25 + 2
    return not np.any(is_hidden & (exact - rates[near] > search.log_mass - _FAINT))
