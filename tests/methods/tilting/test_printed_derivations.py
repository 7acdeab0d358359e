"""What `explain` prints for the papers' examples. The figures were worked out apart from this package."""

import re

import pytest
from plain_runs import ROOT

import rarelang

EXAMPLES = ROOT / "examples"


def explained(name, method="auto", estimate=None, **params):
    return rarelang.load(EXAMPLES / f"{name}.rare", params=params).compile(estimate, method).explain()


@pytest.mark.parametrize(
    ("line", "eigenfunction"),
    [
        ("θ = -0.507741, rate 0.120492", (1.2007, 0.8793, 0.9200)),
        ("θ = 0.815971, rate 0.250546", (0.7462, 1.0248, 1.2290)),
    ],
)
def test_both_tilts_of_the_two_sided_chain(line, eigenfunction):
    text = explained("two_sided_chain")
    printed = re.search(r"r ∝ \((.*)\)", text[text.index(line) :])[1]
    assert [float(each) for each in printed.split(",")] == pytest.approx(eigenfunction, abs=1e-4)
    assert "Perron root 0.413912" in text
    assert "Perron root 7.04681" in text


@pytest.mark.parametrize(
    ("name", "estimate", "line"),
    [
        ("cramer_lundberg", "ever", "θ = -0.2 on reserve"),
        ("orthant_ruin", "p", "θ = (-0.942809, -0.942809) on S[0], S[1]"),
        ("arma_ruin", "p", "θ = 0.189349 on loss"),
    ],
)
def test_lundberg_roots(name, estimate, line):
    text = explained(name, estimate=estimate)
    assert line in text
    assert "the Lundberg root" in text


def test_the_varadhan_sum_of_a_rate_function_that_is_not_convex():
    text = explained("erlang_mixture", "tilt")
    assert "single tilt θ = 0.1, per step" in text
    assert "-0.693147 + 1.306853 = 0.613706 = 0.613706" in text
    assert "efficient (proved)" in text


def test_without_the_slow_scenario_the_second_infimum_is_unbounded():
    text = explained("erlang_mixture", "tilt", fast_share=1)
    assert "single tilt θ = -9, per step" in text
    assert "(-inf) = -inf" in text
    assert "infinite variance" in text
