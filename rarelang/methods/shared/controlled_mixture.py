"""A policy from several sets of controls for the same families: each path follows one, and is weighed by them all."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rarelang.ir.expr import TRUE, ZERO, Array, Expr, constant, select, variable
from rarelang.ir.maths import pick, total
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.decision import Decider
from rarelang.kernel.policy import Policy
from rarelang.kernel.proposal_families import ControlledMove, ProposalFamily
from rarelang.methods.shared import mixture_weights
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem

ControlsOf = Callable[[Expr], Sequence[Expr]]
"""A family's controls, as expressions of the component."""


class ControlledMixture:
    """`tabled` families are those of time 0 whose controls are mere table entries, so that a loop can run over them."""

    def __init__(
        self,
        problem: Problem,
        event: Expr,
        count: int,
        families: Mapping[ProposalFamily, ControlsOf],
        tabled: Sequence[ProposalFamily] = (),
        log_floor: float | None = None,
    ) -> None:
        self._problem, self._event, self._count, self._families = problem, event, count, families
        self._log_floor = None if log_floor is None else constant(log_floor, "roulette_floor")
        self._in_step = {
            var
            for statement in problem.dynamics(event).step
            for inner in (statement, *statement.body)
            for var in inner.writes()
        }
        self._sums = {family: [variable("statistic") for _ in range(family.size)] for family in tabled if count > 1}
        self._ratios = (
            [variable(f"log_ratio_{k}") for k in range(count)] if count > 1 and len(tabled) < len(families) else []
        )

    def _controls(self, family: ProposalFamily, k: Expr) -> list[Expr]:
        problem, is_on = self._problem, TRUE
        if family.site.target in self._in_step and not problem.asks_only_probability:  # the path may outlast the event
            is_on = ~Decider(problem.model.observers, problem.model.clock - 1)(self._event).decided
        return [select(is_on, control, 0) for control in self._families[family](k)]

    def log_ratio(self, k: Expr) -> Expr:
        """log dQ_k/dP at the end of a path."""
        early = total(family.log_ratio(self._families[family](k), sums) for family, sums in self._sums.items())
        return early + (pick(k, self._ratios) if self._ratios else ZERO)

    def policy(self, weights: Array) -> Policy:
        """Follows component k with the chance `weights[k]`, and weighs the path by the whole mixture."""
        opening, closing = Builder(), Builder()
        k = mixture_weights.pick_component(opening, weights) if self._count > 1 else ZERO
        share = mixture_weights.mixture_share(closing, self.log_ratio, k, weights) if self._count > 1 else ZERO
        moves = {}
        for family in self._families:
            rivals = (
                []
                if family in self._sums
                else [(slot, self._controls(family, constant(j))) for j, slot in enumerate(self._ratios)]
            )
            moves[family.site.target] = ControlledMove(
                family, self._controls(family, k), rivals, self._sums.get(family, ())
            )
        ledger = dict.fromkeys([*self._ratios, *(slot for sums in self._sums.values() for slot in sums)], ZERO)
        memory = tuple(Carried(slot, slot, slot) for slot in ledger)
        return Policy(
            moves,
            opening.block,
            closing=closing.block,
            memory=memory,
            ledger=ledger,
            log_share=share,
            log_floor=self._log_floor,
        )

    def fitted(self, weights: Array, steps_per_path: float, pilots: Pilots) -> Array:
        """The chances of the components, moved from `weights` towards a pilot's least variance."""
        if self._count == 1:
            return weights
        problem, pilot = self._problem, replace(self.policy(weights), extras=mixture_weights.end_values(self.log_ratio))
        count = int(np.clip(min(60 * self._count, 2e6 / max(steps_per_path, 1)), 2048, 8192))
        paths = pilots.paths(
            problem.kernel(pilot, self._event), count, 100 * steps_per_path + problem.latest_time + 1e3, steps_per_path
        )
        return mixture_weights.fitted_weights(paths, self.log_ratio, weights)
