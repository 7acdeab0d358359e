"""The values of a model of normal draws, as rows of coefficients on standard shocks, with a constant in column 0."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, TRUE, ZERO, Array, Expr
from rarelang.ir.graph import dependents, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.statements import Block, Statement, flatten
from rarelang.laws.normal import Normal
from rarelang.model.model import Draw, Fetch, Plate
from rarelang.support import budget

MOST_ENTRIES = 1e7  # of one matrix. More serves more shocks, and takes more memory

Grid = Mapping[Expr, Array]
"""The indices of the loops that a value stands in. The first runs down the rows, and a second is summed over."""


class Shock(NamedTuple):
    site: Draw
    position: Expr  # among all of them, in the order in which a path draws them


class _Source(NamedTuple):
    rows: Array
    position: Expr  # of the variable's own among them


class Affine:
    def __init__(self, block: Block) -> None:
        self.shocks, self.size = list[Shock](), 0
        for statement in block:
            self._number(statement)
        self._random = {var for each in flatten(block) for var in each.writes()}
        self._random -= {each.index for each in flatten(block) if isinstance(each, Plate)}
        self._sources: dict[Expr, _Source] = {}
        self._width = 1 + self.size + sum(len(each.carried) for each in block if isinstance(each, Plate))
        for statement in block:
            self._note(statement, {})

    def _number(self, statement: Statement) -> None:
        is_plate = isinstance(statement, Plate)
        sites = [each for each in (statement.body if is_plate else [statement]) if isinstance(each, Draw)]
        if sum(isinstance(each, Draw) for each in flatten([statement])) > len(sites):
            raise NotApplicable("some of its draws are nested in others")
        for place, site in enumerate(sites):
            if not isinstance(site.law, Normal) or site.guard is not TRUE:
                raise NotApplicable(f"{site.target.data} is not a plain normal draw")
            turn = statement.index * len(sites) if isinstance(statement, Plate) else ZERO
            self.shocks.append(Shock(site, turn + (self.size + place)))
        self.size += len(sites) * (statement.size if isinstance(statement, Plate) else 1)

    def grid_of(self, plate: Plate) -> Grid:
        return {plate.index: np.arange(plate.size, dtype=float)[:, None]}

    def rows(self, value: Expr, grid: Grid, weight: Array | float = 1.0) -> Array:
        """A row for each turn of the grid's first loop."""
        shape = np.broadcast_shapes((1, 1), *(each.shape for each in grid.values()))
        if shape[0] * max(self._width, shape[1]) > MOST_ENTRIES:
            raise NotApplicable("there are too many half-spaces and shocks for a table of them")
        form, found = (
            linear_form(value, dependents([value], self._random).__contains__),
            np.zeros((shape[0], self._width)),
        )
        for term, factor in form.items():
            factors = np.broadcast_to(np.where(weight, evaluate(factor, grid), 0.0), shape)
            if term is ONE:
                found[:, 0] += factors.sum(axis=1)
                continue
            if term not in self._sources or not set(grid).issuperset(variables(self._sources[term].position)):
                raise NotApplicable("the event is not linear in its draws")
            rows, position = self._sources[term]
            places = np.broadcast_to(np.clip(evaluate(position, grid), 0, len(rows) - 1).astype(np.intp), shape)
            budget.spend(budget.ARRAY_CELL * found.size + found.size * len(rows) * (shape[1] > 1) / 4)
            if shape[1] == 1:
                found += factors * rows[places[:, 0]]
            else:
                cells = (np.arange(shape[0])[:, None] * len(rows) + places).ravel()
                found += np.bincount(cells, factors.ravel(), shape[0] * len(rows)).reshape(shape[0], -1) @ rows
        return found

    def _note(self, statement: Statement, grid: Grid) -> None:
        """What is not linear gets no source, and is refused only if it is read."""
        own = next(iter(grid), ZERO)
        if isinstance(statement, Fetch) and statement.array in self._sources:
            self._sources[statement.target] = _Source(self._sources[statement.array].rows, statement.position)
        elif isinstance(statement, Draw):
            (mean, sd), position = statement.args, next(each.position for each in self.shocks if each.site is statement)
            if not set(grid).issuperset(variables(sd)):
                raise NotApplicable(f"the spread of {statement.target.data} is itself drawn")
            rows = self.rows(mean, grid)
            rows[np.arange(len(rows)), 1 + evaluate(position, grid).ravel().astype(np.intp)] = evaluate(
                sd, grid
            ).ravel()
            self._sources[statement.target] = _Source(rows, own)
        elif isinstance(statement, Plate) and not grid:
            self._note_plate(statement)
        elif isinstance(statement, Plate) and len(grid) == 1 and not statement.carried:
            inner = {**grid, statement.index: np.arange(statement.size, dtype=float)[None]}
            for each in statement.body:
                self._note(each, inner)
            for target, _, item in (each for each in statement.outputs if each.fold == "sum"):
                self._sources[target] = _Source(
                    self.rows(item, inner, evaluate(statement.index < statement.control, inner)), own
                )

    def _note_plate(self, plate: Plate) -> None:
        grid, first = self.grid_of(plate), self._width - len(plate.carried)
        for place, each in enumerate(plate.carried):  # a column of its own, until the recursion is solved
            self._sources[each.var] = _Source(np.eye(1, self._width, first + place), ZERO)
        for statement in plate.body:
            self._note(statement, grid)
        if plate.carried:
            steps = np.stack([self.rows(each.next, grid) for each in plate.carried], axis=1)
            state, history = np.vstack([self.rows(each.initial, {}) for each in plate.carried]), np.empty_like(steps)
            for turn, step in enumerate(steps):
                history[turn], state = state, step + step[:, first:] @ state
                state[:, first:] = 0
            self._sources |= {each.var: _Source(history[:, k], plate.index) for k, each in enumerate(plate.carried)}
            for statement in plate.body:
                self._note(statement, grid)
        for target, fold, item in plate.outputs:
            with contextlib.suppress(NotApplicable):
                if fold in ("keep", "sum", "final"):
                    rows = self.rows(item, grid)
                    self._sources[target] = _Source(
                        {"keep": rows, "final": rows[-1:]}.get(fold, rows.sum(axis=0, keepdims=True)), ZERO
                    )
