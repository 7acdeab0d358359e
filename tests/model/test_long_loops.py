"""A long loop of independent increments stays a loop. Any other is written out, and means the same."""

import pytest
from plain_runs import assert_close, exact, run
from scipy import stats

import rarelang


def test_it_is_tilted_without_being_written_out():
    text = "walk S = 0; step { for i in range(2000) { z ~ Normal(0, 1); S += z } }; estimate p = prob(S at 2 > 400)"
    estimator = rarelang.loads(text).compile()
    assert (estimator.method, estimator.source.count("standard_normal")) == ("tilt", 1)
    assert_close(estimator.run(seed=1, rel_error=0.03), stats.norm.sf(400 / 4000**0.5))


def test_counts_in_a_branch_with_state_that_is_only_read(target):
    text = """
        latent v = [0, 0, 0.001]
        step { if time > 1 { for i in range(600) { k ~ Bernoulli(v[2]); v[0] += k; v[1] -= 2 * k } } }
        estimate answer = prob(v[0] at 3 == 2 and v[1] at 3 == -4)
    """
    assert_close(run(text, target, 4000), stats.binom.pmf(2, 1200, 0.001))


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("k ~ Bernoulli(1); x += k * i", sum(range(500))),
        ("k ~ Bernoulli(1); x += k; y += x", 500 + sum(range(501))),
        ("k ~ Bernoulli(1); x = max(x, k)", 1),
        ("k ~ Bernoulli(1); if x < 7 { x += k }", 7),
    ],
)
def test_other_loops_keep_their_meaning(body, value):
    assert exact(f"latent x = 0; latent y = 0; step {{ for i in range(500) {{ {body} }} }}", "(x + y) at 1") == value


def test_tenths_are_added_in_the_order_written():
    total = 3.0
    for _ in range(500):
        total += 0.1
    assert (
        exact("walk S = 3; step { for i in range(500) { k ~ Bernoulli(1); S += 0.1 * k } }", f"S at 1 == {total!r}")
        == 1
    )
