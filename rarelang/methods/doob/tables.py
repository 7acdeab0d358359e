"""From the Doob transform's chances at each node to the moves of each site."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.analysis.cumulants.elimination import FEW_OUTCOMES
from rarelang.analysis.structure.discretisation import Outcomes, SummationRule, tilted_mean
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr, Table, variable
from rarelang.ir.maths import NEVER
from rarelang.kernel.moves import Move, Reweigh, Tabulated, Tilt
from rarelang.laws.base import ExponentialFamily

_DEFENCE = 0.004  # the plain law's share of an approximate table. More bounds a step's weight, and wastes more draws
_STEEPEST_DROP = 0.135  # the least ratio from cell to cell. More guards a barrier inside a cell, and wastes more draws


class SiteTables:
    """For one site: a slice for each span of time, over the nodes and the outcomes of the small draws before it."""

    def __init__(
        self, rules: Sequence[SummationRule], place: int, *, is_exact: bool, on_lattice: bool, prefers_tilt: bool
    ) -> None:
        self.rule, self._place, self._is_exact = rules[place], place, is_exact
        self.cell = variable(f"{self.rule.site.target.data}_cell")
        self.earlier = [
            i for i, rule in enumerate(rules[:place]) if on_lattice or (rule.is_listed and rule.size <= FEW_OUTCOMES)
        ]
        is_small = self.rule.is_listed and self.rule.size <= FEW_OUTCOMES
        has_fixed_law = self.rule.cells is not None or all(arg.known for arg in self.rule.site.args)
        is_tiltable = isinstance(self.rule.site.law, ExponentialFamily)
        is_tabled = on_lattice or (
            has_fixed_law
            and (self.rule.cells is not None or self.rule.is_listed)
            and not (prefers_tilt and is_tiltable)
        )
        self.kind = "scores" if is_small else "table" if is_tabled else "tilt" if is_tiltable else "plain"
        self.slices: list[Array] = []
        self._plain: tuple[Outcomes, Array] | None = None

    def entries_per_node(self, rules: Sequence[SummationRule]) -> int:
        """The size of one slice at one node."""
        return int(np.prod([rules[i].size for i in self.earlier])) * (1 if self.kind == "tilt" else self.rule.size)

    def _marginal(self, chances: Array) -> Array:
        kept = sorted({0, self._place + 1, *(i + 1 for i in self.earlier)})
        sums = np.einsum(chances, range(chances.ndim), kept)
        return sums / np.maximum(sums.sum(axis=-1, keepdims=True), 1e-305)

    def add(self, outcomes: Outcomes, chances: Array) -> None:
        """Appends a slice, from the `chances` of each outcome under the transform."""
        if self.kind == "plain":
            return
        if self._plain is None or self._plain[0] is not outcomes:
            self._plain = (outcomes, self._marginal(np.exp(outcomes.log_mass)))
        steered, plain = self._marginal(chances.reshape(outcomes.shape)), self._plain[1]
        if self.kind == "tilt":
            self.slices.append(self._matching_tilt(outcomes, steered, plain))
            return
        ratios = np.where(plain > 0, steered / plain, 0)
        if not self._is_exact:
            if self.rule.cells is not None:
                near = ratios * _STEEPEST_DROP
                ratios[..., 1:] = np.maximum(ratios[..., 1:], near[..., :-1])
                ratios[..., :-1] = np.maximum(ratios[..., :-1], near[..., 1:])
            ratios += _DEFENCE
        if self.kind == "table":
            ratios *= np.exp(self.rule.cells.log_masses) if self.rule.cells is not None else plain
            ratios /= np.maximum(ratios.sum(axis=-1, keepdims=True), 1e-305)
        self.slices.append(np.maximum(np.log(ratios), NEVER))

    def _matching_tilt(self, outcomes: Outcomes, steered: Array, plain: Array) -> Array:
        """The tilt with the same mean, which is the nearest in cross-entropy."""
        kept = {0, self._place + 1, *(i + 1 for i in self.earlier)}

        def reduced(values: Array) -> Array:  # other draws are taken at their middle
            return values[tuple(slice(None) if axis in kept else size // 2 for axis, size in enumerate(values.shape))]

        values = {var: reduced(column) for var, column in outcomes.values.items()}
        x, theta = values.pop(self.rule.site.target), variable("theta")
        moments = Function([theta, *values], list(tilted_mean(self.rule.site, theta)))
        given = [column[..., 0] for column in values.values()]
        tilt = np.full(steered.shape[:-1], 1e-9)
        mean, variance = moments(tilt, *given)
        wanted = mean + np.nan_to_num(((steered - plain) * x).sum(axis=-1))
        step = np.zeros_like(tilt)
        for _ in range(30):
            is_sound = (
                np.isfinite(mean)
                & (variance > 0)
                & np.asarray(self._in_domain(theta, values)(tilt, *given)[0], dtype=bool)
            )
            error = np.nan_to_num((wanted - mean) / variance)
            # Newton's method, damped where the law is far from normal, and halved where it left the domain.
            step = np.where(
                is_sound,
                np.clip(error, -6 / np.sqrt(variance), 6 / np.sqrt(variance)).clip(*self._longest_step),
                -np.abs(step) / 2 * np.sign(tilt),
            )
            tilt = tilt + np.nan_to_num(step)
            mean, variance = moments(tilt, *given)
            if not np.any(np.abs(step) * np.sqrt(np.nan_to_num(variance, nan=1.0)) > 0.02):
                break
        return np.nan_to_num(tilt)

    @property
    def _longest_step(self) -> tuple[float, float]:
        return (-1.0, 1.0) if self.rule.cells is None else (-np.inf, np.inf)

    def _in_domain(self, theta: Expr, values: dict[Expr, Array]) -> Function:
        site = self.rule.site
        assert isinstance(site.law, ExponentialFamily)
        return Function([theta, *values], [site.law.in_domain(theta, *site.args)])

    def move(self, row: Expr, node: Expr, tables: Sequence[SiteTables]) -> Move | None:
        """The move that reads slice `row` at `node`, or None for a plain draw. `tables` are those of the block."""
        if self.kind == "plain":
            return None
        rule, name = self.rule, self.rule.site.target.data
        earlier = [
            tables[i].cell if tables[i].kind == "table" else tables[i].rule.site.target - (tables[i].rule.first or 0)
            for i in self.earlier
        ]
        keys, values = (row, node, *earlier), np.stack(self.slices)
        if self.kind == "tilt":
            return Tilt(Table(f"theta_{name}", values)[keys])
        if self.kind == "scores":
            table = Table(f"score_{name}", values)
            return Reweigh(int(rule.first or 0), tuple(table[(*keys, k)] for k in range(rule.size)))
        return Tabulated(values, keys, self.cell, rule.cells, rule.first or 0.0)
