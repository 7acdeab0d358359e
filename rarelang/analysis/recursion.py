"""How one step transforms a function of the form exp(a·x) r(state), where x is the continuous state.

    E[exp(a·x') r(state') | x, state] = exp(B(a)·x) Σ M(a)[state, state'] r(state')

For independent increments B(a) = a and M is exp(ψ(a)). With a finite chain, M is the tilted kernel. With affine
state, a ← B(a) is the Riccati recursion (Fuh, Jia and Kou, Corollary 1).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rarelang.analysis.algebra import polynomial_form
from rarelang.analysis.domains import Axis
from rarelang.analysis.dynamics import Dynamics
from rarelang.analysis.elimination import Eliminator
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ONE, ZERO, Array, Expr, select, variable
from rarelang.ir.graph import dependents, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import NEVER, dot, equal, total

_CELLS_PER_CALL = 400_000


def chain_axes(dynamics: Dynamics) -> list[Axis]:
    chain = dynamics.chain
    values = dict(zip(chain.variables, chain.states.T, strict=True))
    return [Axis(chain.number_of(chain.variables), values)] if values else []


def potential_after_step(dynamics: Dynamics, slopes: Sequence[Expr]) -> Expr:
    """slopes·x', with the old state set apart from the branches that the step took."""
    continuous = {each.var for each in dynamics.continuous}
    terms = []
    for slope, each in zip(slopes, dynamics.continuous, strict=True):
        form = linear_form(each.next, dependents([each.next], continuous).__contains__)
        is_linear = set(form) <= {ONE, *continuous}
        terms.append(slope * (dot(form, form.values()) if is_linear else each.next))
    return total(terms)


class Recursion:
    """`extras` are values of time 0 that an event reads besides the state. They are tilted with the initial state."""

    def __init__(self, dynamics: Dynamics, extras: Sequence[Expr], *, textbook: bool = False) -> None:
        self.dynamics, self.chain, self.extras = dynamics, dynamics.chain, list(extras)
        self.slopes = [variable(f"a_{each.var.data}") for each in dynamics.continuous]
        self.extra_slopes = [variable(f"a_{position}") for position in range(len(extras))]
        self.arrival = variable("next state")

        def arrives(values: Sequence[Expr]) -> Expr:
            return select(equal(self.chain.number_of(values), self.arrival), 0, NEVER) if len(self.chain) > 1 else ZERO

        step = Eliminator(dynamics.step, dynamics.supports.in_step(), chain_axes(dynamics), textbook)
        after = step(potential_after_step(dynamics, self.slopes) + arrives([each.next for each in dynamics.finite]))
        self.riccati, self.log_kernel = self._affine_parts(after)
        self.is_additive = all(new is old for new, old in zip(self.riccati, self.slopes, strict=True))

        start = Eliminator(dynamics.start, dynamics.supports.start, (), textbook)
        exponent = dot(self.slopes, [each.initial for each in dynamics.continuous]) + dot(self.extra_slopes, extras)
        self.log_start = start(exponent + arrives([each.initial for each in dynamics.finite]))
        self.recipes = start.recipes | step.recipes

    def _affine_parts(self, after: Expr) -> tuple[list[Expr], Expr]:
        continuous = [each.var for each in self.dynamics.continuous]
        form = polynomial_form(after, dependents([after], set(continuous)).__contains__, 1)
        for term, factor in form.items():
            names = ", ".join(var.data for var in variables(term) if var in set(continuous))
            if term is not ONE and term not in set(continuous):
                raise NotApplicable(f"the step is not affine in {names}, so its cumulant has no closed form")
            if term is not ONE and reads(factor, {self.arrival, *self.chain.variables}):
                raise NotApplicable(
                    f"the coefficient of {names} switches with a regime, so no eigenfunction has a closed form"
                )
        return [form.get(var, ZERO) for var in continuous], form.get(ONE, ZERO)

    @cached_property
    def _functions(self) -> tuple[Function, Function, Function]:
        clock = self.dynamics.model.clock
        return (
            Function([clock, *self.slopes], self.riccati),
            Function([clock, self.arrival, *self.chain.variables, *self.slopes], [self.log_kernel]),
            Function([self.arrival, *self.slopes, *self.extra_slopes], [self.log_start]),
        )

    def next_slopes(self, slopes: Array, time: Array | float = 1.0) -> Array:
        """B(a), for `slopes` of shape (n, variables)."""
        return slopes if self.is_additive else self._functions[0].stacked(time, *slopes.T)

    def kernel(self, slopes: Array, time: Array | float = 1.0) -> Array:
        """log M(a), of shape (n, states, states). It is inf where the cumulant does not exist."""
        size, times = len(self.chain), np.broadcast_to(time, len(slopes))
        result = np.empty((len(slopes), size, size))
        batch = max(_CELLS_PER_CALL // size**2, 1)
        for first in range(0, len(slopes), batch):
            rows = slice(first, first + batch)
            inputs = (times[rows, None, None], np.arange(size, dtype=float), *self.chain.states.T[:, :, None])
            result[rows] = self._functions[1](*inputs, *slopes[rows].T[:, :, None, None])[0]
        return _tidy(result)

    def start(self, slopes: Array, extra_slopes: Array) -> Array:
        """log E[exp(a·x + a'·extras); the chain starts in each state], of shape (n, states)."""
        states = np.arange(len(self.chain), dtype=float)
        value = self._functions[2](states, *slopes.T[:, :, None], *extra_slopes.T[:, :, None])[0]
        return _tidy(value + np.zeros((len(slopes), len(states))))


def _tidy(logs: Array) -> Array:
    return np.where(np.isnan(logs), np.inf, np.where(logs < NEVER / 2, NEVER, logs))
