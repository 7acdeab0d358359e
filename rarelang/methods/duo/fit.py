"""Fits the coefficients of a duo family to weighted paths, by Newton's method. Both objectives are convex.

With ℓ = log dQ/dP of a path and W its weight, the cross-entropy is -Σ W ℓ (Fuh, Jia and Kou, EC.8), and the second
moment Σ W exp(-ℓ) (their (10) and Lemma 2).
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.ir.evaluate import Function, log_sum_exp
from rarelang.ir.expr import Array, Expr, variable
from rarelang.ir.linear import gradient
from rarelang.kernel.proposal_families import OutcomeFamily, ProposalFamily, ShiftFamily
from rarelang.methods.duo.family import Fit, SiteFeatures
from rarelang.support.records import record

_SHRINKAGE = 2.0  # in effective paths, of a refining coefficient towards 0. More fits less noise, and less signal


@record
class Draws:
    """What was drawn at one site: a row for each step of each path."""

    path: Array
    count: Array
    statistics: Array
    values: Mapping[Expr, Array]


def is_gaussian(family: ProposalFamily) -> bool:
    """Whether the family shifts a normal law. Then the cross-entropy is quadratic, and one Newton step is exact."""
    return isinstance(family, ShiftFamily) or family.site.law.name == "Normal"


class _Design:
    """The rows of all the sites of one group."""

    def __init__(self, members: Sequence[SiteFeatures], draws: Sequence[Draws], weights: Array) -> None:
        member, family = members[0], members[0].family
        self.path, self.count, self.statistics = (
            np.concatenate([getattr(each, part) for each in draws]) for part in ("path", "count", "statistics")
        )
        blocks = []
        for each, drawn in zip(members, draws, strict=True):
            outputs = [
                *(value for base in each.bases for value in base),
                *each.shapes,
                *each.modulators,
                *each.family.site.args,
            ]
            values = Function(list(drawn.values), outputs)(*drawn.values.values())
            blocks.append([np.broadcast_to(value, len(drawn.path)) for value in values])
        rows = [np.concatenate(parts, dtype=float) for parts in zip(*blocks, strict=True)]
        edges = np.cumsum([len(member.bases) * family.size, len(member.shapes), len(member.modulators)])
        bases, shapes, modulators, self._args = np.split(np.array(rows), edges)
        share = weights[self.path] * self.count
        share = share / share.sum() if share.sum() > 0 else share
        centre = modulators @ share
        spread = np.sqrt((modulators - centre[:, None]) ** 2 @ share)
        spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.inf)
        self.scaling = np.array(
            [centre, spread, modulators.min(axis=1, initial=np.inf), modulators.max(axis=1, initial=-np.inf)]
        )
        self.scaling[2:] = np.nan_to_num(self.scaling[2:], posinf=0, neginf=0)
        scaled = (modulators - centre[:, None]) / spread[:, None]
        self.features: Array = np.array(
            member.features(bases.reshape(len(member.bases), family.size, -1), shapes, scaled)
        )
        self.is_refinement = np.arange(member.size) >= len(member.shapes) * (
            family.size - 1 if isinstance(family, OutcomeFamily) else 1
        )
        self.is_gaussian = is_gaussian(family)
        self._moments = self._moment_function(member)

    def _moment_function(self, member: SiteFeatures) -> Function:
        family = member.family
        controls, args = (
            [variable("control") for _ in range(family.size)],
            [variable("argument") for _ in family.site.args],
        )
        cumulant = family.with_arguments(args).cumulant(controls)
        means = gradient(cumulant, controls)
        spread = [] if isinstance(family, OutcomeFamily) else gradient(means[0], controls)
        return Function([*controls, *args], [cumulant, *means, *spread])

    def fitted(self, coefficients: Array) -> Fit:
        sizes = np.abs(np.tensordot(coefficients, self.features, 1))
        return Fit(coefficients, self.scaling, 2 * float(sizes[np.isfinite(sizes)].max(initial=0)))

    def terms(self, coefficients: Array) -> tuple[Array, Array]:
        """Each row's ℓ, and the moments of its statistics."""
        controls = np.tensordot(coefficients, self.features, 1) + 1e-9
        moments = self._moments.stacked(*controls, *self._args).T
        return np.where(
            self.count > 0, np.einsum("cr,rc->r", controls, self.statistics) - self.count * moments[0], 0
        ), np.nan_to_num(moments[1:])

    def scores(self, moments: Array, paths: int) -> Array:
        """For each path, the gradient of its ℓ."""
        excess = self.statistics.T - self.count * moments[: self.features.shape[1]]
        return np.column_stack(
            [np.bincount(self.path, row, paths) for row in np.einsum("pcr,cr->pr", self.features, excess)]
        )

    def information(self, moments: Array, weights: Array) -> Array:
        share, size = weights[self.path] * self.count, self.features.shape[1]
        if len(moments) > size:
            return (self.features[:, 0] * (share * np.maximum(moments[1], 0))) @ self.features[:, 0].T
        centred = self.features - np.einsum("pcr,cr->pr", self.features, moments)[:, None]
        scaled = (centred * np.sqrt(share * moments)).reshape(len(centred), -1)
        return scaled @ scaled.T


