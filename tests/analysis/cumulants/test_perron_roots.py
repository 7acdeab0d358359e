"""Matrices held as logs, against NumPy's linear algebra."""

import numpy as np
import pytest

from rarelang.analysis.cumulants.perron import apply_power, perron, reachable
from rarelang.ir.maths import NEVER


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_the_root_and_its_vector_are_those_of_eig(size):
    matrices = np.random.default_rng(0).lognormal(size=(5, size, size))
    for matrix, log_root, log_vector in zip(matrices, *perron(np.log(matrices)), strict=True):
        values, vectors = np.linalg.eig(matrix)
        vector = np.abs(vectors[:, np.argmax(values.real)])
        assert np.exp(log_root) == pytest.approx(values.real.max(), rel=1e-10)
        assert np.exp(log_vector) == pytest.approx(vector / vector.max(), rel=1e-9)


def test_a_cycle_beyond_the_range_of_doubles_has_the_geometric_mean_as_its_root():
    cycle = np.full((1, 3, 3), NEVER)
    cycle[0, [0, 1, 2], [1, 2, 0]] = 1000, 1001, 1005
    assert perron(cycle)[0] == pytest.approx([1002], rel=1e-12)


def test_each_matrix_is_raised_to_its_own_power():
    rng, powers = np.random.default_rng(0), np.array([0, 1, 6, 13])
    matrices, vectors = rng.random((4, 3, 3)), rng.random((4, 3))
    expected = [np.linalg.matrix_power(m, n) @ v for m, n, v in zip(matrices, powers, vectors, strict=True)]
    assert np.exp(apply_power(np.log(matrices), powers, np.log(vectors))) == pytest.approx(np.array(expected))


def test_a_chain_that_only_moves_up_reaches_the_states_above():
    assert np.array_equal(reachable(np.where(np.eye(9, k=1), 0, NEVER)), np.triu(np.ones((9, 9))))
