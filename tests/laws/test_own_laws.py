"""Laws given by a density or a tail, against SciPy and closed forms."""

import math

import numpy as np
import pytest
from heavy_models import BURR, FISK, assert_agrees, walk
from scipy import stats

import rarelang
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import variable
from rarelang.model.model import Draw

DEFINITIONS = f"""{BURR}{FISK}
dist Bell() {{ support [-inf, inf]; density(x) = exp(-x^2 / 2) / sqrt(2 * pi) }}
dist Stretched(k) {{ support [0, inf]; tail(x) = exp(-x^k) }}
dist Erlang() {{ support [0, inf]; density(x) = x * exp(-x) }}
"""
LOG_TAILS = {
    "Burr(2, 1.5)": lambda x: -1.5 * np.logaddexp(0, 2 * np.log(x)),
    "Fisk(3, 2)": lambda x: -np.logaddexp(0, 3 * np.log(x / 2)),
    "Bell()": stats.norm.logsf,
    "Stretched(0.4)": lambda x: -(x**0.4),
    "Erlang()": lambda x: np.log1p(x) - x,
}


@pytest.mark.parametrize("law", LOG_TAILS)
def test_quantile_and_tail_hold_down_to_1e_300(law):
    model = rarelang.loads(f"{DEFINITIONS}x ~ {law}\nestimate p = prob(x > 1)")._model
    (site,) = (each for each in model.start if isinstance(each, Draw))
    tails, below, above = 10.0 ** -np.array([0.1, 1, 5, 17, 50, 150, 300]), variable("below"), variable("above")
    points = evaluate(site.law.quantile(below, above, *site.args), {below: np.log1p(-tails), above: np.log(tails)})
    assert LOG_TAILS[law](points) == pytest.approx(np.log(tails), abs=1e-4)
    x = variable("x")
    assert evaluate(site.law.log_tail(x, *site.args), {x: points}) == pytest.approx(LOG_TAILS[law](points), abs=1e-4)


@pytest.mark.parametrize(
    ("draws", "truth"),
    [
        ("x ~ Fisk(3, 2)", stats.fisk.sf(1.5, 3, scale=2)),
        ("x ~ Truncated(Burr(2, 1.5), 1, 3)", (3.25**-1.5 - 10**-1.5) / (2**-1.5 - 10**-1.5)),
        ("k ~ Uniform(1, 2)\nx ~ Burr(2, k)", (3.25**-1 - 3.25**-2) / math.log(3.25)),
    ],
)
def test_plain_draws(draws, truth, target):
    assert_agrees(f"{DEFINITIONS}{draws}\nestimate p = prob(x > 1.5)", truth, method="naive", target=target)


def test_a_light_law_is_tilted(target):
    text = DEFINITIONS + walk("x ~ Erlang()", "x", "S at 10 > 70")
    assert assert_agrees(text, stats.gamma.sf(70, 20), target=target).method == "tilt"
