"""A ratio over cycles, each side from samples of its own: offset + factor * top / bottom."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from rarelang.sampling.moments import MeanTally, Moments, moments_of
from rarelang.sampling.summary import Summary, Z
from rarelang.targets.executable import Paths, Sample


class Role(NamedTuple):
    """Of a part. Where cycles start from tables of states, each `table` has parts of its own."""

    name: Literal["top", "bottom", "factor", "offset"]
    table: int = 0
    is_chance: bool = False  # then it rests on all its hits, however alike their weights are


class _Side:
    """The sum over the tables. How they differ shows the error that they bring, which more paths cannot lessen."""

    def __init__(self, places: Sequence[int], roles: Sequence[Role]) -> None:
        self.places, self._whole = list(places), MeanTally(len(places), is_mean=True, is_conditional=False)
        self._is_chance = roles[places[0]].is_chance
        self._members: dict[int, list[int]] = {}
        for place in places:
            self._members.setdefault(roles[place].table, []).append(place)
        self._tables = {k: MeanTally(len(own), is_mean=True, is_conditional=False) for k, own in self._members.items()}

    def add(self, place: int, table: int, moments: Moments) -> None:
        self._whole.add(self.places.index(place), moments)
        self._tables[table].add(self._members[table].index(place), moments)

    def summary(self) -> Summary:
        whole = self._whole.summary()
        if self._is_chance and whole.hits:
            whole = replace(whole, effective_hits=min(1 / (whole.rel_error**2 + 1 / whole.samples), whole.hits))
        if len(self._tables) < 2 or not whole.hits or math.isnan(whole.value):
            return whole
        own = [each.summary() for each in self._tables.values()]
        values = [each.value * math.exp(each.log_scale - whole.log_scale) if each.hits else 0.0 for each in own]
        return replace(whole, error=max(whole.error, float(np.std(values, ddof=1)) * math.sqrt(len(values))))


class RatioTally:
    def __init__(self, roles: Sequence[Role], *, is_probability: bool) -> None:
        self._roles, self._is_probability = roles, is_probability
        places = {role.name: [k for k, each in enumerate(roles) if each.name == role.name] for role in roles}
        self._sides = {name: _Side(own, roles) for name, own in places.items()}

    @property
    def digest(self) -> Callable[[Paths | Sample], Moments]:
        return functools.partial(moments_of, is_mean=True, is_conditional=False)

    def add(self, part: int, moments: Moments) -> None:
        self._sides[self._roles[part].name].add(part, self._roles[part].table, moments)

    def end_round(self) -> Summary:
        return self.summary()

    def summary(self) -> Summary:
        sides = {name: side.summary() for name, side in self._sides.items()}
        if "offset" in sides and not (sides["offset"].hits or sides["offset"].undecided):
            del sides["offset"]  # every path starts in a cycle
        every, top, bottom = sides.values(), sides["top"], sides["bottom"]
        counted = Summary(
            samples=sum(each.samples for each in every),
            steps=sum(each.steps for each in every),
            hits=min(each.hits for each in every),
            met_condition=top.met_condition,
            undecided=sum(each.undecided for each in every),
            undecided_doubt=math.inf if any(each.undecided for each in every) else 0.0,
            effective_hits=min(each.effective_hits for each in every),
            tail_index=max(each.tail_index for each in every),
        )
        if not counted.hits or any(math.isnan(each.value) for each in every):
            return replace(counted, hits=0, low=0.0, high=1.0) if self._is_probability else replace(counted, hits=0)
        log_scale = top.log_scale - bottom.log_scale
        factor, offset = (
            sides[x].unscaled(sides[x].value) if x in sides else y for x, y in (("factor", 1), ("offset", 0))
        )
        ratio, offset = factor * top.value / bottom.value, offset and offset * math.exp(min(-log_scale, 700))
        # The delta method: each side's error, over its value, times what it contributes.
        slopes = {name: abs((offset if name == "offset" else ratio) / each.value) for name, each in sides.items()}
        value, error = ratio + offset, math.hypot(*(slopes[name] * each.error for name, each in sides.items()))
        error = max(error, abs(value) / min(each.samples for each in every))  # one more path may be unlike them all
        spreads = np.zeros(len(self._roles))
        for name, side in self._sides.items():
            spreads[side.places] = slopes[name] * np.array(sides[name].spreads) if name in sides else 0
        lead = sides[max(sides, key=lambda name: slopes[name] * sides[name].error)]
        most = math.exp(min(-log_scale, 700)) if self._is_probability else math.inf
        return replace(
            counted,
            value=min(value, most),
            error=error,
            low=min(max(value - Z * error, 0), most) if self._is_probability else value - Z * error,
            high=min(value + Z * error, most),
            log_scale=log_scale,
            largest_share=lead.largest_share,
            batch_spread=lead.batch_spread,
            terms=lead.terms,
            log_plain_paths=lead.log_plain_paths,
            spreads=tuple(spreads.tolist()),
        )
