"""Each kind of query, with and without a condition, and the params of a model."""

import math

import numpy as np
import pytest
from plain_runs import COUNTER, assert_close, exact, run
from scipy import stats

import rarelang

MODEL = "x ~ Normal(0, 1)\ny ~ Exponential(mean = 2)\nk ~ Poisson(3)\nevent high = x > 1\n"
NORMAL = stats.norm


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("prob(high)", NORMAL.sf(1)),
        ("prob(high and not y > 2)", NORMAL.sf(1) * -math.expm1(-1)),
        ("prob(high given x > 0)", 2 * NORMAL.sf(1)),
        ("expect(x - y)", -2),
        ("expect(x given high)", NORMAL.pdf(1) / NORMAL.sf(1)),
        ("expect(sqrt(x)^2 given x > 0)", math.sqrt(2 / math.pi)),
        ("quantile(x, 0.95)", NORMAL.ppf(0.95)),
        ("quantile(x, 0.1)", NORMAL.ppf(0.1)),
        ("quantile(y given y > 1, 0.5)", 1 + 2 * math.log(2)),
    ],
)
def test_query(query, truth, target):
    assert_close(run(f"{MODEL}estimate answer = {query}", target), truth)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_the_quantile_of_a_count_is_a_count(level, target):
    assert run(f"{MODEL}estimate answer = quantile(k, {level})", target).value == stats.poisson(3).ppf(level)


def test_a_condition_spares_a_value_that_never_comes(target):
    model = f"{COUNTER}b ~ Bernoulli(0.5)\nstop tau = first(b and S >= 3)\n"
    assert run(model + "estimate answer = expect(S at tau given tau <= 5)", target).value == pytest.approx(3)


def test_no_hit_gives_a_bound(target):
    estimate = run(f"{MODEL}estimate answer = prob(x > 9)", target)
    assert estimate.status == "unreliable"
    assert NORMAL.sf(9) < estimate.interval[1] < 1e-3


PARAMS = "param n = 4\nparam b = n / 2\nparam v = ones(n) * b"


@pytest.mark.parametrize(
    ("params", "total"),
    [({}, 8), ({"n": 6}, 18), ({"b": 1}, 4), ({"v": [1, 2]}, 3), ({"v": np.eye(3)}, 3), ({"n": "2^3"}, 32)],
)
def test_later_defaults_follow(params, total, target):
    assert exact(PARAMS, "sum(v)", target, params) == pytest.approx(total)


def test_warnings_point_at_what_is_idle():
    model = rarelang.loads("param unused = 1\nwalk S = 0\nestimate a = expect(S at 1)")
    assert [warning.splitlines()[0] for warning in model.warnings] == [
        "<model>:1:7: warning: unused is never used",
        "<model>:2:6: warning: no step changes S",
    ]
