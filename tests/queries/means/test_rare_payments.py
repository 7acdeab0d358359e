"""Payments that almost never fall due: excess layers, and catastrophes that decide a mean."""

import math

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang

normal = stats.norm()
EXCESS = normal.pdf(5) - 5 * normal.sf(5)
CATASTROPHES = "walk S = 0\nstep { z ~ Normal(0, 1); k ~ Bernoulli(1e-10); S += z + 1e10 * k }\n"
SEVERITY = "Mixture([1 - 1e-9, 1e-9], [Exponential(mean = 1), Exponential(mean = 1e9)])"


def layer(update):
    return f"latent L = 0\nstep {{ z ~ Normal(0, 1); L {update} }}\n"


# Two payments on one path are too rare to show in these answers.
CASES = {
    "a layer is hit": (layer("+= max(z - 5, 0)"), "prob(L at 10 > 0)", 10 * normal.sf(5)),
    "a fading layer is hit": (layer("= 0.9 * L + max(z - 9, 0)"), "prob(L at 10 > 0)", 10 * normal.sf(9)),
    "in small units": (layer("-= 1e-6 * max(z - 5, 0)"), "prob(L at 10 < 0)", 10 * normal.sf(5)),
    "the mean of a layer": (layer("+= max(z - 5, 0)"), "expect(L at 10)", 10 * EXCESS),
    "a layer beside a fee": (layer("+= 1 + 1e7 * max(z - 5, 0)"), "expect(L at 10)", 10 + 1e8 * EXCESS),
    "a penalty on the size of a draw": (
        layer("+= 1 + 1e8 * max(abs(z) - 5, 0)"),
        "expect(L at 10)",
        10 + 2e9 * EXCESS,
    ),
    "a penalty on a moving state": (
        "latent x = 0; walk S = 0\nstep { x ~ Normal(0.5 * x, 1); S += 1 + 1e8 * (x > 6.5) }\n",
        "expect(S at 10)",
        10 + 1e8 * sum(normal.sf(6.5 / math.sqrt((1 - 0.25**t) / 0.75)) for t in range(1, 11)),
    ),
    "among the items of a sum": (f"s ~ Compound(Poisson(3), {SEVERITY})\n", "expect(s)", 6),
    "among the items of a step": (
        f"walk S = 0\nstep {{ s ~ Compound(Poisson(3), {SEVERITY}); S += s }}\n",
        "expect(S at 5)",
        30,
    ),
    "beside common heavy claims": (
        """walk S = 0
        step { x ~ Pareto(5, 1); r ~ Compound(Poisson(1e-8), Pareto(4, 1e8)); S += x + r }
        """,
        "expect(max(S at 6 - 30, 0))",
        8,  # the common claims add 5e-6
    ),
    "two times": (CATASTROPHES, "expect(S at 10 - S at 4 + 6)", 12),
    "a payoff": (CATASTROPHES, "expect(max(S at 9 - 3, 0))", 3 * (normal.pdf(1) - normal.sf(1)) + 9),
    "a shortfall": (CATASTROPHES, "expect(S at 9 given S at 9 > 6)", (3 * normal.pdf(2) + 9) / normal.sf(2)),
    "at a stop": (
        """walk S = 0; latent dead = 0
        step { dead ~ Bernoulli(0.2); k ~ Bernoulli(1e-10); S += 1 + 1e10 * k }
        stop end = first(dead == 1)
        """,
        "expect(S at end)",
        10,
    ),
    "ten kinds": ("k ~ Bernoulli(1e-9, size = 10); z ~ Normal(1, 1)\n", "expect(z + 1e8 * sum(k))", 2),
    "one that the condition excludes": (
        "k ~ Bernoulli(1e-4); z ~ Normal(0, 1)\n",
        "expect(z given z > 4 and k == 0)",
        normal.pdf(4) / normal.sf(4),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_auto_gets_the_known_answer(name):
    text, query, truth = CASES[name]
    assert_close(rarelang.loads(f"{text}estimate p = {query}").run(seed=1, rel_error=0.02)["p"], truth)


def test_likely_paths_take_both_signs_of_a_draw_at_each_time():
    text = """y ~ Normal(0, 1); latent excess = -1
    step { z ~ Normal(0, 1); excess = z * z - 32 }
    stop due = first(excess > 0)
    estimate p = prob(due <= 6 and y > 4)"""
    result = rarelang.loads(text).run(seed=1, method="likely-paths", rel_error=0.02)["p"]
    assert_close(result, 12 * normal.sf(math.sqrt(32)) * normal.sf(4))


def test_a_high_stake_is_found_at_a_random_time():
    text = "n ~ Poisson(3)\n" + layer("+= 1 + 1e8 * (z * z > 32)") + "estimate p = expect(L at n)"
    assert_close(rarelang.loads(text).run(seed=1, rel_error=0.02)["p"], 3 + 6e8 * normal.sf(math.sqrt(32)))


def test_a_named_method_gets_help_with_a_catastrophe():
    text, query, truth = CASES["a shortfall"]
    result = rarelang.loads(f"{text}estimate p = {query}").run(seed=1, method="doob", rel_error=0.02)["p"]
    assert result.method == "doob"
    assert_close(result, truth)


@pytest.mark.parametrize(
    ("step", "truth"),
    [
        ("c ~ Exponential(mean = 1); S += min(c, 20)", -5 * math.expm1(-20)),
        ("z ~ Normal(1, 1); S += z + (z * z > 90)", 5),
    ],
)
def test_a_rare_switch_with_little_at_stake_stays_on_plain_paths(step, truth):
    result = rarelang.loads(f"walk S = 0\nstep {{ {step} }}\nestimate m = expect(S at 5)").run(seed=1)["m"]
    assert result.method == "naive"
    assert_close(result, truth)


def test_a_grid_that_its_pilot_contradicts_is_not_trusted():
    text = """latent L = 0
    step { z ~ Normal(0, 1); c ~ Exponential(mean = 1); L += max(c - 20, 0) + 1e-9 * z }
    estimate p = prob(L at 10 > 1e-6)"""
    assert rarelang.loads(text).run(seed=1, method="doob", samples=50_000)["p"].status == "unreliable"
    assert_close(rarelang.loads(text).run(seed=1, samples=50_000)["p"], 10 * math.exp(-20))
