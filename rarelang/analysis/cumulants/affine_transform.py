"""How one step transforms a function of the form exp(a·x) r(state), where x is the continuous state.

    E[exp(a·x') r(state') | x, state] = exp(B(a)·x) Σ M(a)[state, state'] r(state')

For independent increments B(a) = a and M is exp(ψ(a)). With a finite chain, M is the tilted kernel. With affine
state, a ← B(a) is the Riccati recursion (Fuh, Jia and Kou, Corollary 1).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.analysis.cumulants.elimination import DIVERGED, FEW_OUTCOMES, Eliminator, not_affine
from rarelang.analysis.cumulants.polynomials import polynomial_form
from rarelang.analysis.cumulants.quadrature import Quadrature
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.tabulation import Axis
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ONE, TRUE, ZERO, Array, Expr, Table, select, variable
from rarelang.ir.graph import dependents, postorder, reads, variables
from rarelang.ir.linear import Form, linear_form
from rarelang.ir.maths import NEVER, dot, equal, total
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw
from rarelang.support import budget
from rarelang.support.lazy import lazy

_CELLS_PER_CALL = 400_000  # entries of kernels in one evaluation. More saves calls, and takes more memory
_PASSES = 30  # not tuned: over each entry of a kernel, by its powers and roots, for the budget
_COSTLY = 2000  # operations, from which a batch is searched for repeats. Less spares more kernels, and sorts more


def chain_axes(dynamics: Dynamics) -> list[Axis]:
    """The axis that runs over the states of the finite chain, if there is one."""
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
    """`extras` are values of time 0 that an event reads besides the state. They are tilted with the initial state.

    With a `horizon`, the step may read draws of time 0 in any way. Its cumulant over that many steps is then
    `given_start`, a function of those draws that is integrated along with them.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        extras: Sequence[Expr],
        *,
        confines: bool = False,
        horizon: float | None = None,
        is_hurried: bool = False,
    ) -> None:
        self.dynamics, self.chain, self.extras = dynamics, dynamics.chain, list(extras)
        self.confines, self.horizon = confines, horizon
        self.slopes = [variable(f"a_{each.var.data}") for each in dynamics.continuous]
        self.extra_slopes = [variable(f"a_{position}") for position in range(len(extras))]
        self.arrival = variable("next state")

        def arrives(values: Sequence[Expr]) -> Expr:
            return select(equal(self.chain.number_of(values), self.arrival), 0, NEVER) if len(self.chain) > 1 else ZERO

        bounds = dynamics.supports.in_step()
        parameters = set(dynamics.parameters if horizon is not None else ())
        state = {each.var for each in dynamics.continuous} - parameters
        step = Eliminator(dynamics.step, bounds, chain_axes(dynamics), confines, self._drawn_states(), state)
        moving = [
            ZERO if each.var in parameters else a for a, each in zip(self.slopes, dynamics.continuous, strict=True)
        ]
        after = step(potential_after_step(dynamics, moving) + arrives([each.next for each in dynamics.finite]))
        factors = self._affine_parts(after, state)
        self.riccati = [
            slope if each.var in parameters else factors.get(each.var, ZERO)
            for slope, each in zip(self.slopes, dynamics.continuous, strict=True)
        ]
        self.is_additive = all(new is old for new, old in zip(self.riccati, self.slopes, strict=True))
        self.step_cumulant = self.log_kernel = factors.get(ONE, ZERO)
        self.given_start = ZERO
        if horizon is not None:
            if not (self.is_additive and dynamics.is_homogeneous and len(self.chain) == 1):
                names = ", ".join(var.data for var in dynamics.parameters)
                raise NotApplicable(f"the step is not affine in {names}, and its increments are not independent")
            self.given_start, self.log_kernel = horizon * self.step_cumulant, ZERO

        start = Eliminator(dynamics.start, dynamics.supports.start, confines=confines, is_hurried=is_hurried)
        exponent = dot(self.slopes, [each.initial for each in dynamics.continuous]) + dot(self.extra_slopes, extras)
        self.log_start = start(exponent + self.given_start + arrives([each.initial for each in dynamics.finite]))
        self.recipes = start.recipes | step.recipes
        self._kernel_cost, self.start_cost = _cost(self.log_kernel), _cost(self.log_start)

    def _drawn_states(self) -> dict[Expr, Expr]:
        """In a large chain, a draw that is itself the next state need not be summed over: the arrival fixes it."""
        sites = [site for site in self.dynamics.step if isinstance(site, Draw) and isinstance(site.law, Discrete)]
        drawn = {site.target for site in sites if site.guard is TRUE and len(self.chain) > FEW_OUTCOMES}
        columns = dict(zip(self.chain.variables, self.chain.states.T, strict=True))
        states = [each for each in self.dynamics.finite if each.next in drawn]
        return {each.next: Table(each.var.data, columns[each.var])[self.arrival] for each in states}

    def _affine_parts(self, after: Expr, state: set[Expr]) -> Form:
        form = polynomial_form(after, dependents([after], state).__contains__, 1)
        for term, factor in form.items():
            names = ", ".join(var.data for var in variables(term) if var in state)
            if term is not ONE and term not in state:
                raise not_affine([var for var in variables(term) if var in state])
            if term is not ONE and reads(factor, {self.arrival, *self.chain.variables}):
                raise NotApplicable(
                    f"the coefficient of {names} switches with a regime, so no eigenfunction has a closed form"
                )
        return form

    @property
    def is_by_quadrature(self) -> bool:
        """Whether some draw is integrated numerically, so that the cumulant is approximate."""
        return any(isinstance(recipe, Quadrature) and not recipe.is_exact for recipe in self.recipes.values())

    @lazy
    def _functions(self) -> tuple[Function, Function, Function]:
        clock = self.dynamics.model.clock
        return (
            Function([clock, *self.slopes], self.riccati),
            Function([clock, self.arrival, *self.chain.variables, *self.slopes], [self.log_kernel]),
            Function([self.arrival, *self.slopes, *self.extra_slopes], [self.log_start]),
        )

    def next_slopes(self, slopes: Array, time: Array | float = 1.0) -> Array:
        """B(a), for `slopes` of shape (n, variables)."""
        if self.is_additive:
            return slopes
        return self._functions[0].stacked(time, *slopes.T)

    def kernel(self, slopes: Array, time: Array | float = 1.0) -> Array:
        """log M(a), of shape (n, states, states). It is inf where the cumulant does not exist."""
        times = np.broadcast_to(time, len(slopes))
        if self.dynamics.is_homogeneous and len(self.chain) ** 2 * self._kernel_cost > _COSTLY and len(slopes) > 1:
            distinct, places = np.unique(slopes, axis=0, return_inverse=True)
            return self._kernel(distinct, times[: len(distinct)])[places.ravel()]
        return self._kernel(slopes, times)

    def _kernel(self, slopes: Array, times: Array) -> Array:
        size = len(self.chain)
        budget.reserve(8 * len(slopes) * size**2)
        budget.spend(_PASSES * budget.ARRAY_CELL * len(slopes) * size**2)
        result = np.empty((len(slopes), size, size))
        batch = max(_CELLS_PER_CALL // size**2, 1)
        for first in range(0, len(slopes), batch):
            rows = slice(first, first + batch)
            inputs = (times[rows, None, None], np.arange(size, dtype=float), *self.chain.states.T[:, :, None])
            result[rows] = self._functions[1](*inputs, *slopes[rows].T[:, :, None, None])[0]
        return self._tidy(result)

    def start(self, slopes: Array, extra_slopes: Array) -> Array:
        """log E[exp(a·x + a'·extras); the chain starts in each state], of shape (n, states)."""
        states = np.arange(len(self.chain), dtype=float)
        value = self._functions[2](states, *slopes.T[:, :, None], *extra_slopes.T[:, :, None])[0]
        return self._tidy(value + np.zeros((len(slopes), len(states))))

    def _tidy(self, logs: Array) -> Array:
        exists = logs < (DIVERGED / 2 if self.confines else np.inf)
        return np.where(exists, np.where(logs < NEVER / 2, NEVER, logs), np.inf)


def _cost(root: Expr) -> float:
    """The operations in one evaluation, roughly. Most of an integrand is the same for a whole batch."""
    nodes = postorder([root], lambda node: node.known or node.op == "integral")
    return min(len(nodes), 20) + sum(node.data[1] * _cost(node.args[0]) for node in nodes if node.op == "integral")
