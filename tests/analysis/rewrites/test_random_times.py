"""Values that are read at a drawn time, or one step before a stop."""

import numpy as np
import pytest
from plain_runs import COUNTER, assert_close, run
from scipy import stats

import rarelang
from rarelang import ModelError

COUNTS = np.arange(1, 400)
CLAIMS = "walk S = 0\nstep { claim ~ Exponential(mean = 1); S += claim }\n"
YEAR = """walk T = 0; walk S = 0
step { wait ~ Exponential(rate = 10); claim ~ Exponential(mean = 1); T += wait; S += claim }
stop year = first(T > 1)
"""
COMPOUND_TAIL = stats.poisson.pmf(COUNTS, 10) @ stats.gamma.sf(60, COUNTS)


def ruin_from_above_zero(capital, top=900):
    """Steps are +1 or -3, and the last one starts at 1 or 2."""
    system = np.eye(top) - 0.8 * np.eye(top, k=1) - 0.2 * np.eye(top, k=-3)
    return np.linalg.solve(system, 0.2 * np.isin(np.arange(top), [1, 2]))[capital]


RARE = {
    "a drawn number of claims": (f"n ~ Poisson(10)\n{CLAIMS}estimate p = prob(S at n > 60)", COMPOUND_TAIL),
    "a drawn number of heavy claims": (
        "n ~ Poisson(3)\nwalk S = 0\nstep { x ~ Cauchy(0, 1); S += x }\nestimate p = prob(S at n > 1e9)",
        3 / np.pi / 1e9,
    ),
    "the earlier of a stop and a drawn time": (
        f"n ~ Poisson(10)\n{CLAIMS}stop up = first(S > 60)\nestimate p = prob(S at min(up, n) > 60)",
        COMPOUND_TAIL,
    ),
    "an autoregression at a drawn time": (
        "n ~ Poisson(5)\nlatent x = 0\nstep { x ~ Normal(0.9 * x, 1) }\nestimate p = prob(x at n > 13)",
        stats.poisson.pmf(COUNTS, 5) @ stats.norm.sf(13 / np.sqrt((1 - 0.81**COUNTS) / 0.19)),
    ),
    "a drawn time that is rarely early": (
        f"n ~ Geometric(1e-9)\n{CLAIMS}estimate p = prob(n <= 10 and S at n > 12)",
        1e-9 * stats.gamma.sf(12, COUNTS[:10]).sum(),
    ),
    "the claims within a year": (YEAR + "estimate p = prob(S at (year - 1) > 60)", COMPOUND_TAIL),
    "the surplus before ruin": (
        """walk R = 150
        step { hit ~ Bernoulli(0.2); R += 1 - 4 * hit }
        stop ruin = first(R < 0)
        estimate p = prob(R at (ruin - 1) > 0)""",
        ruin_from_above_zero(150),
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_auto_gets_the_known_answer(name):
    text, truth = RARE[name]
    assert truth < 1e-7
    assert_close(rarelang.loads(text).run(seed=1, rel_error=0.02)["p"], truth)


@pytest.mark.parametrize("target", ["native", "numpy"])
@pytest.mark.parametrize(
    ("step", "value", "truth"),
    [
        ("a += x; b += 2 * x", "a at n * b at n", 2 * (5 * 2 + 2 + 2 + 4)),  # Var + mean² of a compound Poisson sum
        ("a += x", "a at n - a at 0", 2),
        ("a += x", "a at (n + 1) - a at n", 1),
        ("a += time * x", "a at n", 5 + 4),
        ("a += n * x", "a at n", 5 + 6),
        ("a += x", "time at n", 2),
        ("a += x", "a at min(n, 1)", 6 - np.exp(-2)),
    ],
)
def test_the_law_is_unchanged(step, value, truth, target):
    text = f"n ~ Poisson(2)\nwalk a = 5; walk b = 0\nstep {{ x ~ Normal(1, 1); {step} }}\n"
    assert_close(run(f"{text}estimate answer = expect({value})", target), truth)


@pytest.mark.parametrize(
    ("count", "event", "truth"),
    [
        ("k ~ Bernoulli(0.5); let n = [10, inf][k]", "S at n > 12", 0.5 * stats.gamma.sf(12, 10)),
        ("k ~ Bernoulli(0.5); let n = 10 if k else 1e12", "k and S at n > 12", 0.5 * stats.gamma.sf(12, 10)),
    ],
)
def test_a_path_that_needs_no_reading_makes_no_steps(count, event, truth):
    model = rarelang.loads(f"{count}\n{CLAIMS}estimate p = prob({event})")
    assert_close(model.run(seed=1, samples=20_000, max_time=20)["p"], truth)


def test_a_sum_of_tenths_rounds_as_written():
    total = 1.0
    for _ in range(3):
        total += 0.1
    text = f"n ~ Binomial(3, 0.5)\nwalk S = 1\nstep {{ S += 0.1 }}\nestimate answer = prob(S at n >= {total!r})"
    assert_close(run(text), 1 / 8)


@pytest.mark.parametrize(
    "query",
    [
        "n ~ Poisson(1)\nestimate answer = expect(S at (n - 1))",
        "stop now = first(S >= 0)\nestimate answer = expect(S at (now - 1))",
    ],
)
def test_a_time_before_the_start_is_still_an_error(query):
    with pytest.raises(ModelError, match=r"a time must be a whole number of steps, from 0 on, but this is -1"):
        run(COUNTER + query)
