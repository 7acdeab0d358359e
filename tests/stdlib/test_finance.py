"""The standard module `finance`, and the example that uses it."""

import math
import re

import pytest
from plain_runs import ROOT, assert_close, assert_follows, assert_mean, paths
from scipy import integrate, stats

import rarelang


def price(payoff, low, high, spot=100, rate=0.03, vol=0.2, t=1, dividend=0):
    """By quadrature over the normal shock, from where the price is `low` to where it is `high`."""
    centre, spread = math.log(spot) + (rate - dividend - vol**2 / 2) * t, vol * math.sqrt(t)
    ends = [(math.log(end) - centre) / spread for end in (low, high)]
    value = integrate.quad(lambda z: payoff(math.exp(centre + spread * z)) * stats.norm.pdf(z), *ends, epsabs=0)[0]
    return math.exp(-rate * t) * value


def vasicek_bond(x, speed, level, vol, t):
    """The integral of the rate is normal."""
    mean = integrate.quad(lambda s: level + (x - level) * math.exp(-speed * s), 0, t)[0]
    variance = integrate.quad(lambda s: (vol * math.expm1(-speed * s) / speed) ** 2, 0, t)[0]
    return math.exp(variance / 2 - mean)


VALUES = {
    "call(7, 5) + 10 * call(3, 5)": 2,
    "put(3, 5) + 10 * put(7, 5)": 2,
    "digital_call(7, 5) + 10 * digital_put(7, 5) + 100 * digital_put(3, 5)": 101,
    "tranche([1, 5, 9], 3, 7) @ [1, 10, 100]": 420,
    "discount(0.05, 2)": math.exp(-0.1),
    "forward(100, 0.05, 2, dividend = 0.01)": 100 * math.exp(0.08),
    "annuity(0.05, 2)": integrate.quad(lambda s: math.exp(-0.05 * s), 0, 2)[0],
    "annuity(0, 2)": 2,
    "black_scholes_call(100, 110, 0.03, 0.2, 2, 0.01)": price(lambda s: s - 110, 110, 1e4, t=2, dividend=0.01),
    "black_scholes_put(100, 20, 0.03, 0.2, 1)": price(lambda s: 20 - s, 1, 20),
    "black_scholes_call(100, 90, 0.03, 0.2, 0) + black_scholes_put(100, 100, 0, 0, 1)": 10,
    "black_scholes_delta(100, 110, 0.03, 0.2, 2, 0.01)": price(lambda s: s / 100, 110, 1e4, t=2, dividend=0.01),
    "black_scholes_delta(100, 90, 0.03, 0.2, 0)": 1,
    "vasicek_bond(0.02, 0.5, 0.05, 0.03, 7)": vasicek_bond(0.02, 0.5, 0.05, 0.03, 7),
    "bridge_crossing(0, 0.5, 1, 2)": stats.norm.pdf(1.5, scale=2**0.5) / stats.norm.pdf(0.5, scale=2**0.5),
    "bridge_crossing(0, 2, 1, 2)": 1,
    "default_probability(0.02, 5)": stats.expon(scale=50).cdf(5),
    "conditional_default(0.01, 0.36, -2)": stats.norm(-1.2, 0.8).cdf(stats.norm.ppf(0.01)),
    "large_pool_quantile(0.01, 0.36, normal_cdf(2))": stats.norm(-1.2, 0.8).cdf(stats.norm.ppf(0.01)),
}


@pytest.mark.parametrize("expression", VALUES)
def test_function(expression):
    model = rarelang.loads(f"import finance\nparam value = {expression}\nestimate e = expect(value)")
    assert model.params["value"] == pytest.approx(VALUES[expression], rel=1e-8, abs=0)


def sample(law, target):
    return paths(f"import finance\nx ~ {law}\nestimate x = expect(x)", target, 100_000)["value"]


CIR_SCALE = 0.3**2 * (1 - math.exp(-1)) / 8


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("GbmReturn(0.5, 0.4, 4)", stats.norm(1.68, 0.8)),
        ("Vasicek(1, 2, 3, 0.4, 0.5)", stats.norm(3 - 2 / math.e, 0.2 * math.sqrt(1 - math.exp(-2)))),
        ("Vasicek(1, 0, 3, 0.4, 4)", stats.norm(1, 0.8)),
        ("CIR(0.1, 2, 0.04, 0.3, 0.5)", stats.ncx2(0.32 / 0.09, 0.1 / math.e / CIR_SCALE, scale=CIR_SCALE)),
    ],
)
def test_transition(law, reference, target):
    assert_follows(sample(law, target), reference.cdf)


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        ("MertonReturn(0.1, 0.2, 3, -0.1, 0.15, 0.5)", 0.5 * (0.04 + 3 * (0.01 + 0.0225))),
        ("KouReturn(0.1, 0.2, 3, 0.3, 10, 5, 0.5)", 0.5 * (0.04 + 3 * (0.3 * 2 / 100 + 0.7 * 2 / 25))),
    ],
)
def test_jumps_are_compensated(law, variance, target):
    returns = sample(law, target)
    assert_mean(math.e**returns, math.exp(0.05))
    assert_mean((returns - returns.mean()) ** 2, variance)


def test_the_option_example_gives_the_answers_in_its_header():
    path = ROOT / "examples" / "option.rare"
    stated = dict(re.findall(r"(\w+) = (\d\.\d+e-\d+)", path.read_text("utf-8")))
    truths = {"price": price(lambda s: s - 300, 300, 1e4), "exercised": price(lambda s: math.exp(0.03), 300, 1e4)}
    results = rarelang.load(path).run(seed=1, rel_error=0.003)
    for name, truth in truths.items():
        assert float(stated[name]) == pytest.approx(truth, rel=1e-4, abs=0)
        assert_close(results[name], truth)
