"""Design points of limit states whose geometry is known."""

import numpy as np
import pytest
from planners import problem_of
from scipy import stats

from rarelang.analysis.events.margins import EventMargins
from rarelang.methods.design_points.form import LimitState, search, starts_for
from rarelang.methods.design_points.scenarios import Scenarios

PAIR = "x ~ Normal(0, 1); y ~ Normal(0, 1)"
AUTOREGRESSION = "latent x = 0; step { e ~ Normal(0, 1); x = 0.8 * x + e }"
LAGS = 0.8 ** np.arange(4, -1, -1)


def limit_state_of(model, event, horizon=0):
    problem = problem_of(f"{model}; estimate p = prob({event})")
    dynamics = problem.dynamics(problem.query.subject)
    margins = EventMargins(dynamics, problem.query.subject)
    return LimitState(dynamics, margins, margins.routes[0], horizon)


@pytest.mark.parametrize(
    ("model", "event", "horizon", "points"),
    [
        ("r ~ Normal(30, 3); s ~ Normal(5, 4)", "r < s", 0, [[-3, 4]]),
        (PAIR, "x > 3 and y > 2", 0, [[3, 2]]),
        (PAIR, "x * y > 9", 0, [[3, 3], [-3, -3]]),
        ("x ~ Exponential(mean = 1)", "x > 20", 0, [[stats.norm.isf(np.exp(-20))]]),
        (AUTOREGRESSION, "x at 5 > 8", 5, [8 * LAGS / (LAGS @ LAGS)]),
    ],
    ids=["linear", "corner", "two lobes", "not normal", "path"],
)
def test_each_design_point_is_found_and_nothing_nearer(model, event, horizon, points):
    limit_state = limit_state_of(model, event, horizon)
    found = search(limit_state, *starts_for(limit_state, [-1], 20))
    distances = np.linalg.norm(found.scores[:, None] - np.array(points), axis=-1)
    assert distances.min(axis=0).max() < 0.1
    assert found.rates.min() == pytest.approx(0.5 * np.dot(points[0], points[0]), rel=0.01)


def test_the_backward_sweep_gives_the_gradient_of_a_nonlinear_path():
    def margin(noise):
        x = 1
        for e in noise.T:
            x = np.sin(x) + x * e
        return x - 8

    limit_state = limit_state_of("latent x = 1; step { e ~ Normal(0, 1); x = sin(x) + x * e }", "x at 4 > 8", 4)
    scores = np.array([[0.3, -1.2, 0.8, 1.5]])
    value, slopes = limit_state(scores, np.array([-1.0]))
    assert value == pytest.approx(margin(scores))
    assert slopes[0] == pytest.approx(margin(scores + 1e-20j * np.eye(4)).imag / 1e-20)


def test_scenarios_are_the_possible_outcomes_with_their_chances():
    problem = problem_of("b ~ Bernoulli(0.1); c ~ Categorical([0.25, 0, 0.75]); estimate p = prob(b + c > 2)")
    scenarios = Scenarios(problem.model.start, problem.supports.start)
    assert scenarios.outcomes.tolist() == [[0, 0], [0, 2], [1, 0], [1, 2]]
    assert np.exp(-scenarios.rates) == pytest.approx(np.outer([0.9, 0.1], [0.25, 0.75]).ravel())
