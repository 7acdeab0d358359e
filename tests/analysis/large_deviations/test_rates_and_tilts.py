"""Newton's maximiser, polyhedra and dominating points, against closed forms and SciPy."""

import numpy as np
import pytest
from planners import problem_of
from scipy import optimize

from rarelang.analysis.large_deviations.efficiency import cover, second_moment
from rarelang.analysis.large_deviations.newton import maximise
from rarelang.analysis.large_deviations.polyhedra import Polyhedra, solve
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis

WALK = "walk S = 0; step { x ~ Normal(0, 1); S += x }"


def analysis_of(model, event):
    problem = problem_of(f"{model}; estimate p = prob({event})")
    return RateAnalysis(problem.dynamics(problem.query.subject), problem.query.subject)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_newton_finds_the_legendre_transform_of_a_poisson_law_in_any_unit(unit):
    levels = np.array([1.5, 4, 300])

    def objective(rows, trials):
        return levels[rows, None] * trials[..., 0] * unit - np.expm1(trials[..., 0] * unit)

    best = maximise(objective, np.zeros((3, 1)))
    assert best.is_stationary.all()
    assert best.multipliers[:, 0] * unit == pytest.approx(np.log(levels), rel=1e-5)
    assert best.value == pytest.approx(levels * np.log(levels) - levels + 1)


def test_newton_keeps_to_the_orthant_as_nnls_does():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(6, 3)), rng.normal(size=(12, 6))
    best = maximise(lambda rows, x: -((x @ matrix.T - targets[rows, None]) ** 2).sum(axis=-1), np.zeros((12, 3)))
    assert best.multipliers == pytest.approx(np.array([optimize.nnls(matrix, b)[0] for b in targets]), abs=1e-5)


def test_newton_reports_a_function_with_no_maximum():
    assert maximise(lambda rows, x: x[..., 0], np.zeros((1, 1))).value[0] == np.inf


@pytest.mark.parametrize(
    ("normals", "levels", "nearest"),
    [
        ([[1, 0], [0, 1]], [3, 4], [3, 4]),
        ([[1, 0], [0, 1]], [3, -4], [3, 0]),
        ([[1, 1], [1, -1]], [6, -9], [3, 3]),
        ([[1, 1], [1, -1]], [6, 2], [4, 2]),
    ],
)
def test_under_a_normal_law_the_tilt_of_a_polyhedron_is_its_nearest_point(normals, levels, nearest):
    problems = Polyhedra(
        np.array([normals], float), np.array([levels], float), np.zeros((1, 2)), np.ones(1), np.full((1, 2), np.inf)
    )
    solved = solve(lambda theta, time: 0.5 * (theta**2).sum(axis=-1), problems)
    assert solved.theta[0] == pytest.approx(nearest, abs=1e-5)
    assert solved.rate[0] == pytest.approx(0.5 * np.dot(nearest, nearest))


def test_a_passage_gets_the_lundberg_root_at_the_time_of_the_reversed_drift():
    model = "walk S = 0; step { x ~ Normal(-0.5, 2); S += x }; stop ruin = first(S > 80)"
    points = analysis_of(model, "ruin < inf").points
    assert (points.theta[0, 0], points.rate[0], points.time[0]) == pytest.approx((0.25, 20, 160), rel=1e-4)


def test_a_curved_region_has_the_rate_of_its_nearest_point():
    model = "walk A = 0; walk B = 0; step { x ~ Normal(0, 1); y ~ Normal(0, 1); A += x; B += y }"
    points = analysis_of(model, "(A at 1) * (B at 1) > 9").points
    assert points.rate[0] == pytest.approx(9, abs=0.05)
    assert {tuple(np.round(y)) for y in points.y[points.rate < 9.05]} == {(3, 3), (-3, -3)}


@pytest.mark.parametrize(("event", "other"), [("S at 4 > 8", 8 + 16), ("S at 4 > 8 or S at 4 < -10", 12.5 - 20)])
def test_the_varadhan_infima_of_a_normal_sum(event, other):
    """I(x) = x² / 8, and the tilt of x = 8 is 2."""
    moment = second_moment(analysis_of(WALK, event), np.array([2.0]))
    assert (moment.own, moment.other) == pytest.approx((-8, other), rel=1e-5)


def test_a_cover_has_a_tilt_for_each_side():
    found = cover(analysis_of(WALK, "S at 4 > 8 or S at 4 < -10"), 10, 0.7)
    assert found.centres.theta[:, 0] == pytest.approx([2, -2.5], rel=1e-5)
