"""The calls of a Python limit state that a 10% answer takes, beside those of OpenTURNS with each of its methods.

A method's figure is the median of its calls. It counts only if its root mean square error is within 15%.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable

import numpy as np
import openturns as ot
from limit_state_functions import LIMIT_STATES, LimitState
from measuring import heading, row

import rarelang

SEEDS, GOAL, CAP, TOLERATED = 20, 0.1, 5000, 0.15
SIZES = (500, 1000, 2000, 4000, 8000)  # of a level, for the methods that climb. The least that is accurate counts

Run = Callable[[LimitState, int], tuple[float, int]]
"""From a seed to an estimate and its calls."""


def ours(state: LimitState, seed: int) -> tuple[float, int]:
    text = f"extern fn g(x)\nx ~ Normal(0, 1, size = {state.dimension})\nestimate p = prob(g(x) < 0)"
    found = rarelang.loads(text, functions={"g": state.function}).run(seed=seed, rel_error=GOAL, max_calls=CAP)["p"]
    if found.status != "ok":
        raise SystemExit(f"a run is {found.status}: {found.warnings}")
    return found.value, found.calls


def in_openturns(solve: Callable[[ot.ThresholdEvent, int], float]) -> Run:
    def run(state: LimitState, seed: int) -> tuple[float, int]:
        sizes = []

        def function(points: ot.Sample) -> np.ndarray:
            sizes.append(len(points))
            return state.function(np.array(points))[:, None]

        ot.RandomGenerator.SetSeed(seed)
        limit = ot.PythonFunction(state.dimension, 1, func_sample=function)
        margin = ot.CompositeRandomVector(limit, ot.RandomVector(ot.Normal(state.dimension)))
        return solve(ot.ThresholdEvent(margin, ot.Less(), 0.0), state.dimension), sum(sizes)

    return run


def to_the_goal(sampler: ot.EventSimulation, block: int) -> float:
    sampler.setBlockSize(block)
    sampler.setMaximumOuterSampling(200_000 // block)
    sampler.setMaximumCoefficientOfVariation(GOAL)
    sampler.run()
    return sampler.getResult().getProbabilityEstimate()


def solver(dimension: int) -> ot.OptimizationAlgorithm:
    found = ot.AbdoRackwitz()
    found.setStartingPoint(ot.Normal(dimension).getRealization() * 0.1)
    found.setMaximumCallsNumber(20_000)
    return found


def about_the_design_point(event: ot.ThresholdEvent, dimension: int) -> float:
    form = ot.FORM(solver(dimension), event)
    form.run()
    return to_the_goal(ot.PostAnalyticalImportanceSampling(form.getResult()), 50)


def about_several(event: ot.ThresholdEvent, dimension: int) -> float:
    form = ot.MultiFORM(solver(dimension), event)
    form.run()
    points = [each.getStandardSpaceDesignPoint() for each in form.getResult().getFORMResultCollection()]
    mixture = ot.Mixture([ot.Normal(each, [1.0] * dimension) for each in points])
    return to_the_goal(ot.ProbabilitySimulationAlgorithm(event, ot.ImportanceSamplingExperiment(mixture)), 50)


def by_directions(event: ot.ThresholdEvent, _: int) -> float:
    roots = ot.RiskyAndFast()
    roots.setMaximumDistance(9.0)
    return to_the_goal(ot.DirectionalSampling(event, roots, ot.RandomDirection()), 50)


def climbing(method: Callable[[ot.ThresholdEvent], ot.EventSimulation], size: int) -> Run:
    def solve(event: ot.ThresholdEvent, _: int) -> float:
        sampler = method(event)
        sampler.setBlockSize(size)
        sampler.setMaximumOuterSampling(1)
        sampler.run()
        return sampler.getResult().getProbabilityEstimate()

    return in_openturns(solve)


PEERS: dict[str, list[Run]] = {
    "FORM and sampling": [in_openturns(about_the_design_point)],
    "MultiFORM and sampling": [in_openturns(about_several)],
    "directional sampling": [in_openturns(by_directions)],
    "subset sampling": [climbing(ot.SubsetSampling, size) for size in SIZES],
    "cross-entropy": [climbing(ot.StandardSpaceCrossEntropyImportanceSampling, size) for size in SIZES],
}


def measured(run: Run, state: LimitState, most_calls: float = math.inf) -> tuple[float, float]:
    """The median of the calls, and the root mean square of the relative error. A clear loser ends early."""
    found = []
    for seed in range(SEEDS):
        try:
            found.append(run(state, seed))
        except (RuntimeError, TypeError):  # OpenTURNS raises these where a search fails
            return math.inf, math.inf
        if min(calls for _, calls in found) > 3 * most_calls:
            break
    errors = [value / state.truth - 1 for value, _ in found]
    return statistics.median(calls for _, calls in found), math.hypot(*errors) / math.sqrt(len(errors))


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    heading("limit state", "rarelang, calls", "its error", "OpenTURNS at its best, calls", "its error", "by")
    for name, state in LIMIT_STATES.items():
        best = (math.inf, math.nan, "none")
        for method, runs in PEERS.items():
            for run in runs:
                calls, error = measured(run, state, best[0])
                best = min(best, (calls, error, method)) if error <= TOLERATED else best
                if error <= TOLERATED or calls > best[0]:
                    break
        calls, error = measured(ours, state)
        row(name, f"{calls:,.0f}", f"{error:.0%}", f"{best[0]:,.0f}", f"{best[1]:.0%}", best[2])
