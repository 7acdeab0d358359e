"""Parts with a clock each, and chains in continuous time that are written out as steps."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import rarelang

DUE = """latent next ~ Exponential(mean = 100, size = 5); latent down = zeros(5); latent clock = 0
step {{
  clock = min(next)
  for i in range(5) {{
    if next[i] <= clock {{
      down[i] = 1 - down[i]
      d ~ Exponential(mean = 2 if down[i] == 1 else 100)
      next[i] = {due}
    }}
  }}
}}
"""
SPELLINGS = {
    "times that are due": DUE.format(due="clock + d"),
    "the place of the first": """
        latent next ~ Exponential(mean = 100, size = 5); latent down = zeros(5); latent clock = 0
        step {
          let k = argmin(next); clock = next[k]; down[k] = 1 - down[k]
          d ~ Exponential(rate = 0.5 if down[k] == 1 else 0.01); next[k] = clock + d
        }
    """,
    "times that are left": """
        latent left ~ Exponential(mean = 100, size = 5); latent down = zeros(5); walk clock = 0
        step {
          let dt = min(left); clock += dt
          for i in range(5) {
            if left[i] == dt { down[i] = 1 - down[i]; d ~ Exponential(mean = 2 if down[i] == 1 else 100); left[i] = d }
            else { left[i] -= dt }
          }
        }
    """,
    "one clock": """
        latent down = [0]; latent clock = 0
        step {
          let rates = [(5 - down[0]) / 100, down[0] / 2]
          dt ~ Exponential(rate = sum(rates)); clock += dt
          move ~ Categorical(weights = rates); down[0] += 1 - 2 * move
        }
    """,
}
STOPS = "stop loss = first(sum(down) >= {}); stop over = first(clock > 50)\nestimate p = {}"


def loss_by(time, lost):
    rates = np.diag([(5 - k) / 100 for k in range(lost)], 1) + np.diag([*np.arange(1, lost) / 2, 0], -1)
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * time)[0, -1]


def answer(text, **options):
    result = rarelang.loads(text).run(seed=1, **options)["p"]
    assert result.status == "ok", result.warnings
    return result


@pytest.mark.parametrize("query", ["prob(loss < over)", "prob(clock at loss <= 50)"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_solved(name, query):
    result = answer(SPELLINGS[name] + STOPS.format(4, query))
    assert result.method == "exact"
    assert result.value == pytest.approx(loss_by(50, 4), rel=1e-6)


@pytest.mark.parametrize("name", SPELLINGS)
def test_its_paths_keep_their_law(name):
    result = answer(SPELLINGS[name] + STOPS.format(2, "prob(loss < over)"), method="naive", samples=100_000)
    assert abs(result.value - loss_by(50, 2)) < 4 * result.std_error


def test_the_jump_that_passes_the_deadline_may_count():
    """After time 50, one part is down and the next jump is a failure."""
    rates = np.array([[-0.05, 0.05], [0.5, -0.54]])
    truth = loss_by(50, 2) + linalg.expm(50 * rates)[0, 1] * 0.04 / 0.54
    result = answer(SPELLINGS["one clock"] + STOPS.format(2, "prob(loss <= over)"), rel_error=0.003)
    assert abs(result.value - truth) < 4 * result.std_error


def test_clocks_that_stop_for_good():
    text = DUE.format(due="inf") + STOPS.format(4, "prob(loss < over)")
    expected = pytest.approx(stats.binom.sf(3, 5, -math.expm1(-0.5)), rel=0.04)
    assert answer(text).value == expected
    assert answer(text, method="naive").value == expected


def test_a_draw_that_sets_two_clocks_is_no_race():
    text = """latent a ~ Exponential(mean = 1); latent b ~ Exponential(mean = 1); latent now = 0
    step { now = min(a, b); d ~ Exponential(mean = 1); a = now + d; b = now + d }
    estimate p = expect(now at 3)"""
    result = answer(text)
    assert abs(result.value - 2.5) < 4 * result.std_error


def test_a_total_that_is_read_at_a_stop():
    """The size of an outbreak has Borel's law."""
    text = """latent cases = 1; walk total = 1
    step { cases ~ Poisson(0.6 * cases); total += cases }
    stop ends = first(cases == 0); estimate p = prob(total at ends > 120)"""
    sizes = np.arange(121, 2000)
    truth = (stats.poisson.pmf(sizes - 1, 0.6 * sizes) / sizes).sum()
    result = answer(text, rel_error=0.03)
    assert abs(result.value - truth) < 4 * result.std_error + 1e-6 * truth


def test_a_draw_of_time_zero_is_not_fresh_at_each_step():
    """The first part rings every d, and the second never does in time."""
    text = """d ~ Exponential(mean = 1); latent a = d; latent b ~ Exponential(mean = 1e9); latent now = 0
    step { now = min(a, b); if a <= now { a = now + d } else { e ~ Exponential(mean = 1e9); b = now + e } }
    estimate p = prob(now at 3 > 6)"""
    result = answer(text)
    assert abs(result.value - math.exp(-2)) < 4 * result.std_error


def test_a_wait_with_the_rate_zero_never_ends():
    text = """latent n = 0; latent clock = 0
    step { dt ~ Exponential(rate = 2 - min(n, 2)); clock += dt; n += 1 }
    stop third = first(n == 3); stop second = first(n == 2); stop over = first(clock > 1)
    estimate p = prob(second < over and not third < over)"""
    result = answer(text)
    assert abs(result.value - math.expm1(-1) ** 2) < 4 * result.std_error + 1e-9
