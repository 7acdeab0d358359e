"""The first step: scouts search the factors for every way to a fair chance of the event."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.events.sides import Sides
from rarelang.ir.expr import INF, ZERO, Array, Expr, constant, select
from rarelang.ir.maths import clip, dot, isnan
from rarelang.ir.statements import NOTES, Block
from rarelang.kernel.policy import Policy
from rarelang.kernel.scouting import record_of
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.method import DEFENCE, is_exhausted, precision_of
from rarelang.methods.scouts.sampler import Mixture
from rarelang.methods.scouts.search import Effort, Search
from rarelang.methods.scouts.throws import thrown
from rarelang.methods.two_step.aims import Aim
from rarelang.methods.two_step.ridges import along_ridges
from rarelang.methods.two_step.saddle import Saddle, log_chance, saddle_of
from rarelang.methods.two_step.sums import Sums
from rarelang.model.model import Query
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem

FEW_ROWS = 64  # that stand for a plate at first. More is more faithful, and slows every scout and every path

_ROWS_FOR_A_FACTOR = 4
_SCOUTS, _SHRUNK = 1500, 16  # of a round. The chance is smooth in the factors, so it needs fewer than logic does
_PROBED_ROWS, _FEWEST_PROBES, _MOST_PROBES = 1e6, 48, 400  # by which a digest is held against the whole plate
_FURTHER = 1.1  # times as far out, where the digest must give the factors the chance that the whole plate does
_FAINT = 15.0  # in logs, below the mass that was found
_STEADY = 0.3  # standard deviations, within which the offset must correct the digest. More adds variance


class Factors(NamedTuple):
    search: Search
    is_exhausted: bool
    rows: int = 0  # that are enough to stand for the plate
    offset: Expr | None = ZERO  # of the whole plate's score from the digest's, given the factors, if that is known


def given_factors(problem: Problem, aim: Aim, block: Block, score: Expr) -> Problem:
    """The mean of a value of the factors alone."""
    model = replace(problem.model, start=aim.factors + block, step=(), state=(), observers=(), links=(), score=None)
    query = problem.query
    return problem.on(model, Query(query.name, "expect", select(aim.condition, score, INF), query.span))


def _ground(problem: Problem, aim: Aim, pilots: Pilots, saddle: Saddle | None, whole: Saddle | None = None) -> Ground:
    block, score = (saddle.block, saddle.score) if saddle else ((), -INF)
    if whole is not None:
        block, score = whole.block, select(isnan(whole.score), score, whole.score)
    own = given_factors(problem, aim, block, score)
    ground = Ground(own, pilots, 0, Sides(own.model, ()))
    ground.seek(log_chance)
    return ground


def _begun(problem: Problem, ground: Ground) -> tuple[Search, Effort]:
    effort = Effort(4 * _SCOUTS * ground.slots.size, _SCOUTS, _SHRUNK, _SCOUTS // 8)
    (search := Search(ground, -math.inf, -math.inf, precision_of(problem))).round(effort)
    return search, effort


def searched_by(problem: Problem, aim: Aim, saddle: Saddle, pilots: Pilots) -> Factors:
    """For a saddle that needs no digest."""
    search, effort = _begun(problem, _ground(problem, aim, pilots, saddle))
    return Factors(search, _is_exhausted(search, effort))


def searched(problem: Problem, aim: Aim, sums: Sums | None, pilots: Pilots) -> Factors:
    rows = max(FEW_ROWS, _ROWS_FOR_A_FACTOR * sum(getattr(each, "size", 1) for each in aim.factors))
    while True:
        saddle = saddle_of(sums, rows) if sums else None
        is_digest = sums is not None and not sums.is_exact_in(rows)
        # Whether it goes on to the whole plate is data, so one build serves both.
        idle, going_on = (
            saddle_of(sums, sums.size, 1.0, saddle, constant(is_on, "is_whole")) if sums and is_digest else None
            for is_on in (0, 1)
        )
        search, effort = _begun(problem, _ground(problem, aim, pilots, saddle, idle))
        if sums is None or not is_digest:
            return Factors(search, _is_exhausted(search, effort), rows)
        whole = _ground(problem, aim, pilots, saddle, going_on)
        count = int(np.clip(_PROBED_ROWS / sums.size, _FEWEST_PROBES, _MOST_PROBES))
        if _is_faithful(search, whole, count):
            return Factors(search, _is_exhausted(search, effort), rows, _offset(search, whole, count // 2))
        rows *= 4


def policy_of(search: Search) -> Policy:
    """That draws the factors along the ways."""
    return along_ridges(search, DEFENCE) or Mixture(search.ground.slots, search.ways, DEFENCE, NOTES).policy()


def _is_exhausted(search: Search, effort: Effort) -> bool:
    """If a second round finds more, the factors are no easy ground, and get a full search."""
    return search.round(effort) <= search.log_tolerance > -math.inf or is_exhausted(search)


def _scores(ground: Ground, places: Array) -> Array:
    ground.seek(lambda score: clip(score, -1e3, 1e3))
    scores = ground.run(ground.fixed(places)).log_gain
    ground.seek(log_chance)
    return scores


def _is_faithful(search: Search, whole: Ground, count: int) -> bool:
    """Whether the digest hides no way: it reaches whatever the whole plate does, if a little further out."""
    ground = search.ground
    probes = ground.run(thrown(ground, 4 * count, 4 * count))
    probes = Scouts.joined([probes, *([search.measure.scouts[: count // 4]] if search.measure else [])])
    rates = ground.rates(probes).sum(axis=1)
    near = ground.rng.permutation(np.flatnonzero((-rates > search.log_mass - _FAINT) & (probes.log_gain < -1)))[:count]
    if not len(near):
        return True
    places = ground.places(probes[near])
    further = ground.run(ground.fixed(np.where(ground.slots.is_choice, places, _FURTHER * places))).log_gain
    exact = whole.run(whole.fixed(places)).log_gain
    is_hidden = exact > np.maximum(probes.log_gain[near], further) / 1.25 + 2
    return not np.any(is_hidden & (exact - rates[near] > search.log_mass - _FAINT))


def _offset(search: Search, whole: Ground, count: int) -> Expr | None:
    """Linear in the scores of the factors, and fitted on paths of the ways on which the tilt matters."""
    ground, groups = search.ground, search.ground.slots.groups
    records = [
        record_of(site) for group in groups if group.kind == "continuous" and not group.items for site in group.sites
    ]
    if search.measure is None or None in records or len(records) < ground.slots.size:
        return None
    hits = search.measure.scouts
    (rows,) = np.nonzero((hits.log_gain > -_FAINT) & (hits.log_gain < -0.1) & np.isfinite(hits.score).all(axis=1))
    if len(hits := hits[ground.rng.permutation(rows)[:count]]) < 4 * (len(records) + 6):
        return None
    errors = _scores(whole, ground.places(hits)) - _scores(ground, ground.places(hits))
    design = np.column_stack([np.ones(len(hits)), hits.score - (centre := hits.score.mean(axis=0))])
    slopes = np.linalg.lstsq(design, errors, rcond=None)[0]
    left = (errors - design @ slopes) / math.sqrt(1 - design.shape[1] / len(errors))
    if not (left.std() < _STEADY and np.abs(left).max() < 4 * _STEADY):
        return None
    fitted = dot(slopes[1:], (each.score for each in records if each)) + (slopes[0] - slopes[1:] @ centre)
    return clip(fitted, errors.min() - 1, errors.max() + 1)
