"""Random models with independent answers, of each kind that `benchmarks/random_models.py` makes."""

import math

import pytest
from families import drifts, regimes, surfaces

import rarelang

# In regimes 3 a count of rare outcomes is held at the end of its range.
# In drifts 27 and 97 the noise jumps at a threshold, and the likeliest way passes just beside it.
CASES = [*((regimes, seed) for seed in range(10)), *((surfaces, seed) for seed in range(3)), (drifts, 27), (drifts, 97)]


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_it_is_right(family, seed):
    _, text, truth = family.random_model(seed)
    result = rarelang.loads(text).run(seed=seed, rel_error=0.02)["p"]
    assert result.status == "ok", result.warnings
    assert abs(result.value - truth) < 4.5 * math.hypot(result.std_error, family.ERROR * truth)
