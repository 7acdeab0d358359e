"""Splitting where scores tie and jump over levels."""

import numpy as np
import pytest
from learned_answers import assert_near
from unseen_models import race

import rarelang


def gambler(moves, chances, goal):
    text = f"""
        let moves = {moves}
        walk x = 1
        step {{ k ~ Categorical({chances}); x += moves[k] }}
        stop rich = first(x >= {goal})
        stop broke = first(x <= 0)
        estimate p = prob(rich < broke)"""
    truth = race(1, lambda x: zip(np.add(x, moves), chances, strict=True), lambda x: x >= goal, lambda x: x <= 0)
    return rarelang.loads(text), truth


def test_every_particle_ties_at_each_level(target):
    model, _ = gambler([1, -1], [0.25, 0.75], 15)
    assert_near(model.run(method="splitting", seed=1, rel_error=0.04, target=target)["p"], 2 / (3**15 - 1))


def test_a_step_may_pass_several_levels():
    model, truth = gambler([4, 1, -1], [0.01, 0.2, 0.79], 25)
    assert_near(model.run(method="splitting", seed=1, rel_error=0.03)["p"], truth)


def test_the_error_is_that_of_independent_runs():
    model, truth = gambler([1, -1], [0.3, 0.7], 12)
    estimator = model.compile("p", method="splitting")
    runs = [estimator.run(seed=seed, rel_error=0.05) for seed in range(30)]
    # The root mean square of 30 standard normals leaves this range once in 1,000 times.
    assert np.sqrt(np.mean([((got.value - truth) / got.std_error) ** 2 for got in runs])) == pytest.approx(1, abs=0.45)
