"""Measures the mass of ways by sampling them, and moves those that sample badly to where their mass lies.

The move is the cross-entropy method: a way takes the means of its own weighted hits. The weights are flattened until
enough hits count, and means that may be noise are drawn to that of their group (James and Stein).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.methods.scouts.ground import Ground, Scouts
from rarelang.methods.scouts.shrinking import Wanted
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import SURE, Way, orders_of

GOOD = 0.12  # the effective share of its paths from which a way is left as it is. Higher fits for longer
_MOST_FITS = 24  # more follows a way further from where it was found
_PATIENCE = 3  # fits that bring neither mass nor efficiency
_FEWEST_HITS = 4  # with fewer a way is drawn tighter about its point, and not fitted
_TIGHTER, _TIGHTEST = 0.2, 1e-9  # the factor on its spread each time, and the least spread
_DEEPER, _DEEPENINGS = 1.4, 3  # the factor on the tilt of its counts, and how often
_NARROW = 0.55  # the deviation of a score below which it gets a Laplace law. Higher narrows more, at more risk
_CLEAR = 3.5  # standard errors from which a mean is kept whole. Lower keeps more noise; higher loses slight shifts


def _effective(log_terms: Array) -> float:
    return float(np.exp(2 * log_sum_exp(log_terms) - log_sum_exp(2 * log_terms)))


def fitted(
    ground: Ground, ways: Sequence[Way], points: Scouts, wanted: Wanted, paths: int, hopeless: float, most_cells: float
) -> dict[int, Way]:
    """The ways with measured masses, from `paths` each. `points` has a hit of each. By their numbers, if they hit."""
    trying, best = dict(enumerate(ways)), dict[int, Way]()
    idle, last, end = dict.fromkeys(trying, 0), dict.fromkeys(trying, -math.inf), ground.cells + most_cells
    for turn in range(_MOST_FITS):
        numbers = list(trying)
        sample = ground.run(orders_of(ground.slots, list(trying.values()), np.arange(len(numbers)).repeat(paths)))
        is_hit = wanted(sample) & np.isfinite(sample.log_weight)
        for row, number in enumerate(numbers):
            way = trying.pop(number)
            hits = sample[row * paths + np.flatnonzero(is_hit[row * paths : (row + 1) * paths])]
            if len(hits) < _FEWEST_HITS:
                if number not in best and (tighter := _likelier(ground.slots, way, points[[number]], turn)) is not None:
                    trying[number] = tighter
                continue
            log_terms = hits.log_gain + hits.log_weight
            way = replace(
                way, log_mass=float(log_sum_exp(log_terms)) - math.log(paths), efficiency=_effective(log_terms) / paths
            )
            # A way that is still on its way up has a mass that is far too low, however even its weights are.
            known = best.get(number)
            is_better = known is None or _merit(way) > _merit(known)
            best[number] = way if is_better or known is None else known
            idle[number] = 0 if known is None or _merit(way) > _merit(known) + 0.3 else idle[number] + 1
            rise, last[number] = way.log_mass - last[number], way.log_mass
            may_matter = turn < 2 or way.log_mass + max(rise, 0.5) * (_MOST_FITS - turn) / 3 > hopeless
            if way.efficiency < (GOOD if turn else 3 * GOOD) and idle[number] < _PATIENCE and may_matter:
                trying[number] = _refitted(ground.slots, way, hits, _flattened(log_terms))
        if ground.cells > end:  # only the likeliest go on
            trying = dict(sorted(trying.items(), key=lambda item: -item[1].log_mass)[: len(trying) // 2])
        if not trying:
            break
    return best


def _merit(way: Way) -> float:
    return way.log_mass + 1.5 * math.log(way.efficiency)


def _flattened(log_terms: Array) -> Array:
    """Weights that sum to 1, of which at least a third count."""
    power = 1.0
    while power > 1e-4 and _effective(power * log_terms) < len(log_terms) / 3:
        power *= 0.7
    return np.exp(power * log_terms - log_sum_exp(power * log_terms))


def _likelier(slots: Slots, way: Way, point: Scouts, turn: int) -> Way | None:
    """For a way that has too few hits. A count cannot be held tighter, so it is tilted further."""
    is_count = ~(slots.is_choice | slots.is_continuous)[way.slots]
    if turn >= _DEEPENINGS or not is_count.any():
        return _tightened(slots, way, point)
    factor = np.where(is_count, _DEEPER, 1)
    return replace(way, centre=factor * way.centre, shift=factor * way.shift)


def _tightened(slots: Slots, way: Way, point: Scouts) -> Way | None:
    """The event is thin, or needs draws to stay typical. So the way holds each of its own closer, and then all."""
    spread = _TIGHTER * way.spread[slots.is_continuous[way.slots]].min(initial=1.0)
    (drawn,) = np.nonzero(~np.isnan(point.score[0]))
    is_narrower = bool(slots.is_continuous[way.slots].any()) and spread > _TIGHTEST
    if way.is_pooled or not (is_narrower or len(drawn) > len(way.slots)):
        return None
    own = way.slots if is_narrower and spread > _TIGHTER**2.5 else drawn
    place, score, is_choice, is_continuous = (
        point.place[0, own],
        point.score[0, own],
        slots.is_choice[own],
        slots.is_continuous[own],
    )
    inwards = np.where(is_continuous & (np.abs(score) > 0.5), 2 * spread * np.sign(score), 0)  # a point is on the edge
    chance = np.where(is_choice, 1 - 0.5 / max(is_choice.sum(), 5), 1.0)
    shift = np.where(is_choice, place, score + inwards)
    return Way(own, chance, place + inwards, shift, np.where(is_continuous, spread, 1.0), way.log_mass)


def _refitted(slots: Slots, way: Way, hits: Scouts, weights: Array) -> Way:
    is_choice = slots.is_choice[way.slots]
    parts = [_choices(slots, way, hits, weights)] if is_choice.any() else []
    if not slots.is_choice.all():
        parts.append((_pooled_scores if way.is_pooled else _scores)(slots, way, hits, weights))
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
    own, chance, centre, shift, spread = (each[np.argsort(columns[0])] for each in columns)
    return replace(way, slots=own, chance=chance, centre=centre, shift=shift, spread=spread)


def _by_group(slots: Slots, own: Array, values: Array) -> Array:
    """For each slot, the sum over its group."""
    return np.bincount(slots.group_of[own], values)[slots.group_of[own]]


def _choices(slots: Slots, way: Way, hits: Scouts, weights: Array) -> tuple[Array, ...]:
    """The chance that gives each outcome the frequency that it has among the hits."""
    own, outcome, old = (each[slots.is_choice[way.slots]] for each in (way.slots, way.centre, way.chance))
    is_taken = hits.place[:, own] == outcome
    drawn, taken = weights @ ~np.isnan(hits.place[:, own]), weights @ is_taken
    masses = weights @ np.where(is_taken, np.exp(-np.abs(hits.score[:, own])), 0)
    if way.is_pooled:
        drawn, taken, masses = (_by_group(slots, own, each) for each in (drawn, taken, masses))
    with np.errstate(all="ignore"):
        chance = np.nan_to_num((taken / drawn - masses / taken) / (1 - masses / taken), posinf=0, neginf=0)
    # A choice that has never been dropped may yet be needless, so one in each path is left to chance.
    chance = np.minimum(
        np.where(drawn > 0, chance, old), max(SURE - 0.1 / len(own), 1 - 1 / len(own)) if len(own) > 8 else SURE
    )
    kept = chance > (0 if way.is_pooled else 0.05)
    return own[kept], chance[kept], outcome[kept], outcome[kept], np.ones(kept.sum())


def _scores(slots: Slots, way: Way, hits: Scouts, weights: Array) -> tuple[Array, ...]:
    (own,) = np.nonzero(~slots.is_choice)
    score, place = np.nan_to_num(hits.score[:, own]), np.nan_to_num(hits.place[:, own], neginf=0, posinf=0)
    is_drawn = ~np.isnan(hits.score[:, own])
    share, squares = weights @ is_drawn, weights**2 @ is_drawn
    with np.errstate(all="ignore"):
        mean, mean_place = np.nan_to_num(weights @ score / share), np.nan_to_num(weights @ place / share)
        count = np.nan_to_num(share**2 / squares)
        deviation = np.sqrt(weights @ (is_drawn * (score - mean) ** 2) / share)
        is_narrow = (
            slots.is_continuous[own] & (deviation * (1 + 2.5 / np.sqrt(count)) < _NARROW) & (count >= _FEWEST_HITS)
        )
        shift = np.where(is_narrow, mean, _denoised(slots, own, mean, count))
        # A count's place is about in proportion to its score, and its mean score is not 0 when it is plain.
        centre = np.where(slots.is_continuous[own], shift, np.nan_to_num(mean_place * np.clip(shift / mean, 0, 2)))
    old = np.ones(slots.size)
    old[way.slots] = way.spread
    spread = np.where(is_narrow, np.maximum(deviation, 0.3 * np.minimum(old[own], _NARROW)), 1.0)
    kept = (np.abs(centre) > 0.02) | is_narrow
    return own[kept], np.ones(kept.sum()), centre[kept], shift[kept], spread[kept]


def _denoised(slots: Slots, own: Array, mean: Array, count: Array) -> Array:
    """`count` is the effective number of draws in each mean, so that its variance is about 1 / count."""
    common = np.zeros(len(own))
    for _ in range(2):
        is_alike = (np.abs(mean - common) * np.sqrt(count) < _CLEAR) | (common == 0) & (
            _by_group(slots, own, 1.0 * (np.abs(mean) * np.sqrt(count) >= _CLEAR))
            > 0.5 * _by_group(slots, own, 1.0 * (count > 0))
        )
        total = _by_group(slots, own, count * is_alike)
        common = np.nan_to_num(_by_group(slots, own, mean * count * is_alike) / total)
        common = np.where(np.abs(common) * np.sqrt(total) > 2.5, common, 0)
    excess = (mean - common) * np.sqrt(count)
    is_alike = (np.abs(excess) < _CLEAR) & (count > 0)
    members = _by_group(slots, own, 1.0 * is_alike)
    signal = np.clip(1 - (members + 2 * np.sqrt(2 * members)) / _by_group(slots, own, excess**2 * is_alike), 0, 1)
    return common + (mean - common) * np.where(is_alike, np.nan_to_num(signal), count > 0)


def _pooled_scores(slots: Slots, way: Way, hits: Scouts, weights: Array) -> tuple[Array, ...]:
    """A step of expectation-maximisation, for draws that are far only now and then."""
    is_ordered = ~slots.is_choice[way.slots]
    own, chance, shift, spread = (each[is_ordered] for each in (way.slots, way.chance, way.shift, way.spread))
    is_drawn, score = ~np.isnan(hits.score[:, own]), np.nan_to_num(hits.score[:, own])
    with np.errstate(all="ignore"):
        is_far = is_drawn / (1 + np.where(chance < 1, (1 - chance) / chance * np.exp(shift * (0.5 * shift - score)), 0))
        far = _by_group(slots, own, weights @ is_far)
        chance = np.where(chance < 1, far / _by_group(slots, own, weights @ is_drawn), 1.0)
        place = np.nan_to_num(hits.place[:, own], neginf=0, posinf=0)
        centre, shift = (_by_group(slots, own, weights @ (is_far * each)) / far for each in (place, score))
    kept = far > 0
    return own[kept], np.minimum(chance[kept], 1), centre[kept], shift[kept], np.ones_like(spread[kept])
