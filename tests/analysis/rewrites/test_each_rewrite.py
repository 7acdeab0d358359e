"""Each rewrite on its own: what it makes of a model, and what it leaves alone."""

import numpy as np
import pytest
from planners import problem_of

from rarelang.analysis.rewrites.log_walks import in_logs
from rarelang.analysis.rewrites.null_events import without_null_events
from rarelang.analysis.rewrites.running_extrema import with_passages
from rarelang.ir.evaluate import evaluate


@pytest.mark.parametrize(
    ("event", "value"),
    [("x == 1", 0), ("exp(x) + k != 2", 1), ("abs(x) <= 0", 0), ("k == 1", None), ("max(x, 0) == 0", None)],
)
def test_only_a_point_with_no_mass_is_settled(event, value):
    problem = problem_of(f"x ~ Normal(0, 1); k ~ Poisson(1); estimate p = prob({event})")
    assert without_null_events(problem.model, problem.query)[1].subject.value == value


def test_a_price_becomes_a_walk_of_its_log_returns():
    problem = problem_of("latent x = 5; step { r ~ Normal(0, 1); x = 2 * x * exp(r) }; estimate p = prob(x at 9 > 1e9)")
    dynamics, _ = in_logs(problem.dynamics(problem.query.subject), problem.query.subject)
    (walk,), returns = dynamics.state, np.array([-800.0, 0.3, 800.0])
    assert float(walk.initial) == pytest.approx(np.log(5))
    assert evaluate(dynamics.walks[walk.var], {problem.sites[0].target: returns}) == pytest.approx(np.log(2) + returns)


@pytest.mark.parametrize(("test", "truth"), [("> 4", [True, True, False]), ("<= 4", [False, False, True])])
def test_a_running_maximum_becomes_a_deadline_on_a_passage(test, truth):
    problem = problem_of(
        "latent S = 0; latent top = 0; step { x ~ Normal(0, 1); S += x; top = max(top, S) }\n"
        f"estimate p = prob(top at 9 {test})"
    )
    model, query = with_passages(problem.model, problem.query)
    (stop,) = model.stops.values()
    assert list(evaluate(stop.condition, {model.state[0].var: np.array([3.0, 4, 5])})) == [False, False, True]
    assert list(evaluate(query.subject, {stop.var: np.array([1.0, 9, 10])})) == truth
