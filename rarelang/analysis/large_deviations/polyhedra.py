"""The most likely point of an intersection of half-spaces, by duality.

    inf { I(y) : Gy >= b }  =  max over λ >= 0 of  λ·b - Λ(Gᵀλ)

The tilt is θ = Gᵀλ. On the whole intersection the likelihood ratio is then at most exp(-rate). For a first passage,
that is the best tilt of Collamore (2002, §3.2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Self

import numpy as np

from rarelang.analysis.cumulants.coordinates import Coordinate
from rarelang.analysis.cumulants.path_cumulant import Cumulant
from rarelang.analysis.large_deviations.newton import maximise, natural_scales
from rarelang.analysis.large_deviations.regions import Region
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ONE, Array, Expr
from rarelang.ir.graph import dependents, variables
from rarelang.ir.linear import gradient, linear_form
from rarelang.ir.maths import NEVER
from rarelang.support.records import record

_SCALE_OF_A_COUNT = 16.0  # its multiplier's largest scale. More gets there in fewer steps, and may undo a confinement
NO_CUMULANT = 2.0**-110  # a tolerance: a natural scale below it means that the cumulant is infinite on that side


@record
class Rows:
    """A dataclass of arrays that share their first axis."""

    def __getitem__(self, rows: Array | slice | list[int]) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The rows of all the parts, in order."""
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))


@record
class Polyhedra(Rows):
    """A batch of sets {y : normals·y >= levels}, each at a time."""

    normals: Array
    levels: Array
    offset: Array  # added to every tilt: the confinement to a scenario, or minus a tilt under test
    time: Array
    largest_scales: Array  # of each multiplier

    def tilts(self, multipliers: Array) -> Array:
        """θ = offset + Gᵀλ, for multipliers of shape (polyhedra, trials, constraints)."""
        return self.offset[:, None] + multipliers @ self.normals

    def dual(self, cumulant: Cumulant, multipliers: Array) -> Array:
        """λ·b - Λ(θ), which for any λ >= 0 is a lower bound on the rate."""
        return np.einsum("ntm,nm->nt", multipliers, self.levels) - cumulant(self.tilts(multipliers), self.time[:, None])


@record
class Solution(Rows):
    """For each polyhedron: the least rate on it, inf if it is out of reach, and the tilt that attains it."""

    rate: Array
    theta: Array
    multipliers: Array
    scales: Array
    is_stationary: Array
    is_heavy: Array  # for each constraint: no tilt can push towards it


def solve(
    cumulant: Cumulant,
    problems: Polyhedra,
    start: Array | None = None,
    scales: Array | None = None,
    guess: Array | None = None,
) -> Solution:
    """Maximises each polyhedron's dual. A `guess` at the multipliers replaces the start wherever it does better."""
    is_defined = np.isfinite(problems.normals).all(axis=(1, 2)) & (problems.levels < np.inf).all(axis=1)
    is_idle = ~np.asarray(is_defined)[:, None] | (problems.levels == -np.inf)
    start = np.zeros(problems.levels.shape) if start is None else np.where(is_idle, 0, start)

    def without(idle: Array) -> Polyhedra:
        return replace(
            problems, normals=np.where(idle[..., None], 0, problems.normals), levels=np.where(idle, -1, problems.levels)
        )

    def objective(rows: Array, multipliers: Array) -> Array:
        return active[rows].dual(cumulant, multipliers)

    active = without(is_idle)
    if scales is None and start.size:
        with np.errstate(all="ignore"):
            scales = np.minimum(natural_scales(objective, len(start), start.shape[1], start), problems.largest_scales)
    is_heavy = np.zeros(start.shape, dtype=bool) if scales is None else scales < NO_CUMULANT
    active = without(is_idle | is_heavy)
    if guess is not None:
        options = np.stack([start, np.where(is_idle | is_heavy, 0, guess)], axis=1)
        with np.errstate(all="ignore"):
            at_start, at_guess = objective(np.arange(len(start)), options).T
        start = np.where(((at_guess > at_start) & np.isfinite(at_guess))[:, None], options[:, 1], start)
    best = maximise(objective, start, None if scales is None else np.where(is_heavy, 1, scales))
    theta = active.tilts(best.multipliers[:, None])[:, 0]
    kept_scales = np.where(is_heavy, 0, best.scales)
    return Solution(
        np.where(is_defined, best.value, np.inf), theta, best.multipliers, kept_scales, best.is_stationary, is_heavy
    )


class Surface:
    """A region's constraints as functions of the coordinates and the time."""

    def __init__(
        self, region: Region, coordinates: Sequence[Coordinate], clock: Expr, *, confines_at_hit: bool
    ) -> None:
        self.region, self._size = region, len(coordinates)
        read = set(variables(*region.gaps))
        self.used = [place for place, each in enumerate(coordinates) if each.var in read]
        inputs = [coordinates[place].var for place in self.used]
        slopes = [slope for gap in region.gaps for slope in gradient(gap, inputs)]
        self._gaps, self._slopes = Function([clock, *inputs], region.gaps), Function([clock, *inputs], slopes)
        is_input = set(inputs).__contains__
        varies = dependents(region.gaps, set(inputs)).__contains__
        terms = {term for gap in region.gaps for term in linear_form(gap, varies)}
        self.is_linear = all(term is ONE or is_input(term) for term in terms)
        moving = {term for gap in region.gaps for term in linear_form(gap, lambda node: not node.known)}
        self.is_polyhedral = all(term is ONE or term is clock or is_input(term) for term in moving)  # in time as well
        # An eigenfunction cannot say in which state of the chain a passage must end.
        is_free = [each.kind == "finite" and each.time is None and not confines_at_hit for each in coordinates]
        confined = [each in region.violations and not free for each, free in zip(coordinates, is_free, strict=True)]
        # A count that hardly varies would seem to need a multiplier so large that it undid a confinement.
        self._largest_scales = np.array(
            [_SCALE_OF_A_COUNT if gap in region.count_gaps else np.inf for gap in region.gaps]
        )
        self.offset = NEVER * np.array(confined, dtype=float)

    def gaps(self, y: Array, time: Array) -> Array:
        """The value of each constraint at `y`. All are at least 0 inside the region."""
        return self._gaps.stacked(time, *np.moveaxis(y[..., self.used], -1, 0))

    def tangents(self, time: Array, y: Array | None = None) -> Polyhedra:
        """The half-spaces that agree with the constraints to first order at `y`."""
        y = np.zeros((len(time), self._size)) if y is None else y
        normals = np.zeros((len(time), len(self.region.gaps), self._size))
        normals[:, :, self.used] = self._slopes.stacked(time, *y[:, self.used].T).reshape(
            *normals.shape[:2], len(self.used)
        )
        with np.errstate(all="ignore"):
            levels = np.einsum("nmd,nd->nm", normals, y) - self.gaps(y, time)
        return Polyhedra(
            normals,
            levels,
            np.tile(self.offset, (len(time), 1)),
            time.astype(float),
            np.tile(self._largest_scales, (len(time), 1)),
        )
