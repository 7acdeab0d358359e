"""`auto`, with no hint, on models of many shapes."""

import pytest
from counting_models import COUNTING
from learned_answers import assert_solved

NAMES = [
    "three species",
    "long stochastic volatility",
    "double knock-out",
    "stationary Lindley",
    "fine diffusion",
    "inside a band",
    "there and back",
    "heavy autoregression",
    "heavy ruin on a lattice",
    "truncated shocks",
    "flat until it fails",
    "two bridges",
    "weighted votes",
    "truncated strength",
    "misleading slope in a rare regime",
    "three tanks",
    "peak of a series",
    "Asian option",
    "lookback",
    "batch queue",
    "hidden second way",
    "thin curved strip",
    "product of 120 uniforms",
    *COUNTING,
]


@pytest.mark.parametrize("name", NAMES)
def test_auto_gets_the_known_answer(name):
    assert_solved(name)
