"""Throws scouts wide: one draw far out, a few at once, all of them widened, or whole groups pushed one way."""

from __future__ import annotations

import numpy as np

from rarelang.ir.expr import Array
from rarelang.kernel.scouting import DEEPEST
from rarelang.methods.scouts.ground import Ground, Orders, Scouts
from rarelang.methods.scouts.slots import Slots

_DEPTHS = (3.0, 5.0, 7.0, 10.0, 16.0, DEEPEST)  # scores at which each draw is tried alone; more find narrower windows
_TOGETHER = (2, 2, 3, 4, 4, 6, 8, 16)  # how many draws go far at once
_WIDENINGS = (1.5, 2.0, 3.0, 5.0)
_NEARBY = 4  # steps, within which the draws of a burst lie


def thrown(ground: Ground, count: int, most_alone: int) -> Orders:
    """About `count` scouts, and up to `most_alone` that each send one draw far.

    The other draws are typical on half of them, and plain on the rest, since either may be what an event needs.
    """
    slots, rng = ground.slots, ground.rng
    alone = _alone(slots, rng, most_alone)
    sizes = np.array([len(alone[0]) + 1, count // 2, count // 6, count // 3])
    centre = np.full((sizes.sum(), slots.size), np.nan)
    singles, several, widened, pushed = np.split(centre, np.cumsum(sizes)[:-1])
    singles[np.arange(len(alone[0])), alone[0]] = alone[1]
    _throw_several(slots, rng, several)
    _widen(slots, rng, widened)
    _push(slots, rng, pushed)
    is_typical = rng.random(len(centre)) < 0.5
    is_typical[: sizes[0]] = np.append(alone[2], True)
    is_set = ~np.isnan(centre)
    np.copyto(centre, ground.typical, where=~is_set)
    return Orders(1.0 * (is_set | is_typical[:, None]), centre, np.broadcast_to(0.0, centre.shape))


def relatives(ground: Ground, hits: Scouts, count: int) -> Orders:
    """Variants of paths that hit. Where few throws reach an event, these show how much of it is still unknown.

    A stretch of steps is cut out or repeated, the steps before some point are drawn afresh, or a draw or two change.
    """
    slots, rng = ground.slots, ground.rng
    centre = hits.place[rng.integers(len(hits), size=count)]
    style, move = rng.integers(4, size=(count, 1)), rng.choice([-3, -2, -1, -1, 1, 1, 1, 2, 3, 5], (count, 1))
    time = np.arange(slots.shapes[:, 1].max())
    steps_made = (~np.isnan(centre) * slots.indices(np.arange(slots.size))[:, 1]).max(axis=1, keepdims=True) + 1
    cut = np.floor(steps_made * rng.random((count, 1)))
    source = np.where((time >= cut) & (style < 3), np.maximum(time - move, 0), time)
    is_fresh = ((style == 1) & (time < cut)) | ((style == 2) & (time >= cut) & (time < cut + move))
    for group in (each for each in slots.groups if each.steps > 1):
        draws = centre[:, group.slots].reshape(count, *group.shape)
        taken = np.minimum(source[:, : group.steps], group.steps - 1)[:, None, :, None]
        moved = np.where(is_fresh[:, None, : group.steps, None], np.nan, np.take_along_axis(draws, taken, axis=2))
        centre[:, group.slots] = moved.reshape(count, -1)
    (rows,) = np.nonzero((style[:, 0] == 3) | (len(time) == 1))
    for changed in (rows, rows[::2]):
        where = _within(slots, rng, rng.choice(slots.group_of, len(changed)))
        centre[changed, where] = _far(slots, rng, where, 0.5, 6.0)
    is_set = np.isfinite(centre)
    return Orders(1.0 * is_set, np.where(is_set, centre, 0), np.broadcast_to(0.0, centre.shape))


def _far(slots: Slots, rng: np.random.Generator, where: Array, least: float, most: float) -> Array:
    """A place for each of those slots: any outcome alike, or a score of either sign."""
    size = least * (most / least) ** (rng.random(where.shape) ** 1.5)
    outcome = np.floor(rng.random(where.shape) * slots.outcomes[where])
    return np.where(slots.is_choice[where], outcome, size * rng.choice([-1, 1], where.shape))


def _alone(slots: Slots, rng: np.random.Generator, most: int) -> tuple[Array, Array, Array]:
    """Each slot at each depth and outcome, on either background. A group with too many gets a sample of them."""
    depths = np.array([*_DEPTHS, *(-each for each in _DEPTHS)])
    options = np.array([group.outcomes or len(depths) for group in slots.groups])
    wanted = 2 * options * slots.shapes.prod(axis=1)
    found, left = [], most
    for rank, number in enumerate(np.argsort(wanted)):
        group, count = slots.groups[number], min(wanted[number], max(left // (len(wanted) - rank), 4))
        left -= count
        # Counted so that every option is tried before any slot is tried twice, and the typical background first.
        if count >= wanted[number] // 2:
            turns = np.arange(count)
            option = turns % options[number]
            where = group.first + turns // options[number] % (group.slots.stop - group.first)
            is_typical = turns < wanted[number] // 2
        else:
            where, is_typical = _within(slots, rng, np.full(count, number)), rng.random(count) < 0.5
            option = np.resize(rng.permutation(options[number]), count)
        deep = np.clip(depths[option % len(depths)] * rng.uniform(0.85, 1.15, count), -DEEPEST, DEEPEST)
        found.append((where, option if group.outcomes else deep, is_typical))
    where, places, is_typical = map(np.concatenate, zip(*found, strict=True))
    return where, places, is_typical


def _within(slots: Slots, rng: np.random.Generator, groups: Array) -> Array:
    """A slot of each of those groups. Early steps and items are favoured, since a path may not reach later ones."""
    shapes, u = slots.shapes[groups], rng.random((*groups.shape, 3))
    is_early = (rng.random(u.shape) < 0.5) & [False, True, True]
    return slots.at(groups, np.where(is_early, (shapes + 1) ** u - 1, shapes * u).astype(int))


def _throw_several(slots: Slots, rng: np.random.Generator, centre: Array) -> None:
    count, most = len(centre), max(_TOGETHER)
    # Groups are picked alike on some scouts, by size on others, and on the rest all the draws are of one group.
    alike, by_size = rng.integers(len(slots.groups), size=(count, most)), rng.choice(slots.group_of, (count, most))
    style = rng.integers(3, size=(count, 1))
    groups = np.where(style == 0, alike, np.where(style == 1, by_size, alike[:, :1]))
    indices = slots.indices(_within(slots, rng, groups))
    near = indices[:, :1] + rng.integers(_NEARBY, size=indices.shape) * [0, 1, 0] * (rng.random((count, 1, 1)) < 0.7)
    is_burst = (rng.random((count, 1, 1)) < 0.5) & [False, True, True]
    where = slots.at(groups, np.minimum(np.where(is_burst, near, indices), slots.shapes[groups] - 1))
    places = _far(slots, rng, where, 2.5, 14.0)
    is_one_way = (rng.random((count, 1)) < 0.5) & (groups == groups[:, :1])
    places = np.where(
        is_one_way, np.where(slots.is_choice[where], places[:, :1], np.copysign(places, places[:, :1])), places
    )
    rows, columns = np.nonzero(np.arange(most) < rng.choice(_TOGETHER, (count, 1)))
    centre[rows, where[rows, columns]] = places[rows, columns]


def _widen(slots: Slots, rng: np.random.Generator, centre: Array) -> None:
    width = rng.choice(_WIDENINGS, (len(centre), 1))
    centre[:] = width * rng.standard_normal(centre.shape)
    (choices,) = np.nonzero(slots.is_choice)
    u = rng.random((len(centre), len(choices))) / np.minimum((width - 1) ** 2 / 4, 1)
    centre[:, choices] = np.where(u < 1, np.floor(u * slots.outcomes[choices]), np.nan)


def _push(slots: Slots, rng: np.random.Generator, centre: Array) -> None:
    """Some groups go to one side or to one outcome, at all steps or in a window of them."""
    count, longest = len(centre), slots.shapes[:, 1].max()
    length = np.where(rng.random(count) < 0.5, longest, np.ceil(longest ** rng.random(count)))
    start = np.floor((longest - length + 1) * np.clip(1.6 * rng.random(count) - 0.3, 0, 0.999))
    is_pushed = rng.random((count, len(slots.groups))) < rng.choice([0, 0.5, 1], (count, 1))
    is_pushed[np.arange(count), rng.integers(len(slots.groups), size=count)] = True
    for group, rows in zip(slots.groups, is_pushed.T, strict=True):
        (rows,), (elements, steps, items) = np.nonzero(rows), group.shape
        is_small = elements * steps * items < 4
        shape = (len(rows), 1 if elements > 8 else elements, 1, 1)  # a few elements may well be unlike each other
        places = _far(slots, rng, np.full(shape, group.first), 2.0 if is_small else 0.3, 12.0 if is_small else 8.0)
        places = np.where(rng.random((len(rows), 1, 1, 1)) < 0.6, places[:, :1], places)
        is_set = np.ones((len(rows), *group.shape), dtype=bool)
        if group.is_in_step:
            time = np.arange(steps)[:, None] - start[rows, None, None, None]
            is_set &= (time >= 0) & (time < length[rows, None, None, None])
        if group.outcomes:
            is_set &= rng.random(is_set.shape) < rng.uniform(0.1, 1.5, (len(rows), 1, 1, 1))
        centre[rows, group.slots] = np.where(is_set, places, np.nan).reshape(len(rows), elements * steps * items)
