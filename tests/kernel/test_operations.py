import numpy as np
import pytest
from scipy import special

from rarelang.ir.operations import implementation

EDGES = [np.nan, np.inf, -np.inf, 0.0, 1.0, -0.5, 1.5]
POINTS = {"ndtr": np.linspace(-37, 9, 201), "ndtri": np.r_[np.logspace(-300, -0.01, 200), 1 - 1e-12]}
POINTS |= {"log_ndtr": np.r_[-np.logspace(-2, 9, 150), np.arange(37.0)][:185], "ndtri_exp": -np.logspace(-90, 99, 201)}
POINTS["gammaln"] = np.r_[np.logspace(-9, -0.1, 100), np.logspace(0.4, 99, 101)]


@pytest.mark.parametrize("operation", POINTS)
def test_a_few_values_without_scipy(operation):
    points = np.r_[POINTS[operation], EDGES if operation != "gammaln" else EDGES[3:]]
    np.testing.assert_allclose(implementation(operation)(points), getattr(special, operation)(points), rtol=1e-12)
    assert isinstance(implementation(operation)(0.25), np.float64)


def test_log_factorials():
    counts = np.arange(-3.0, 500)
    np.testing.assert_allclose(implementation("gammaln")(counts), special.gammaln(counts), rtol=1e-13)
