"""Events of a sample as a whole."""

import pytest
from scipy import stats

import rarelang

CASES = {
    "Kolmogorov and Smirnov's distance": (
        """u ~ Uniform(0, 1, size = 40); let s = sort(u)
        estimate p = prob(max(max((range(40) + 1) / 40 - s), max(s - range(40) / 40)) > 0.45)""",
        stats.kstwo.sf(0.45, 40),
    ),
    "Student's t, which also holds where all draws tie": (
        "x ~ Normal(0.2, 1, size = 25); estimate p = prob(mean(x) / (sd(x) / 5) > 8)",
        stats.nct.sf(8, 24, 1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_known_answer(name):
    text, truth = CASES[name]
    result = rarelang.loads(text).run(seed=1, rel_error=0.02, method="histograms")["p"]
    assert result.status == "ok", result.warnings
    assert abs(result.value - truth) < 4 * result.std_error


def test_it_needs_a_sample():
    with pytest.raises(rarelang.ModelError, match="like draws"):
        rarelang.loads("x ~ Normal(0, 1); estimate p = prob(x > 5)").run(method="histograms")
