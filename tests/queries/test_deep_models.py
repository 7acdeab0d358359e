"""Nothing recurses on the size of a model, and what cancels is no fault."""

import math

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang

N = 1200  # more terms than Python has frames


def answer(text, **options):
    return rarelang.loads(text).run(**{"seed": 1, "rel_error": 0.05, "max_time": 20} | options)["p"]


def test_a_long_sum(target):
    text = f"k ~ Poisson(0.002, size = {N}); estimate p = expect(dot(k, range(1, {N + 1})))"
    assert_close(answer(text, target=target), 0.001 * N * (N + 1))


def test_logic_that_alternates():
    lines = ["event e0 = x[0] > 2"]
    lines += [f"event e{i} = (e{i - 1} or x[{i % 3}] > {2 + i}) and x[1] > {-9 - i}" for i in range(1, N // 2)]
    text = "\n".join(["x ~ Normal(0, 1, size = 3)", *lines, f"estimate p = prob(e{N // 2 - 1})"])
    truth = -math.expm1(stats.norm.logcdf([2, 3, 4]).sum())
    assert_close(answer(text, method="likely-paths", max_time=6), truth)


def test_a_long_condition():
    given = " and ".join(f"x > {-9 - i}" for i in range(N))
    assert_close(answer(f"x ~ Normal(1, 1); estimate p = expect(x given {given})"), 1)


@pytest.mark.parametrize("event", ["x - x > 1", "2 * x - x - x > 3"])
def test_draws_that_cancel(event):
    assert answer(f"x ~ Normal(0, 1); estimate p = prob({event})", samples=1000).value == 0
