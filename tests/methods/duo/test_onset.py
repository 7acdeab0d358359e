"""Events that may come at any time of a long wait."""

import math

import numpy as np
import pytest
from scipy import stats

import rarelang

QUEUE = """latent W = 0
step { s ~ Exponential(rate = 2); a ~ Exponential(rate = 1); W = max(W + s - a, 0) }
"""
SERVERS = """latent w = zeros(4)
step { s ~ Exponential(mean = 3); a ~ Exponential(mean = 1); w = sort(max(w + [s, 0, 0, 0] - a, 0)) }
estimate p = prob(w[0] at 500 > 50)"""
SERIES = "latent x = 0\nstep {{ z ~ Normal(0, 1); {} }}\nstop out = first(abs(x) > 12)\nestimate p = prob(out <= {})"


def erlang_c(servers, load):
    waiting = stats.poisson.pmf(servers, load) * servers / (servers - load)
    return waiting / (waiting + stats.poisson.cdf(servers - 1, load))


def exit_by(steps):
    """Of x = 0.8 x + z from (-12, 12), by Gauss-Legendre. The chance of a step is steady after 200 of them."""
    nodes, weights = (12 * each for each in np.polynomial.legendre.leggauss(300))
    moves, leaving = stats.norm.pdf(nodes - 0.8 * nodes[:, None]) * weights, 2 * stats.norm.sf(12 - 0.8 * nodes)
    masses, chances = stats.norm.pdf(nodes) * weights, []
    for _ in range(200):
        chances.append(masses @ leaving)
        masses = masses @ moves
    return sum(chances) + (steps - 201) * chances[-1]


CASES = {
    "a late customer's wait": (f"{QUEUE}estimate p = prob(W at 600 > 20)", 0.5 * math.exp(-20)),
    "a mean beyond it": (f"{QUEUE}estimate p = expect(max(W at 600 - 20, 0))", 0.5 * math.exp(-20)),
    "several servers": (SERVERS, erlang_c(4, 3) * math.exp(-50 / 3)),
}


@pytest.mark.parametrize("name", CASES)
def test_auto_takes_it_and_is_right(name):
    text, truth = CASES[name]
    result = rarelang.loads(text).run(seed=1, rel_error=0.03)["p"]
    assert (result.method, result.status) == ("onset", "ok"), result.warnings
    assert abs(result.value - truth) < 4 * result.std_error


def test_either_side_at_any_of_many_steps():
    result = rarelang.loads(SERIES.format("x = 0.8 * x + z", 8000)).run(seed=1, method="onset", rel_error=0.03)["p"]
    assert result.status == "ok", result.warnings
    assert abs(result.value - exit_by(8000)) < 4 * result.std_error


def test_a_way_that_the_climb_does_not_know_is_not_lost_in_a_long_wait():
    chance = exit_by(8000) / 8000
    step = f"shock ~ Bernoulli({chance}); x = 0.8 * x + z + 40 * shock"
    result = rarelang.loads(SERIES.format(step, 8000)).run(seed=1, method="onset", rel_error=0.05, max_time=20)["p"]
    assert result.status == "unreliable" or abs(result.value - 2 * exit_by(8000)) < 4 * result.std_error


@pytest.mark.parametrize(
    ("step", "reason"),
    [("x += z", "do not hover"), ("v += 0.1 * (z - x - 0.1 * v); x += 0.1 * v", "swing")],
)
def test_it_refuses_paths_with_no_level_to_climb_from(step, reason):
    model = rarelang.loads("latent v = 0\n" + SERIES.format(step, 900).replace("12", "200"))
    with pytest.raises(rarelang.ModelError, match=reason):
        model.run(method="onset", seed=1, max_time=3)


@pytest.mark.parametrize(
    "step",
    [
        "v += 1; x = 0.8 * x + (z if v <= 900 else w)",
        "v += 0.001 * w^2; x = 0.8 * x + z + (40 if w + v > 9 else 0)",
        "v = (v + 1) % 100; x = 0.8 * x + (z if v < 50 else w)",
    ],
    ids=["an age", "wear", "a season"],
)
def test_it_refuses_a_step_that_changes_as_a_path_goes_on(step):
    model = rarelang.loads("latent v = 0\n" + SERIES.format(f"w ~ Normal(0, 1); {step}", 1800))
    with pytest.raises(rarelang.ModelError, match="state that drifts"):
        model.run(method="onset", seed=1, max_time=2)


def test_it_refuses_a_regime_that_lasts():
    step = "w ~ Normal(0, 1); flip ~ Bernoulli(0.003); v = 1 - v if flip else v; x = 0.8 * x + (z if v == 0 else w)"
    with pytest.raises(rarelang.ModelError, match=r"regime that lasts|state that drifts"):
        rarelang.loads("latent v = 0\n" + SERIES.format(step, 1800)).run(method="onset", seed=1, max_time=2)


def test_a_rare_shock_just_before_a_late_reading_is_not_lost():
    """It lifts the wait to 25, which takes ten steps on average to fall to 20. So it adds over 1e-9."""
    text = QUEUE.replace("W = max(W + s - a, 0)", "f ~ Bernoulli(1e-10); W = max(W + s - a + 25 * f, 0)")
    result = rarelang.loads(f"{text}estimate p = prob(W at 1500 > 20)").run(seed=1, rel_error=0.05, max_time=12)["p"]
    assert result.status == "unreliable" or result.value + 4 * result.std_error > 0.5 * math.exp(-20) + 1e-9
