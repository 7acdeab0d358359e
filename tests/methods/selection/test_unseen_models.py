"""`auto`, with no hint, on models that no method was built around."""

import math

import pytest
from unseen_models import KINDS

import rarelang


@pytest.mark.parametrize("kind", KINDS)
def test_auto_solves_it(kind):
    text, compute = KINDS[kind]
    truth = compute()
    got = rarelang.loads(text).run(seed=2, rel_error=0.02)["p"]
    assert truth < 1e-7
    assert got.status == "ok", got.warnings
    assert abs(got.value - truth) < 4 * math.hypot(got.std_error, 1e-4 * truth)
