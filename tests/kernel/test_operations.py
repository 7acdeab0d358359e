import numpy as np
import pytest
from scipy import special

from rarelang.ir.operations import implementation

EDGES = [np.nan, np.inf, -np.inf, 0.0, 1.0, -0.5, 1.5]
POINTS = {"ndtr": np.linspace(-37, 9, 201), "ndtri": np.r_[np.logspace(-300, -0.01, 200), 1 - 1e-12]}


@pytest.mark.parametrize("operation", POINTS)
def test_the_normal_law_without_scipy(operation):
    points = np.r_[POINTS[operation], EDGES].reshape(2, -1)
    np.testing.assert_allclose(implementation(operation)(points), getattr(special, operation)(points), rtol=1e-12)
    assert isinstance(implementation(operation)(0.25), np.float64)
