"""The native target's own log, exp, sincos and table reads, against NumPy."""

import mpmath
import numpy as np
import pytest
from scipy import special

from rarelang.ir.expr import ZERO, Table, apply, variable
from rarelang.kernel.program import Kernel, Stage
from rarelang.support.budget import Halt
from rarelang.targets.executable import Paths
from rarelang.targets.native.elementary import minus_log, sincos_of_right_angles
from rarelang.targets.preparation import prepare

EDGES = [0, 1, -1, 5e-324, 2.2e-308, 1e-300, 1.797e308, 709.78, 709.79, -708.4, -745.1, -745.2, np.inf, -np.inf, np.nan]


def natively(function, inputs):
    x, y, steps, going = map(variable, ("x", "y", "steps", "going"))
    start = Stage((), {steps: ZERO, going: ZERO, x: ZERO})
    kernel = Kernel(start, Stage((), {}), Stage((), {y: function(x)}), steps, going, {"value": y}, {})
    executable, batch = prepare(kernel, "native"), Paths(kernel, len(inputs))
    batch[x][:] = inputs
    executable.run_stage("finish", batch, executable.generator(np.random.SeedSequence(0), Halt()))
    return batch[y]


@pytest.mark.parametrize(
    "name", ["log", "exp", "log1p", "expm1", "sin", "cos", "tanh", "sqrt", "floor", "ceil", "log10"]
)
def test_within_a_few_units_in_the_last_place(name):
    sizes = np.geomspace(1e-320, 1e308, 20_001)
    near_one = np.geomspace(1e-16, 1, 2001)
    inputs = np.concatenate(
        [
            EDGES,
            sizes,
            -sizes,
            1 + near_one,
            near_one - 1,
            1 - near_one,
            np.linspace(-750, 750, 20_001),
            np.linspace(-2, 2, 20_001),
        ]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(natively(lambda x: apply(name, x), inputs), getattr(np, name)(inputs), 1e-15, 1e-323)


def test_the_normal_law_keeps_its_digits_far_out():
    x = np.concatenate([np.linspace(-37, 9, 461), np.geomspace(1e-20, 1, 40)])
    expected = [float(mpmath.ncdf(each)) for each in x.tolist()]
    np.testing.assert_allclose(natively(lambda x: apply("ndtr", x), x), expected, rtol=2e-13)
    ends = natively(lambda x: apply("ndtr", x), [-np.inf, -50, 50, np.inf, np.nan])
    np.testing.assert_array_equal(ends, [0, 0, 1, 1, np.nan])


@pytest.mark.parametrize("divisor", [3, -3, 0.1, 0, np.inf])
def test_the_remainder_is_numpys(divisor):
    x = np.concatenate([np.arange(-7, 7, 0.25), EDGES])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(natively(lambda x: apply("mod", x, divisor), x), np.mod(x, divisor))


@pytest.mark.parametrize("which", [0, 1])
def test_the_sine_and_cosine_of_variates(which):
    x = np.concatenate([np.linspace(-1, 1, 40_001), np.geomspace(1e-300, 0.1, 1000)])
    expected = np.sin(np.pi / 2 * (1 - np.abs(x) if which else x))
    np.testing.assert_allclose(natively(lambda x: sincos_of_right_angles(x)[which], x), expected, rtol=2e-9)


def test_the_logarithm_of_variates():
    u = np.concatenate([np.geomspace(2.0**-64, 0.9, 20_001), 1 - np.geomspace(1e-16, 0.5, 20_001)])
    np.testing.assert_allclose(natively(minus_log, u), -np.log(u), rtol=1e-9)


@pytest.mark.parametrize(("fixed", "nearest"), [(0, 0), (2, 2), (-1, 0), (99, 10)])
def test_tables_that_are_read_at_a_fixed_and_a_varying_index(fixed, nearest):
    values, x = np.random.default_rng(1).random((11, 11, 11)), np.arange(-3.0, 15)
    table, at = Table("cube", values), np.clip(x, 0, 10).astype(int)
    found = natively(lambda x: table[fixed, x, x] + table[x, fixed, 1] - table[x, 3, fixed], x)
    np.testing.assert_array_equal(found, values[nearest, at, at] + values[at, nearest, 1] - values[at, 3, nearest])


def test_log_of_the_normal_law_and_its_inverse():
    x = np.r_[-np.logspace(-3, 8, 400), np.linspace(0, 37, 200)]
    np.testing.assert_allclose(natively(lambda x: apply("log_ndtr", x), x), special.log_ndtr(x), rtol=4e-13)
    y = -np.logspace(-300, 300, 4000)
    y = np.r_[y, np.linspace(-900, -0.01, 2000)]
    found = natively(lambda y: apply("ndtri_exp", y), y)
    np.testing.assert_allclose(found, special.ndtri_exp(y), rtol=1e-12, atol=1e-14)
    ends = natively(lambda y: apply("ndtri_exp", y), [-np.inf, 0, 1, np.nan])
    np.testing.assert_array_equal(ends, [-np.inf, np.inf, np.nan, np.nan])
    ends = natively(lambda x: apply("log_ndtr", x), [-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(ends, [-np.inf, 0, np.nan])
