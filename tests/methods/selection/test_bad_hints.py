"""Learning that fails, hints that mislead, and time that runs out."""

import pytest
from learned_answers import MODELS, assert_near
from plain_runs import assert_close
from scipy import stats

import rarelang

TWO_SIDES = """
    walk x = 0
    step { z ~ Normal(0, 1); x += z }
    HINT
    estimate p = prob(x at 9 > 15 or x at 9 < -15.2)"""

# No margin tells how near a path is, and the lottery cannot be tilted.
NEEDLE = """
    latent x = 0
    step { x ~ Truncated(Mixture([0.5, 0.5], [Normal(0, 1), Normal(0, 1.1)]), -50, 50) }
    estimate p = prob(floor(x / 9) at 3 == 1)"""


@pytest.mark.parametrize(
    ("method", "hint"),
    [
        ("splitting", "score x"),
        ("splitting", "score -abs(x)"),
        ("splitting", "score 1"),
        ("splitting", "score log(x - 100)"),
        ("duo", "link 0 * x, time"),
        ("duo", "link exp(40 * x), 1 / x, sqrt(x)"),
    ],
)
def test_a_bad_hint_leaves_the_answer_alone(method, hint):
    got = rarelang.loads(TWO_SIDES.replace("HINT", hint)).run(method=method, seed=1, rel_error=0.05)["p"]
    assert_near(got, stats.norm.sf(5) + stats.norm.sf(15.2 / 3))


@pytest.mark.parametrize("method", ["doob", "duo", "likely-paths", "splitting"])
def test_a_forced_method_that_finds_no_way_says_so(method):
    with pytest.raises(rarelang.ModelError, match=f"the method {method} cannot apply"):
        rarelang.loads(NEEDLE).run(method=method, seed=1)


def test_auto_finds_what_has_no_slope():
    assert_close(rarelang.loads(NEEDLE).run(seed=1, samples=50_000)["p"], stats.norm.sf(9, scale=1.1) / 2)


@pytest.mark.parametrize("method", ["duo", "splitting"])
def test_time_that_runs_out_in_learning_gives_no_figure(method):
    got = rarelang.loads(MODELS["ten thousand steps"][0]).run(method=method, seed=1, max_time=0.01)["p"]
    assert (got.status, got.samples) == ("unreliable", 0)
