"""Random models with independent answers, of each kind that `benchmarks/random_models.py` makes."""

import math

import pytest
from families import drifts, regimes, surfaces, switches

import rarelang

# In regimes 3 a count of rare outcomes is held at the end of its range.
# In drifts 27 and 97 the noise jumps at a threshold, and the likeliest way passes just beside it.
# In switches 38 a learned tilt misses a small lobe, and in 22 the cumulant is too dear to search.
SEEDS = {regimes: range(10), surfaces: range(3), drifts: (27, 97), switches: (22, 38)}
CASES = [(family, seed) for family, seeds in SEEDS.items() for seed in seeds]


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_it_is_right(family, seed):
    _, text, truth = family.random_model(seed)
    result = rarelang.loads(text).run(seed=seed, rel_error=0.02)["p"]
    assert result.status == "ok", result.warnings
    assert abs(result.value - truth) < 4.5 * math.hypot(result.std_error, family.ERROR * truth)
