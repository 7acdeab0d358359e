"""Copulas, `Joint` and the distribution functions, against closed forms in mpmath and against SciPy."""

import math

import mpmath
import numpy as np
import pytest
from plain_runs import assert_close
from scipy import integrate, stats

import rarelang


def answer(text, **options):
    return rarelang.loads(text).run(seed=1, **{"rel_error": 0.03, **options})["answer"]


def clayton(theta, *u):
    return (sum(each**-theta for each in u) - len(u) + 1) ** (-1 / mpmath.mpf(theta))


def gumbel(theta, *u):
    return mpmath.exp(-(sum((-mpmath.log(each)) ** theta for each in u) ** (1 / mpmath.mpf(theta))))


def elliptical(law, rho, level):
    """P(both are above the level), by the law of one given the other."""
    df = law.args[0] if law.args else None

    def given(x):
        scale = math.sqrt((1 - rho**2) * (1 if df is None else (df + x * x) / (df + 1)))
        return law.pdf(x) * (stats.norm if df is None else stats.t(df + 1)).sf((level - rho * x) / scale)

    return integrate.quad(lambda s: given(level * math.exp(s)) * level * math.exp(s), 0, 12, epsabs=0, limit=200)[0]


def both_below(copula, tail):
    with mpmath.workdps(700):
        u = mpmath.mpf(tail)
        return {
            "ClaytonCopula(2, 2)": lambda: clayton(2, u, u),
            "Flipped(ClaytonCopula(2, 2))": lambda: 2 * u - 1 + clayton(2, 1 - u, 1 - u),
            "GumbelCopula(1.7, 2)": lambda: gumbel(1.7, u, u),
            "Flipped(GumbelCopula(1.7, 2))": lambda: 2 * u - 1 + gumbel(1.7, 1 - u, 1 - u),
            "GumbelCopula(1, 2)": lambda: u * u,
            "GaussianCopula([[1, 0.6], [0.6, 1]])": lambda: elliptical(stats.norm(), 0.6, stats.norm.isf(tail)),
            "TCopula([[1, 0.6], [0.6, 1]], 5)": lambda: elliptical(stats.t(5), 0.6, stats.t(5).isf(tail)),
        }[copula]()


@pytest.mark.parametrize("tail", [0.2, 1e-25])
@pytest.mark.parametrize(
    "copula",
    [
        "ClaytonCopula(2, 2)",
        "Flipped(ClaytonCopula(2, 2))",
        "GumbelCopula(1.7, 2)",
        "Flipped(GumbelCopula(1.7, 2))",
        "GumbelCopula(1, 2)",
        "GaussianCopula([[1, 0.6], [0.6, 1]])",
        "TCopula([[1, 0.6], [0.6, 1]], 5)",
    ],
)
def test_both_margins_in_a_tail(copula, tail):
    text = f"""x ~ Joint({copula}, [Normal(0, 1), Exponential(mean = 1)])
        estimate answer = prob(x[0] < {stats.norm.ppf(tail)} and x[1] < {stats.expon.ppf(tail)})"""
    assert_close(answer(text, rel_error=0.05), float(both_below(copula, tail)))


@pytest.mark.parametrize("copula", ["ClaytonCopula(3, 1)", "Flipped(GumbelCopula(2, 1))", "GaussianCopula([[1]])"])
def test_a_margin_at_1e_290(copula):
    text = f"x ~ Joint({copula}, [Normal(0, 1)])\nestimate answer = prob(x[0] < {stats.norm.ppf(1e-290)})"
    found = answer(text, rel_error=0.1)
    assert found.status == "unreliable" or abs(found.value / 1e-290 - 1) < 4 * found.rel_error
    assert abs(found.log10_value + 290) < 0.3


def test_three_margins_of_which_one_is_a_count():
    text = """x ~ Joint(ClaytonCopula(1, 3), [Poisson(3), Gamma(2, scale = 1), Beta(2, 3)])
        estimate answer = prob(x[0] <= 2 and x[1] < 1.5 and x[2] < 0.4)"""
    truth = clayton(1, stats.poisson.cdf(2, 3), stats.gamma.cdf(1.5, 2), stats.beta.cdf(0.4, 2, 3))
    assert_close(answer(text, target="numpy"), float(truth))


def test_a_copula_by_itself_keeps_its_tails_through_inverse_cdf():
    text = """u ~ GaussianCopula([[1, 0.5], [0.5, 1]])
        estimate answer = prob(inverse_cdf(Exponential(mean = 1), u[1]) > 80)"""
    assert_close(answer(text), math.exp(-80))


LAWS = {
    "Normal(1, 2)": stats.norm(1, 2),
    "Gamma(3, scale = 2)": stats.gamma(3, scale=2),
    "StudentT(4)": stats.t(4),
    "Pareto(2, 1)": stats.pareto(2),
    "Poisson(4)": stats.poisson(4),
    "Binomial(20, 0.3)": stats.binom(20, 0.3),
    "Geometric(0.2)": stats.geom(0.2),
    "NegativeBinomial(3, 0.4)": stats.nbinom(3, 0.4),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
}


@pytest.mark.parametrize("law", LAWS)
def test_the_distribution_functions(law):
    points, chances, twin = [-1, 0, 1.5, 7, 35], [1e-9, 0.25, 0.9], LAWS[law]
    text = f"""param below = cdf({law}, {points}); param above = survival({law}, {points})
        param values = inverse_cdf({law}, {chances}); param far = inverse_cdf({law}, 1 - 1e-12)
        z ~ Normal(0, 1); estimate p = prob(z > 0)"""
    found = rarelang.loads(text).params
    np.testing.assert_allclose(found["below"], twin.cdf(points), rtol=1e-9)
    np.testing.assert_allclose(found["above"], twin.sf(points), rtol=1e-9)
    np.testing.assert_allclose(found["values"], twin.ppf(chances), rtol=1e-8)
    np.testing.assert_allclose(found["far"], twin.isf(1e-12), rtol=1e-4)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("GaussianCopula([[1, 0.5], [0.4, 1]])", r"symmetric, but \[0, 1\] is 0.5 and \[1, 0\] is 0.4"),
        ("GaussianCopula([[2, 0.5], [0.5, 1]])", r"diagonal, but \[0, 0\] is 2"),
        ("GaussianCopula([[1, 1.5], [1.5, 1]])", r"between -1 and 1, but \[0, 1\] is 1.5"),
        ("TCopula([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 4)", "eigenvalue -0.8"),
        ("GaussianCopula(0.5)", "square matrix"),
        ("TCopula(eye(2), 0)", "df of TCopula must be positive and finite, but is 0"),
        ("ClaytonCopula(-1, 2)", "theta of ClaytonCopula must be positive and finite, but is -1"),
        ("GumbelCopula(0.5, 2)", "at least 1, but is 0.5"),
        ("Joint(ClaytonCopula(1, 3), [Normal(0, 1), Normal(0, 1)])", "joins 3 margins, but there are 2"),
        ("Joint(Normal(0, 1), [Normal(0, 1)])", "must be a copula"),
        ("Joint(ClaytonCopula(1, 1), [Compound(3, Normal(0, 1))])", "a law with a formula"),
    ],
)
def test_bad_copulas(law, message):
    with pytest.raises(rarelang.ModelError, match=message) as caught:
        rarelang.loads(f"\nx ~ {law}\nestimate p = prob(x[0] > 0)")
    assert caught.value.line == 2