def effective_sample_size(log_weights: Array) -> float:
    """(Σw)² / Σw², between 1 and the number of paths."""
    return float(np.exp(2 * log_sum_exp(log_weights) - log_sum_exp(2 * log_weights)))


def fit(
    groups: Sequence[Sequence[SiteFeatures]], draws: Sequence[Sequence[Draws]], log_weights: Array, *, by_variance: bool
) -> list[Fit]:
    """The coefficients with the least cross-entropy; and then, with `by_variance`, the least second moment."""
    log_weights = log_weights - log_sum_exp(log_weights)
    with np.errstate(all="ignore"):
        designs = [_Design(members, drawn, np.exp(log_weights)) for members, drawn in zip(groups, draws, strict=True)]
        ends = np.cumsum([len(design.features) for design in designs])
        coefficients = _descend(designs, np.zeros(ends[-1]), log_weights, by_variance=False)
        if by_variance:
            coefficients = _descend(designs, coefficients, log_weights, by_variance=True)
        parts = np.split(coefficients, ends[:-1])
        return [design.fitted(part) for part, design in zip(parts, designs, strict=True)]


def _descend(designs: Sequence[_Design], coefficients: Array, log_weights: Array, *, by_variance: bool) -> Array:
    paths, starts = len(log_weights), np.cumsum([0, *(len(design.features) for design in designs)])
    spans = [slice(start, end) for start, end in itertools.pairwise(starts)]
    is_refinement = np.concatenate([design.is_refinement for design in designs])
    centre = coefficients if by_variance else np.zeros_like(coefficients)

    def assess(trial: Array, ridge: Array) -> tuple[float, Array, list[Array]]:
        terms = [design.terms(trial[span]) for design, span in zip(designs, spans, strict=True)]
        log_ratio = sum(np.bincount(design.path, rows, paths) for design, (rows, _) in zip(designs, terms, strict=True))
        logs = log_weights - log_ratio if by_variance else log_weights
        loss = log_sum_exp(logs) if by_variance else -np.exp(log_weights) @ log_ratio
        return (
            float(loss + 0.5 * ridge @ (trial - centre) ** 2),
            logs - log_sum_exp(logs),
            [moments for _, moments in terms],
        )

    ridge = np.zeros_like(coefficients)
    for _ in range(20):
        loss, logs, moments = assess(coefficients, ridge)
        weights = np.exp(logs)
        scores = np.hstack([design.scores(each, paths) for design, each in zip(designs, moments, strict=True)])
        slope, bend = weights @ scores, np.zeros((len(coefficients),) * 2)
        for design, each, span in zip(designs, moments, spans, strict=True):
            bend[span, span] = design.information(each, weights)
        if by_variance:
            bend += (scores - slope).T * weights @ (scores - slope)
        # The information under the fitted law, or under the paths themselves where a rare outcome makes that tiny.
        size = np.maximum(np.diag(bend), 1e-3 * slope**2)
        penalty = size * np.where(
            is_refinement | by_variance, _SHRINKAGE * (3 if by_variance else 1) / effective_sample_size(logs), 1e-6
        )
        loss += 0.5 * float((penalty - ridge) @ (coefficients - centre) ** 2)
        ridge, slope = penalty, slope - penalty * (coefficients - centre)
        unit = np.where(size > 1e-200, 1 / np.sqrt(np.maximum(size, 1e-200)), 0)
        system = np.nan_to_num((bend + np.diag(ridge)) * np.outer(unit, unit)) + 1e-7 * np.eye(len(unit))
        step = unit * np.linalg.solve(system, np.nan_to_num(slope * unit))
        promised = float(slope @ step)
        for shrink in 0.35 ** np.arange(25):
            if assess(coefficients + shrink * step, ridge)[0] < loss - 0.1 * shrink * promised:
                coefficients = coefficients + shrink * step
                break
        else:
            break
        has_stalled = shrink * promised < 1e-3  # against the edge of a law's domain
        if promised < 1e-2 or has_stalled or (not by_variance and all(design.is_gaussian for design in designs)):
            break
    return coefficients
