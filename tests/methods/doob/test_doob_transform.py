"""The Doob transform has no variance on a lattice, and little on a grid."""

import numpy as np
import pytest
from plain_runs import assert_mean
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.methods.doob.method import steer


def weights_and_value(text):
    problem, pilots = problem_of(text), fresh_pilots(target="numpy")
    strategy = steer(problem, problem.query.subject, pilots).strategy
    paths = pilots.paths(problem.kernel(strategy.policies[0]), 1000, 1e4, 20)
    return paths["value"] * np.exp(paths["log_weight"]), strategy.derivation()[0].facts["log_value"]


def test_every_path_of_gamblers_ruin_weighs_the_answer():
    weights, _ = weights_and_value(
        "walk S = 1; step { b ~ Bernoulli(0.2); S += 2 * b - 1 }\n"
        "stop won = first(S >= 15); stop lost = first(S <= 0); estimate p = prob(won < lost)"
    )
    assert weights == pytest.approx(3 / (4**15 - 1), rel=1e-9, abs=0)


def test_every_path_of_a_poisson_sum_weighs_the_answer():
    weights, _ = weights_and_value("walk S = 0; step { k ~ Poisson(0.5); S += k }; estimate p = prob(S at 4 >= 15)")
    assert weights == pytest.approx(stats.poisson.sf(14, 2), rel=1e-9, abs=0)


def test_a_grid_gives_about_the_normal_tail_of_an_autoregression():
    weights, log_value = weights_and_value(
        "latent x = 0; step { e ~ Normal(0, 1); x = 0.8 * x + e }; estimate p = prob(x at 6 > 8)"
    )
    law = stats.norm(0, np.sqrt(sum(0.64**lag for lag in range(6))))
    assert log_value == pytest.approx(law.logsf(8), abs=0.3)
    assert weights.std() < 3 * weights.mean()
    assert_mean(weights, law.sf(8))
