"""A grid over continuous state, as the nodes of a value function. Log values are interpolated between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarelang.analysis.structure.finite_chain import Chain
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import Array, Expr, apply, select, variable
from rarelang.ir.maths import clip, log1p, total
from rarelang.ir.statements import Builder
from rarelang.support.lazy import lazy
from rarelang.support.records import entity, record

_CLIFF_PASSES = 2  # nodes past a cliff that are raised. More starves fewer paths, and overstates more values
_BEYOND_DOUBLES = 700.0  # not tuned: exp(-700) is about the least double
_STEEPEST = 40.0  # fall of a log value from node to node. More follows steeper values, and starves more paths


@record
class Mesh:
    """Evenly spaced nodes from `low`, then on either side ever wider ones, each `growth` wider than the last."""

    low: float
    spacing: float
    count: int
    below: int
    above: int
    growth: float
    sharpest_bend: float  # of a log value, from node to node; inf where no state lies between two nodes
    atom: float = math.nan  # a value at which most plain paths rest

    def __len__(self) -> int:
        return self.below + self.count + self.above

    @property
    def high(self) -> float:
        return self.low + self.spacing * (self.count - 1)

    @property
    def points(self) -> Array:
        """The value at each node, in rising order."""

        def outer(count: int) -> Array:
            return self.spacing * np.expm1(self.growth * np.arange(1, count + 1)) / self.growth

        return np.concatenate(
            [
                self.low - outer(self.below)[::-1],
                self.low + self.spacing * np.arange(self.count),
                self.high + outer(self.above),
            ]
        )

    def place_of(self, x: Array) -> Array:
        """The fractional node number of x. A state that has left the atom, however narrowly, is like the next node."""
        place = np.interp(x, self.points, np.arange(len(self)))
        for atom in np.flatnonzero(self.points == self.atom):
            place = np.where(np.abs(place - atom) < 1, atom + np.sign(x - self.atom), place).clip(0, len(self) - 1)
        return place

    def position(self, x: Expr) -> Expr:
        """The fractional node number of x in closed form, for a kernel. It ignores the atom."""
        inside = clip(x, self.low, self.high)
        beyond = log1p(abs(x - inside) * (self.growth / self.spacing)) / self.growth
        return self.below + (inside - self.low) / self.spacing + select(x < inside, -beyond, beyond)


@entity
class Grid:
    """The states of a finite chain, times meshes for the other variables. `order` lists the chain's, then those."""

    chain: Chain
    meshes: Sequence[Mesh]
    order: Sequence[int]
    is_exact = False

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.chain), *map(len, self.meshes)

    @lazy
    def states(self) -> Array:
        rows, *points = np.meshgrid(np.arange(len(self.chain)), *(mesh.points for mesh in self.meshes), indexing="ij")
        columns = np.column_stack([self.chain.states[rows.ravel()], *(each.ravel() for each in points)])
        return columns[:, np.argsort(self.order)]

    def _split(self, values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        ordered, finite = [values[place] for place in self.order], len(self.chain.variables)
        return ordered[:finite], ordered[finite:]

    def spread(self, values: Sequence[Array]) -> tuple[Array, Array]:
        finite, numeric = self._split(values)
        stand_ins = [variable("value") for _ in finite]
        row = evaluate(self.chain.number_of(stand_ins), dict(zip(stand_ins, finite, strict=True)))
        base = np.broadcast_to(np.clip(np.nan_to_num(row), 0, len(self.chain) - 1).astype(np.intp), len(values[0]))
        shares = []
        for mesh, column in zip(self.meshes, numeric, strict=True):
            place = mesh.place_of(np.nan_to_num(column))
            left = np.minimum(place.astype(np.intp), len(mesh) - 2)
            base = base * len(mesh) + left
            shares.append(place - left)
        corners = list(itertools.product((0, 1), repeat=len(self.meshes)))
        offsets = [np.ravel_multi_index((0, *corner), self.shape) for corner in corners]
        weights = [
            math.prod(
                (share if side else 1 - share for share, side in zip(shares, corner, strict=True)),
                start=np.ones(len(base)),
            )
            for corner in corners
        ]
        return base[:, None] + offsets, np.column_stack(weights)

    def nearest(self, code: Builder, values: Sequence[Expr]) -> Expr:
        finite, numeric = self._split(values)
        places = [
            clip(apply("rint", mesh.position(x)), 0, len(mesh) - 1)
            for mesh, x in zip(self.meshes, numeric, strict=True)
        ]
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return total(
            place * stride for place, stride in zip([self.chain.number_of(finite), *places], strides, strict=True)
        )

    def smoothed(self, log_values: Array) -> Array:
        """Raises the nodes just past a cliff, so that they do not hide a neighbour that can reach the event.

        A value that is too low starves a part of the event, unseen. Where paths rest, so does one that is too high: a
        path sees no need to leave.
        """
        values = log_values.reshape(self.shape).copy()
        for axis, mesh in enumerate(self.meshes, start=1):
            along, is_atom = np.moveaxis(values, axis, -1), mesh.points == mesh.atom
            resting = along[..., is_atom]
            for way in (slice(None), slice(None, None, -1)):
                line, widths = along[..., way], np.abs(np.diff(mesh.points[way]))
                for _ in range(_CLIFF_PASSES if line.shape[-1] > 2 else 0):
                    fall = np.maximum(line[..., :-2] - line[..., 1:-1], 0) * (widths[1:] / widths[:-1])
                    line[..., 2:] = np.maximum(line[..., 2:], line[..., 1:-1] - fall - mesh.sharpest_bend)
                ramp = _STEEPEST * np.arange(line.shape[-1])
                line[...] = np.maximum(line, np.maximum.accumulate(line + ramp, axis=-1) - ramp - 1e-9)
            along[..., is_atom] = np.where(resting > -_BEYOND_DOUBLES, resting, along[..., is_atom])
        return values.ravel()
