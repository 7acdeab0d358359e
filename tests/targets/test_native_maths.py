"""The native target's own log, exp and sincos, against NumPy."""

import numpy as np
import pytest

from rarelang.ir.expr import ZERO, apply, variable
from rarelang.kernel.kernel import Kernel, Stage
from rarelang.targets.executable import Halt, Paths, prepare
from rarelang.targets.native.elementary import sincos_of_turns

EDGES = [0, 1, -1, 5e-324, 2.2e-308, 1e-300, 1.797e308, 709.78, 709.79, -708.4, -745.1, -745.2, np.inf, -np.inf, np.nan]


def natively(function, inputs):
    x, y, steps, going = map(variable, ("x", "y", "steps", "going"))
    start = Stage((), {steps: ZERO, going: ZERO, x: ZERO})
    kernel = Kernel(start, Stage((), {}), Stage((), {y: function(x)}), steps, going, {"value": y}, {})
    executable, batch = prepare(kernel, "native"), Paths(kernel, len(inputs))
    batch[x][:] = inputs
    executable.run_stage("finish", batch, executable.generator(np.random.SeedSequence(0), Halt()))
    return batch[y]


@pytest.mark.parametrize("name", ["log", "exp", "log1p", "expm1", "sin", "cos", "tanh", "sqrt", "floor", "ceil"])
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


@pytest.mark.parametrize(("which", "reference"), [(0, np.sin), (1, np.cos)])
def test_sincos(which, reference):
    turns = np.linspace(0, 1, 40_001)
    computed = natively(lambda x: sincos_of_turns(x)[which], turns)
    np.testing.assert_allclose(computed, reference(2 * np.pi * turns), rtol=0, atol=1.5e-15)


def test_a_small_sine_keeps_its_digits():
    turns = np.geomspace(1e-300, 0.1, 1000)
    np.testing.assert_allclose(natively(lambda x: sincos_of_turns(x)[0], turns), np.sin(2 * np.pi * turns), rtol=1e-15)
