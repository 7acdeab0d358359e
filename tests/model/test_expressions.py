"""Operators and functions, computed at run time on both targets and folded at compile time."""

import math

import pytest
from plain_runs import exact
from scipy import stats

# Draws with no spread: their values are fixed, but the compiler cannot fold them.
DRAWN = "one ~ Normal(1, 0); two ~ Normal(2, 0); three ~ Normal(3, 0)"
FOLDED = "param one = 1; param two = 2; param three = 3"
ARRAYS = "\nlet v = [one, two, three]\nlet M = [[one, two], [three, 4]]"

CASES = {
    "one + two * three": 7,
    "one - two - three": -4,
    "one - (two - three)": 2,
    "12 / two / three": 2,
    "12 / (two / three)": 18,
    "-three^2": -9,
    "(-three)^2": 9,
    "two^three^two": 512,
    "(two^three)^two": 64,
    "two ** -one": 0.5,
    "two * -three + +one": -5,
    "one + two < 4": 1,
    "not one > two and three < two": 0,
    "one < two or one > two and three < two": 1,
    "one if two > three else two if three > 4 else three": 3,
    "one + 1 if false or two == 2 else 0": 2,
    "one < two <= 2 != three": 1,
    "one < three < two": 0,
    "(one < two) + (two < three) - (three >= 4)": 2,
    "-(one < two)": -1,
    "one and true": 1,
    "one * (.5 + 1e-1 + 5_000 + 2. + 1E+1)": 5012.6,
    "one * pi": math.pi,
    "one / 0 == inf": 1,
    "0.1 * one + 0.2 * one > 0.3": 1,
    "(1e16 * one + one) - 1e16": 0,
    "log(-one) if one < 0 else 5": 5,
    "one > 0 or log(-one) > 0": 1,
    "one < 0 and sqrt(-one) > 0": 0,
    "abs(-two) + sqrt(two)": 2 + math.sqrt(2),
    "exp(two) + log(three)": math.exp(2) + math.log(3),
    "log1p(1e-20 * one) / expm1(2e-20 * one)": 0.5,
    "sin(one) + 10 * cos(two) + 100 * tanh(three)": math.sin(1) + 10 * math.cos(2) + 100 * math.tanh(3),
    "10 * floor(-three / 2) + ceil(three / 2)": -18,
    "normal_cdf(-10 * three)": stats.norm.cdf(-30),
    "normal_quantile(one / 1000)": stats.norm.ppf(0.001),
    "10 * min(three, one, two) + max(v)": 13,
    "sum(max(v, 2))": 7,
    "sum(v * v) + prod(v + 1) + len(v)": 41,
    "norm(v)": math.sqrt(14),
    "dot(v, v) + v @ v": 28,
    "(M @ [1, 10])[1] + ([1, 10] @ M)[1]": 85,
    "(M @ M)[1, 0] + (M * M)[1][0]": 24,
    "outer(v, [1, 10])[2, 1]": 30,
    "sum(M + [10, 20])": 70,
    "sum(diag(M)) + diag(v)[1, 1] + diag(v)[0, 1]": 7,
    "one * (sum(zeros(3)) + sum(ones(2, 3)) + sum(eye(4)))": 10,
    "cholesky([[4 * one, two], [two, 10]])[1, 1]": 3,
    "one * stationary([[0.9, 0.1], [0.3, 0.7]])[0]": 0.75,
    "v[two] + [5, 6, 7][one] + M[one, one - 1]": 12,
    "sum(M[one]) + sum(M[:, one]) + sum(v[1:])": 18,
    "sum(v if v > 1.5 else 10)": 15,
    "v[three] if three < 3 else -1": -1,
}


@pytest.mark.parametrize("expression", CASES)
def test_at_run_time(expression, target):
    assert exact(DRAWN + ARRAYS, expression, target) == pytest.approx(CASES[expression], rel=1e-12, abs=0)


@pytest.mark.parametrize("expression", CASES)
def test_at_compile_time(expression):
    assert exact(FOLDED + ARRAYS, expression, "numpy") == pytest.approx(CASES[expression], rel=1e-12, abs=0)
