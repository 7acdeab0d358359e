"""Finds the state variables that take only a few values together: a finite latent chain."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from rarelang.analysis.structure.listing import joint_outcomes, reachable_states
from rarelang.ir.bounds import Bounds
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ZERO, Array, Expr, Table, variable
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.maths import total, unequal
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block, Carried
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

MOST_STATES = 48  # more gives larger chains an eigenfunction, at a cost that grows with the cube
_MOST_VARIED = 16  # members beyond this many are dropped at once. More finds odder chains, and searches longer
_MOST_OUTCOMES = 4096  # joint outcomes of a step. More finds chains behind more draws, and searches longer
# Entries of the table that numbers states. More admits more variables, and takes more memory.
_LARGEST_INDEX = 4_000_000


@entity
class Chain:
    """`states` has a row for each state, and a column for each variable. With no variable there is one state."""

    variables: tuple[Expr, ...]
    states: Array

    def __len__(self) -> int:
        return len(self.states)

    @lazy
    def _levels(self) -> list[Array]:
        return [np.unique(column) for column in self.states.T]

    @lazy
    def _numbering(self) -> Table:
        """States that were not listed get the number after the last."""
        numbers = np.full([len(levels) for levels in self._levels], float(len(self)))
        places = tuple(
            np.searchsorted(levels, column) for levels, column in zip(self._levels, self.states.T, strict=True)
        )
        numbers[places] = np.arange(len(self))
        return Table("state_number", numbers)

    def number_of(self, values: Sequence[Expr]) -> Expr:
        """The row of the state in which the variables have these values."""
        if len(self) == 1:
            return ZERO
        places = [_place(value, levels) for value, levels in zip(values, self._levels, strict=True)]
        is_in_order = len(places) == 1 and np.array_equal(self._levels[0], self.states[:, 0])
        return places[0] if is_in_order else self._numbering[tuple(places)]

    def tabulate(self, root: Expr) -> Array:
        """The value of `root` in each state."""
        return Function(self.variables, [root]).stacked(*self.states.T).reshape(-1) * np.ones(len(self))

    @property
    def is_indexable(self) -> bool:
        """Whether the table behind `number_of` is small enough."""
        return math.prod(len(levels) for levels in self._levels) <= _LARGEST_INDEX

    def describe(self, row: int) -> str:
        """A state as text, such as `a = 1, b = 0`."""
        return ", ".join(f"{var.data} = {value:g}" for var, value in zip(self.variables, self.states[row], strict=True))


def _place(value: Expr, levels: Array) -> Expr:
    if np.array_equal(levels, levels[0] + np.arange(len(levels))):
        return value - levels[0]
    return total(value > middle for middle in (levels[1:] + levels[:-1]) / 2)


def finite_sites(block: Block, bounds: Bounds, most: int = _MOST_OUTCOMES) -> dict[Expr, tuple[Draw, Array]]:
    """The sites with few outcomes, and those outcomes."""
    found = {}
    for site in block:
        if isinstance(site, Draw) and isinstance(site.law, Discrete):
            low, high = bounds(site.target)
            if high - low < most:
                found[site.target] = (site, np.arange(math.ceil(low), high + 1, dtype=float))
    return found


class _Successors:
    """Every value that `roots` may take, given those of `inputs`. It errs on the side of more."""

    def __init__(self, roots: Sequence[Expr], inputs: Sequence[Expr], sites: dict[Expr, tuple[Draw, Array]]) -> None:
        listed = {*inputs, *sites}
        # A comparison of anything else may go either way.
        open_tests = [n for n in postorder(roots) if n.op in COMPARISONS and not listed.issuperset(variables(n))]
        coins = {test: variable("coin") for test in open_tests}
        self.roots = list(map(Substitution({test: unequal(coin, 0) for test, coin in coins.items()}), roots))
        options = {var: sites[var][1] for var in sites} | dict.fromkeys(coins.values(), np.arange(2.0))
        self.unlisted = [not {*inputs, *options}.issuperset(variables(root)) for root in self.roots]
        self._options = {var: options[var] for var in variables(*self.roots) if var in options}
        self._inputs, self._sites = inputs, sites

    @property
    def size(self) -> int:
        return math.prod(len(values) for values in self._options.values())

    @lazy
    def _function(self) -> Function:
        known, tests = {*self._inputs, *self._options}, []
        for var in self._options:
            if var in self._sites:
                site = self._sites[var][0]
                excluded = site.guard & ~(site.law.mass(var, *site.args) > 0)  # type: ignore[attr-defined]
                tests += [excluded] if known.issuperset(variables(excluded)) else []
        return Function([*self._inputs, *self._options], [total(tests), *self.roots])

    def __call__(self, states: Array, step: int = 0) -> Array:
        outcomes = joint_outcomes(self._options.values()).T
        values = self._function.stacked(*states.T[:, :, None], *outcomes).reshape(-1, 1 + len(self.roots))
        return values[values[:, 0] == 0, 1:]


def find_chain(
    candidates: Collection[Carried], start: dict[Expr, tuple[Draw, Array]], step: dict[Expr, tuple[Draw, Array]]
) -> Chain:
    """The candidates that reach few states together. While they reach too many, the most varied is dropped."""
    members = list(candidates)
    while members:
        names = [each.var for each in members]
        first = _Successors([each.initial for each in members], [], start)
        following = _Successors([each.next for each in members], names, step)
        kept = [each for each, a, b in zip(members, first.unlisted, following.unlisted, strict=True) if not a and not b]
        if len(kept) < len(members):
            members = kept
            continue
        if max(first.size, following.size) > _MOST_OUTCOMES:
            break
        states, _ = reachable_states(first(np.zeros((1, 0))), following, MOST_STATES, MOST_STATES)
        chain = Chain(tuple(names), np.unique(states, axis=0))
        if 0 < len(states) <= MOST_STATES and chain.is_indexable:
            return chain
        varied = np.array([len(np.unique(column)) for column in states.T])
        dropped = np.argsort(-varied, kind="stable")[: max(np.count_nonzero(varied > 1) - _MOST_VARIED, 1)]
        members = [each for place, each in enumerate(members) if place not in dropped]
    return Chain((), np.zeros((1, 0)))
