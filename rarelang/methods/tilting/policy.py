"""The policies that sample the exponential tilts aimed at some dominating points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.affine_transform import chain_axes, potential_after_step
from rarelang.analysis.cumulants.path_cumulant import Potential
from rarelang.analysis.cumulants.tilted_moves import moves_for
from rarelang.analysis.large_deviations.dominating_points import Points
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.analysis.structure.tabulation import Axis
from rarelang.ir.expr import TRUE, ZERO, Array, Expr, Table, constant, select, variable
from rarelang.ir.graph import Substitution
from rarelang.ir.maths import NEVER, clip, dot, total
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.decision import Decider
from rarelang.kernel.moves import Move
from rarelang.kernel.policy import Policy
from rarelang.methods.shared import mixture_weights
from rarelang.planning.plan import STEP_LIMIT
from rarelang.planning.problem import Problem

_NO_HORIZON = 1e18  # a sentinel that, unlike inf, can be subtracted from
_ROULETTE_BELOW = 30.0  # in logs, under the weight of a typical hit. Less ends stray paths sooner, and adds variance


def _by_component(name: str, values: Array, k: Expr) -> Expr:
    if np.all(values == values[0]):
        return constant(values[0], name) if values[0] else ZERO
    return Table(name, values)[k]


class TiltPolicies:
    """Tilt k weighs each step by exp(V) of the state after it, with V the potential of point k.

    For a Markov additive process that is the tilted kernel of Chan and Lai (2007, (3.5)).
    """

    def __init__(self, problem: Problem, event: Expr, analysis: RateAnalysis, points: Points) -> None:
        self._problem, self._event, self._analysis, self._points = problem, event, analysis, points
        self._dynamics, self._clock = analysis.dynamics, problem.model.clock
        surfaces = [analysis.surfaces[number] for number in points.surface]
        self._is_passage = np.array([surface.region.is_passage for surface in surfaces])
        found: dict[int, Potential] = {}
        for cumulant in dict.fromkeys(map(analysis.cumulant_of, surfaces)):
            rows = [row for row, surface in enumerate(surfaces) if analysis.cumulant_of(surface) is cumulant]
            found |= dict(zip(rows, cumulant.potentials(points.theta[rows], points.time[rows]), strict=True))
        self.potentials = potentials = [found[row] for row in range(len(points))]
        self._rows = max(len(each.slopes) for each in potentials)

        def stacked(tables: list[Array]) -> Array:  # row 0 is the plain step, for after the horizon
            padded = np.stack([table[np.minimum(np.arange(self._rows), len(table) - 1)] for table in tables])
            return np.concatenate([np.zeros_like(padded[:, :1]), padded], axis=1)

        self._slopes, self._levels = (
            stacked([each.slopes for each in potentials]),
            stacked([each.levels for each in potentials]),
        )
        self._horizons = np.minimum([each.horizon for each in potentials], _NO_HORIZON)
        query = problem.query
        self._outlasts_event = (problem.fixed_length is None or self._is_passage.any()) and not (
            query.kind == "prob" and query.given.known and query.subject is event
        )
        longest = problem.fixed_length if problem.fixed_length is not None else math.inf
        self._is_switched = self._outlasts_event or bool(np.any(self._horizons < min(longest, _NO_HORIZON)))
        # If the path goes on after the event is settled, the tilt ends there, and so must its likelihood ratio.
        watched = [self._clock, *(each.var for each in self._dynamics.state if each.next is not each.var)]
        self._held = (
            {var: variable(f"{var.data}_at_event") for var in watched}
            if self._outlasts_event and self._is_passage.any()
            else {}
        )
        self._tables: dict[str, Table] = {}

    def _row(self, k: Expr, time: Expr) -> Expr:
        if self._rows == 1 and not self._is_switched:
            return constant(1)
        return clip(_by_component("horizon", self._horizons, k) - time + 1, 0, self._rows)

    def _slopes_at(self, k: Expr, row: Expr) -> list[Expr]:
        slopes = []
        for place, each in enumerate(self._dynamics.continuous):
            name, values = (
                f"{'theta' if each.var in self._dynamics.walks else 'slope'}_{each.var.data}",
                self._slopes[:, :, place],
            )
            if np.all(values[:, 1:] == values[:, 1:2]):
                slopes.append(select(row > 0, _by_component(name, values[:, 1], k), 0))
            else:
                slopes.append(self._tables.setdefault(name, Table(name, values))[k, row])
        return slopes

    def _level_at(self, k: Expr, row: Expr, values: list[Expr]) -> Expr:
        if len(self._dynamics.chain) == 1:
            return ZERO
        table = self._tables.setdefault("levels", Table("log_eigenfunction", self._levels))
        return table[k, row, self._dynamics.chain.number_of(values)]

    def _read(self, k: Expr, wanted: Callable[[float | None], bool]) -> Expr:
        """θ·Y over the coordinates whose time is wanted."""
        coordinates = [(place, each) for place, each in enumerate(self._analysis.coordinates) if wanted(each.time)]
        return total(
            _by_component(f"theta_{each.var.data}", self._points.theta[:, place], k) * each.end
            for place, each in coordinates
        )

    def log_ratio(self, k: Expr) -> Expr:
        """log dQ_k/dP, from the two ends of a path."""
        dynamics, held = self._dynamics, Substitution(self._held)
        time, horizon = held(self._clock), _by_component("horizon", self._horizons, k)
        log_means = np.array([each.log_mean for each in self.potentials])
        growth = np.array([each.growth for each in self.potentials])
        fixed = passage = ZERO
        if not self._is_passage.all():
            fixed = select(
                self._clock >= horizon, -_by_component("cumulant", log_means + growth * self._points.time, k), NEVER
            )
        if self._is_passage.any():
            row = self._row(k, time)
            passage = dot(self._slopes_at(k, row), [held(each.var) for each in dynamics.continuous])
            passage += self._level_at(k, row, [held(each.var) for each in dynamics.finite])
            if len(dynamics.chain) == 1 and self._levels.any():
                passage += self._tables.setdefault("levels", Table("level", self._levels))[k, row, 0]
            passage -= _by_component("psi", growth, k) * time + _by_component("log_mean_at_start", log_means, k)
            passage = select(row > 0, passage, NEVER)
        is_passage = _by_component("is_passage", 1.0 * self._is_passage, k) > 0
        return self._read(k, lambda when: when is not None) + select(is_passage, passage, fixed)

    def single(self) -> Policy:
        """Every path follows the first tilt."""
        return self._policy(Builder(), ZERO)

    def mixture(self, weights: Array) -> Policy:
        """A path follows tilt k with the chance `weights[k]`, and is weighed by the whole mixture."""
        opening, closing = Builder(), Builder()
        k = mixture_weights.pick_component(opening, weights)
        share = mixture_weights.mixture_share(closing, self.log_ratio, k, weights)
        return replace(self._policy(opening, k), closing=closing.block, log_share=share)

    def part(self, component: int, weights: Array) -> Policy:
        """Every path follows one tilt, and counts only if no other would make it likelier."""
        closing, k = Builder(), mixture_weights.only(component)
        share = mixture_weights.partition_share(closing, self.log_ratio, k, weights)
        return replace(self._policy(Builder(), k), closing=closing.block, log_share=share)

    def _policy(self, opening: Builder, k: Expr) -> Policy:
        axes = [] if k.known else [Axis.counting(k, len(self._points))]
        before, is_on = Builder(), TRUE
        if self._outlasts_event:
            observers = self._problem.dynamics(self._event).observers
            is_on = ~Decider(observers, self._clock - 1)(self._event).decided
        row = select(is_on, self._row(k, self._clock), 0)
        row = before.let("row", row, "" if row.known else "the steps left, or 0 once the tilt has ended")
        moves = self._start_moves(k, axes) | self._step_moves(k, row, axes)
        return Policy(moves, opening.block, before.block, memory=self._memory(is_on), log_floor=self._log_floor())

    def _start_moves(self, k: Expr, axes: list[Axis]) -> dict[Expr, Move]:
        dynamics, recursion, row = self._dynamics, self._analysis.recursion, self._row(k, ZERO)
        slopes = self._slopes_at(k, row)
        exponent = dot(slopes, [each.initial for each in dynamics.continuous]) + self._read(k, lambda when: when == 0)
        exponent += self._level_at(k, row, [each.initial for each in dynamics.finite])
        exponent += Substitution(dict(zip(recursion.slopes, slopes, strict=True)))(recursion.given_start)
        return moves_for(dynamics.start, exponent, dynamics.supports.start, axes, confines=recursion.confines)

    def _step_moves(self, k: Expr, row: Expr, axes: list[Axis]) -> dict[Expr, Move]:
        dynamics, confines = self._dynamics, self._analysis.recursion.confines
        axes = axes + chain_axes(dynamics) + ([] if row.known else [Axis.counting(row, self._rows + 1)])
        if not dynamics.is_homogeneous and self._horizons.max() < 1e5:
            axes.append(Axis.counting(self._clock, int(self._horizons.max()) + 1))
        exponent = potential_after_step(dynamics, self._slopes_at(k, row))
        exponent += self._level_at(k, row, [each.next for each in dynamics.finite])
        return moves_for(dynamics.step, exponent, dynamics.supports.in_step(), axes, confines=confines)

    def _memory(self, is_on: Expr) -> tuple[Carried, ...]:
        """The shadow state, its readings at fixed times, and the state as it was when the tilt ended."""
        shadows = {each.var: each for each in self._dynamics.shadows}
        memory = list(shadows.values())
        for read in self._analysis.coordinates:
            if read.source in shadows and read.time is not None:
                shadow = shadows[read.source]
                memory.append(
                    Carried(read.end, shadow.initial, select(self._clock <= read.time, shadow.next, read.end))
                )
        state = {each.var: each for each in [*self._dynamics.state, Carried(self._clock, ZERO, self._clock)]}
        for var, copy in self._held.items():
            memory.append(Carried(copy, state[var].initial, select(is_on, state[var].next, copy)))
        return tuple(memory)

    def _log_floor(self) -> Expr | None:
        """A tilted path is sure to cross a single flat barrier. Any other region it may pass by, never to end."""
        surfaces = [self._analysis.surfaces[number] for number in self._points.surface]
        is_sure = all(
            s.region.last < math.inf or (s.is_polyhedral and len(s.region.gaps) == 1 and s.region.is_exact)
            for s in surfaces
        )
        return None if is_sure else constant(-self._points.rate.min() - _ROULETTE_BELOW, "roulette_floor")

    @property
    def steps_per_path(self) -> float:
        """About the length of a path under the likeliest tilt."""
        return max(float(self._points.time[0]), self._problem.fixed_length or 0)

    @property
    def step_limit(self) -> float:
        """The steps after which a path is left undecided."""
        return max(STEP_LIMIT, 1000 * self.steps_per_path, self._problem.latest_time + 1)
