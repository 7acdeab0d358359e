"""The ways to draw a site from another law than its own. Each gives the draw and log(dP/dQ) of that draw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rarelang.ir.expr import ZERO, Array, Expr, Table, constant, select
from rarelang.ir.maths import (
    LOG_HALF,
    NEVER,
    clip,
    exp,
    is_finite,
    isnan,
    largest,
    log,
    log1p,
    log_complement,
    pick,
    total,
)
from rarelang.ir.statements import Builder
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.laws.categorical import choose, mass_below
from rarelang.laws.normal import Normal
from rarelang.model.model import Draw


class Move(Protocol):
    def draw(self, code: Builder, site: Draw) -> Expr:
        """Sets `site.target`, and returns the log likelihood ratio."""


@dataclass(frozen=True)
class Tilt:
    """The law times exp(θx). A θ outside the domain counts as 0, so that every policy is valid."""

    theta: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        law, x = site.law, site.target
        assert isinstance(law, ExponentialFamily)
        usable = law.in_domain(self.theta, *site.args) & is_finite(self.theta)
        theta = code.call(f"theta_{x.data}", select(usable, self.theta, 0))
        code.assign(x, law.sample_tilted(code, theta, *site.args), f"{site.span.text}, tilted")
        return law.cumulant(theta, *site.args) - theta * x


@dataclass(frozen=True)
class SquareTilt:
    """A normal law times exp(θx + ηx²)."""

    theta: Expr
    eta: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        law, x = site.law, site.target
        assert isinstance(law, Normal)
        usable = (law.shrinkage(self.eta, site.args[1]) > 0) & is_finite(self.theta) & is_finite(self.eta)
        theta, eta = select(usable, self.theta, 0), select(usable, self.eta, 0)
        code.assign(x, law.sample(code, *law.square_tilted(theta, eta, *site.args)), f"{site.span.text}, tilted")
        return law.square_cumulant(theta, eta, *site.args) - (theta + eta * x) * x


@dataclass(frozen=True)
class Reweigh:
    """A law on `first`, `first` + 1, ..., with the chance of each outcome times exp(its score)."""

    first: int
    scores: tuple[Expr, ...]

    def draw(self, code: Builder, site: Draw) -> Expr:
        assert isinstance(site.law, Discrete)
        masses = [site.law.mass(constant(self.first + k), *site.args) for k in range(len(self.scores))]
        scores = [
            select((mass > 0) & ~isnan(score), clip(score, 1e3 * NEVER, -NEVER), 2e3 * NEVER)
            for mass, score in zip(masses, self.scores, strict=True)
        ]
        top = largest(scores)
        weights = [mass * exp(score - top) for mass, score in zip(masses, scores, strict=True)]
        chosen = choose(code.uniform(), weights)
        code.assign(site.target, self.first + chosen, f"{site.span.text}, reweighed")
        return log(total(weights)) - (pick(chosen, scores) - top)


@dataclass(frozen=True, eq=False)
class Cells:
    """Stretches of a continuous law, by their depth into either tail: at depth d, the tail holds exp(-d) / 2.

    `edges` are depths, negative in the lower tail. They run from -inf to inf, and one of them is 0.
    """

    edges: Array

    @property
    def inner(self) -> Array:
        return np.minimum(np.abs(self.edges[:-1]), np.abs(self.edges[1:]))

    @property
    def share(self) -> Array:
        """Of the mass beyond a cell's inner edge, the part in the cell."""
        return -np.expm1(-np.diff(self.edges))

    @property
    def side(self) -> Array:
        return np.where(self.edges[1:] > 0, 1.0, -1.0)

    @property
    def log_masses(self) -> Array:
        return LOG_HALF - self.inner + np.log(self.share)

    @property
    def medians(self) -> Array:
        return self.side * (self.inner - np.log1p(-0.5 * self.share))


def point_at_depth(law: Invertible, depth: Expr, args: tuple[Expr, ...]) -> Expr:
    """The point of a law at a signed depth, as in `Cells`."""
    beyond = LOG_HALF - abs(depth)
    rest = log_complement(beyond)
    return law.quantile(select(depth < 0, beyond, rest), select(depth < 0, rest, beyond), *args)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Draws a cell, or the count `first` + cell, with the chances in one row of a table.

    Within its cell a continuous draw follows its own law, so the ratio is exact however coarse the cells are.
    """

    log_chances: Array
    row: tuple[Expr, ...]
    cell: Expr  # is set to the cell drawn, for the moves after this one
    cells: Cells | None
    first: float = 0.0

    def draw(self, code: Builder, site: Draw) -> Expr:
        name, law, cell = site.target.data, site.law, self.cell
        below = Table(f"{name}_mass_below", mass_below(np.exp(self.log_chances)))
        code.assign(cell, code.search(below, self.row, code.uniform()))
        note = f"{site.span.text}, tilted by a table"
        if self.cells is None:
            assert isinstance(law, Discrete)
            code.assign(site.target, self.first + cell, note)
            log_chance = Table(f"{name}_log_chance", self.log_chances)[(*self.row, cell)]
            return law.log_mass(site.target, *site.args) - log_chance
        assert isinstance(law, Invertible)
        inner, share, side = (
            Table(f"{name}_cell_{part}", getattr(self.cells, part))[cell] for part in ("inner", "share", "side")
        )
        depth = side * (inner - log1p(-share * code.uniform()))
        code.assign(site.target, point_at_depth(law, depth, site.args), note)
        return Table(f"{name}_log_ratio", self.cells.log_masses - self.log_chances)[(*self.row, cell)]


class Plain:
    def draw(self, code: Builder, site: Draw) -> Expr:
        code.assign(site.target, site.law.sample(code, *site.args), site.span.text)
        return ZERO
