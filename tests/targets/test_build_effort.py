"""A kernel is tuned when the clock says that it pays, so both builds must give the same bits."""

import math

import numpy as np
import pytest
from plain_runs import ROOT

from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import PLAIN
from rarelang.model.declarations import elaborate
from rarelang.support.budget import Halt
from rarelang.syntax.source import Source
from rarelang.targets.preparation import prepare

STEPS = [
    "z ~ Normal(0.9 * x, 1); x = tanh(z) * exp(-abs(z) / 3) + normal_cdf(z)",
    "n ~ Poisson(40 + x); g ~ Gamma(0.5 + n, scale = 0.1); k ~ Binomial(n, 0.3); x = log1p(g + k)",
    "s ~ Compound(Poisson(3), Truncated(LogNormal(0, 1), 0.5, 9)); x = 0.3 * x + sqrt(s)",
]


@pytest.mark.parametrize("step", STEPS)
def test_a_quick_build_and_a_tuned_one_agree(step):
    model = elaborate(Source("<model>", f"latent x = 0\nstep {{ {step} }}\nestimate m = expect(x at 20)"), {}, ROOT)
    kernel = build_kernel(model, model.queries["m"], PLAIN)
    quick, tuned = (
        prepare(kernel, "native", work=work).simulate(200, np.random.SeedSequence(1), 100, Halt())["value"]
        for work in (0, math.inf)
    )
    assert quick.std() > 0
    np.testing.assert_array_equal(quick, tuned)
