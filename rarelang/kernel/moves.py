"""The ways to draw a site from another law than its own. Each gives the draw and log(dP/dQ) of that draw."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rarelang.ir.expr import INF, ZERO, Array, Expr, Table, constant, select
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
from rarelang.laws.alias import alias_table, bucket, either
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.laws.categorical import choose, mass_below
from rarelang.laws.normal import Normal
from rarelang.model.model import Draw
from rarelang.support.clustering import Classes
from rarelang.support.records import entity, record


class Move(Protocol):
    def draw(self, code: Builder, site: Draw) -> Expr:
        """Sets `site.target`, and returns the log likelihood ratio."""

    def weigh(self, code: Builder, site: Draw) -> Expr:
        """The log likelihood ratio that it would give to `site.target`, which is set already."""


@record
class Tilt:
    """The law times exp(θx). A θ outside the domain counts as 0, so that every policy is valid."""

    theta: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        assert isinstance(site.law, ExponentialFamily)
        drawn = site.law.sample_tilted(code, self._usable(code, site), *site.args)
        code.assign(site.target, drawn, f"{site.span.text}, tilted")
        return self.weigh(code, site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        assert isinstance(site.law, ExponentialFamily)
        theta = self._usable(code, site)
        return site.law.cumulant(theta, *site.args) - theta * site.target

    def _usable(self, code: Builder, site: Draw) -> Expr:
        assert isinstance(site.law, ExponentialFamily)
        usable = site.law.in_domain(self.theta, *site.args) & is_finite(self.theta)
        return code.call(f"theta_{site.target.data}", select(usable, self.theta, 0))


@record
class SquareTilt:
    """A normal law times exp(θx + ηx²)."""

    theta: Expr
    eta: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        law, theta, eta = self._usable(site)
        drawn = law.sample(code, *law.square_tilted(theta, eta, *site.args))
        code.assign(site.target, drawn, f"{site.span.text}, tilted")
        return self.weigh(code, site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        law, theta, eta = self._usable(site)
        return law.square_cumulant(theta, eta, *site.args) - (theta + eta * site.target) * site.target

    def _usable(self, site: Draw) -> tuple[Normal, Expr, Expr]:
        assert isinstance(site.law, Normal)
        usable = (site.law.shrinkage(self.eta, site.args[1]) > 0) & is_finite(self.theta) & is_finite(self.eta)
        return site.law, select(usable, self.theta, 0), select(usable, self.eta, 0)


@record
class Reweigh:
    """A law on `first`, `first` + 1, ..., with the chance of each outcome times exp(its score)."""

    first: int
    scores: tuple[Expr, ...]

    def draw(self, code: Builder, site: Draw) -> Expr:
        weights, log_ratio = self._weights(site)
        chosen = choose(code.uniform(), weights)
        code.assign(site.target, self.first + chosen, f"{site.span.text}, reweighed")
        return log_ratio(chosen)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return self._weights(site)[1](site.target - self.first)

    def _weights(self, site: Draw) -> tuple[list[Expr], Callable[[Expr], Expr]]:
        assert isinstance(site.law, Discrete)
        masses = [site.law.mass(constant(self.first + k), *site.args) for k in range(len(self.scores))]
        scores = [
            select((mass > 0) & ~isnan(score), clip(score, 1e3 * NEVER, -NEVER), 2e3 * NEVER)
            for mass, score in zip(masses, self.scores, strict=True)
        ]
        top = largest(scores)
        weights = [mass * exp(score - top) for mass, score in zip(masses, scores, strict=True)]
        return weights, lambda chosen: log(total(weights)) - (pick(chosen, scores) - top)


@entity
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


@entity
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
            return self._log_ratio(site)
        assert isinstance(law, Invertible)
        inner, share, side = (
            Table(f"{name}_cell_{part}", getattr(self.cells, part))[cell] for part in ("inner", "share", "side")
        )
        depth = side * (inner - log1p(-share * code.uniform()))
        code.assign(site.target, point_at_depth(law, depth, site.args), note)
        return self._log_ratio(site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        law, x = site.law, site.target
        if self.cells is None:
            code.assign(self.cell, x - self.first)
            return select((self.cell >= 0) & (self.cell < self.log_chances.shape[-1]), self._log_ratio(site), INF)
        assert isinstance(law, Invertible)
        below, above = law.log_cdf(x, *site.args), law.log_tail(x, *site.args)
        depth = code.let("depth", select(below < above, below - LOG_HALF, LOG_HALF - above))
        code.assign(self.cell, code.search(Table("edges", self.cells.edges[:-1]), (), depth))
        return self._log_ratio(site)

    def _log_ratio(self, site: Draw) -> Expr:
        name, entry = site.target.data, (*self.row, self.cell)
        if self.cells is not None:
            return Table(f"{name}_log_ratio", self.cells.log_masses - self.log_chances)[entry]
        assert isinstance(site.law, Discrete)
        return site.law.log_mass(site.target, *site.args) - Table(f"{name}_log_chance", self.log_chances)[entry]


@entity
class ByClass:
    """For the rows of a long table: draws a class of like rows as `Tabulated` does, and then a row by its own mass."""

    log_chances: Array
    row: tuple[Expr, ...]
    cell: Expr
    classes: Classes
    masses: Array

    def draw(self, code: Builder, site: Draw) -> Expr:
        name, members, counts = site.target.data, np.argsort(self.classes.labels), np.bincount(self.classes.labels)
        below = Table(f"{name}_mass_below", mass_below(np.exp(self.log_chances)))
        code.assign(self.cell, code.search(below, self.row, code.uniform()))
        starts = np.cumsum(counts) - counts
        tables = [(own, *alias_table(self.masses[own])) for own in np.split(members, starts[1:])]
        kept, others = np.concatenate([[chance, own[other]] for own, chance, other in tables], axis=1)
        place = Table("class_start", 1.0 * starts)[self.cell] + bucket(
            code, Table("class_size", 1.0 * counts)[self.cell]
        )
        columns = {"kept": kept, "member": 1.0 * members, "alias": others}
        drawn = either(code, *(Table(f"{name}_{part}", values)[place] for part, values in columns.items()))
        code.assign(site.target, drawn, f"{site.span.text}, tilted by classes of rows")
        return self._log_ratio(site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        code.assign(self.cell, Table("class_of", 1.0 * self.classes.labels)[site.target])
        return self._log_ratio(site)

    def _log_ratio(self, site: Draw) -> Expr:
        with np.errstate(all="ignore"):
            log_ratios = np.log(self.classes.masses) - self.log_chances
        return Table(f"{site.target.data}_log_ratio", log_ratios)[(*self.row, self.cell)]


class Weighable(NamedTuple):
    """A move that is put together from its two functions."""

    draw: Callable[[Builder, Draw], Expr]
    weigh: Callable[[Builder, Draw], Expr]


class Plain:
    def draw(self, code: Builder, site: Draw) -> Expr:
        code.assign(site.target, site.law.sample(code, *site.args), site.span.text)
        return ZERO

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return ZERO
