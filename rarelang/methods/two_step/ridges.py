"""A sharper law for normal factors. Along the line to a way, they mostly fall in the band where the event's mass is.

A shifted normal law puts half its paths short of that band, and most of the rest beyond it. So the distance along the
line is logistic, fitted to the scouts' sample, and the directions across it stay plain.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Array, Expr, constant, select
from rarelang.ir.maths import dot, exp, largest, log, log1p, pick, total
from rarelang.ir.statements import Builder
from rarelang.kernel.policy import Policy
from rarelang.laws.categorical import choose
from rarelang.laws.normal import Normal
from rarelang.methods.scouts.search import Search
from rarelang.methods.scouts.ways import chances_of
from rarelang.methods.shared.normal_mixture import AtScore
from rarelang.model.model import Draw

_NORMAL = Normal()
_SHIFTED = 0.2  # of a way's paths keep the shifted normal law, so no weight is over five times what it would give
_MOST_TERMS = 240  # ways times factors, which are written out
_FEWEST_PATHS = 30  # in effect, to fit a band by
_SCALE, _LEAST_SCALE = 0.6, 0.02  # of the logistic law: per standard deviation of the band, and at the least
_WIDEST_BAND, _WIDEST_WAY = 0.7, 1.3  # standard deviations, beyond which the mixture of the ways does as well


class _Ridge(NamedTuple):
    chance: float
    direction: Array  # of length 1, in the factors' normal scores
    centre: float
    scale: float  # 0 for a normal law of variance 1

    def log_density_ratio(self, scores: list[Expr]) -> Expr:
        along = dot(self.direction, scores)
        if not self.scale:
            return self.centre * (along - self.centre / 2)
        distance = abs(along - self.centre) / self.scale
        return along * along / 2 - distance - 2 * log1p(exp(-distance)) + math.log(math.sqrt(math.tau) / self.scale)


def along_ridges(search: Search, plain_share: float) -> Policy | None:
    """None unless each way is a plain shift of scalar normal factors with fixed laws."""
    slots, ways = search.ground.slots, search.ways
    used = np.unique(np.concatenate([way.slots for way in ways]))
    groups = [slots.groups[number] for number in slots.group_of[used]]
    sites = [group.sites[element] for group, element in zip(groups, slots.indices(used)[:, 0], strict=True)]
    are_fixed = all(site.law.name == _NORMAL.name and all(arg.known for arg in site.args) for site in sites)
    are_scalars = not any(group.items for group in groups)
    are_shifts = all(
        (way.chance == 1).all() and way.centre.any() and way.spread.max() < _WIDEST_WAY and not way.twisted
        for way in ways
    )
    if not (are_fixed and are_scalars and are_shifts and len(ways) * len(used) <= _MOST_TERMS):
        return None
    if any(way.is_thin for way in ways) or (ridges := _fitted(search, used)) is None:
        return None
    ridges = [each._replace(chance=(1 - plain_share) * each.chance) for each in ridges]
    return _policy(sites, [*ridges, ridges[0]._replace(chance=plain_share, centre=0.0, scale=0.0)])


def _fitted(search: Search, used: Array) -> list[_Ridge] | None:
    """Each path of the scouts' sample counts for the way that is likeliest to draw it."""
    if search.measure is None or not np.isfinite(scores := search.measure.scouts.score[:, used]).all():
        return None
    centres, chances = np.zeros((len(search.ways), len(used))), chances_of(search.ways)
    for row, way in zip(centres, search.ways, strict=True):
        row[np.searchsorted(used, way.slots)] = way.centre
    owner = np.argmax(scores @ centres.T - (centres**2).sum(axis=1) / 2 + np.log(chances), axis=1)
    terms, ridges = np.exp(search.measure.log_terms - search.measure.log_terms.max()), []
    for number, (centre, chance) in enumerate(zip(centres, chances, strict=True)):
        length, weights = float(np.linalg.norm(centre)), terms * (owner == number)
        shifted, along = _Ridge(chance, centre / length, length, 0.0), scores @ centre / length
        if weights.sum() ** 2 > _FEWEST_PATHS * (weights @ weights):
            mean = float(np.average(along, weights=weights))
            if (deviation := math.sqrt(np.average((along - mean) ** 2, weights=weights))) < _WIDEST_BAND:
                scale = max(_SCALE * deviation, _LEAST_SCALE)
                ridges.append(shifted._replace(chance=(1 - _SHIFTED) * chance, centre=mean, scale=scale))
                shifted = shifted._replace(chance=_SHIFTED * chance)
        ridges.append(shifted)
    return ridges if len(ridges) > len(centres) else None


def _policy(sites: list[Draw], ridges: list[_Ridge]) -> Policy:
    code = Builder()
    picked = code.let("ridge", choose(code.uniform(), [constant(each.chance) for each in ridges]))

    def own(values: Array) -> Expr:
        return pick(picked, list(map(constant, values.tolist())))

    _, directions, centres, scales = map(np.array, zip(*ridges, strict=True))
    direction, plain, u = list(map(own, directions.T)), [code.normal() for _ in sites], code.uniform()
    drawn = dot(direction, plain)
    step = own(centres) + select(own(scales) > 0, own(scales) * (log(u) - log1p(-u)) - drawn, 0)
    step = code.let("step_along", step, "which takes the factors to the band")
    moves = {site.target: AtScore(z + step * slope) for site, z, slope in zip(sites, plain, direction, strict=True)}
    scores = [_NORMAL.score_at(site.target, *site.args) for site in sites]
    logs = [math.log(each.chance) + each.log_density_ratio(scores) for each in ridges]
    top = largest(logs)
    return Policy(moves, opening=code.block, log_share=-top - log(total(exp(each - top) for each in logs)))
