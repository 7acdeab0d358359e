"""Alias tables, and classes of like rows."""

import numpy as np
import pytest
from plain_runs import assert_follows, draws
from scipy import special

from rarelang.ir.expr import constant
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.alias import alias_table
from rarelang.support.clustering import classes_of


@pytest.mark.parametrize("seed", range(5))
def test_an_alias_table_gives_each_outcome_its_mass(seed):
    rng = np.random.default_rng(seed)
    for size in (1, 2, 7, 100_000):
        for masses in (
            rng.integers(1, 4, size) * (np.arange(size) % 3 != 1),
            rng.random(size) ** 60,
            np.full(size, 0.1),
        ):
            own, others = alias_table(1.0 * masses)
            found = (own + np.bincount(others, 1 - own, size)) / size
            np.testing.assert_allclose(found, masses / masses.sum(), rtol=1e-6)


def test_a_long_categorical(target):
    sample = draws("Categorical(weights = range(1, 50_001))", target)
    assert_follows(sample, lambda k: (k + 1) * (k + 2) / (50_000 * 50_001), is_discrete=True)


def test_a_remote_light_row_gets_a_class_of_its_own():
    rng = np.random.default_rng(1)
    features, masses = rng.random((3, 20_000)), np.ones(20_000)
    features[1, 777], masses[777] = 5, 1e-15
    found = classes_of(features, masses, 32)
    assert (found.labels == found.labels[777]).sum() == 1
    assert found.masses.sum() == pytest.approx(19_999)
    assert np.array_equal(found.labels[found.typical], np.arange(len(found.masses)))


def test_few_distinct_rows_are_told_apart_exactly():
    found = classes_of(np.array([np.arange(1000) % 5, np.arange(1000) % 2], dtype=float), np.ones(1000), 32)
    assert (found.is_exact, found.masses.tolist()) == (True, [100] * 10)


@pytest.mark.parametrize("depth", [3, 30, 60, 300, 680])
def test_the_beta_quantile_near_its_end(depth):
    x = float(SCALAR_LAWS["Beta"].quantile(*map(constant, (-depth, np.log1p(-np.exp(-depth)), 2.3, 16))))
    assert np.log(special.betainc(2.3, 16, x)) == pytest.approx(-depth, rel=1e-12)
