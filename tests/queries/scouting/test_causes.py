"""Each side of an `or` has its share, or is named as unreached."""

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang

normal = stats.norm()
PAIR = "x ~ Normal(0, 1); y ~ Normal(0, 1); k ~ Bernoulli(1e-9)\n"
# A linear congruence leaves no slope towards the one code in 1e9 that opens the lock.
NEEDLE = """fault ~ Bernoulli(5e-10)
latent code = 0; latent lock = 0
step {
  d ~ Categorical(weights = ones(10))
  code = 10 * code + d
  lock = 7654321 * code - 1e9 * floor(7654321 * code / 1e9)
}
"""


def answer(text):
    return rarelang.loads(text).run(seed=1, rel_error=0.02, max_time=20)["p"]


def shares(result):
    return {cause["text"]: cause["share"] for cause in result.to_dict()["causes"]}


def test_independent_causes_share_the_probability():
    result = answer(PAIR + "event storm = x > 6 or y > 6\nestimate p = prob(storm or k)")
    assert_close(result, total := 2 * normal.sf(6) + 1e-9)
    assert shares(result) == pytest.approx({"storm": 1 - 1e-9 / total, "k": 1e-9 / total}, abs=0.03)


def test_shares_add_up_to_more_than_one_where_causes_overlap():
    result = answer(PAIR + "estimate p = prob(x > 5 or (x > 5.1 or x < -9))")
    expected = {"x > 5": 1, "x > 5.1": normal.sf(5.1) / normal.sf(5), "x < -9": 0}
    assert shares(result) == pytest.approx(expected, abs=0.04)


def test_a_cause_that_comes_later_on_the_same_path_counts_too():
    text = "walk S = 0\nstep { z ~ Normal(0, 1); S += z }\nestimate p = prob(S at 1 > 0 or S at 2 > 0)"
    assert shares(answer(text)) == pytest.approx({"S at 1 > 0": 0.8, "S at 2 > 0": 0.8}, abs=0.04)


def test_other_events_have_no_causes():
    assert answer(PAIR + "estimate p = prob(x > 1 and (y > 1 or k))").causes == []


@pytest.mark.parametrize(
    "query",
    [
        "estimate p = prob(lock at 9 == 314159265 or fault)",
        "estimate p = expect(1 + 1e9 * (lock at 9 == 314159265))",
    ],
)
def test_a_needle_withholds_ok_and_is_named(query):
    result = rarelang.loads(NEEDLE + query).run(seed=1, rel_error=0.02, max_time=25)["p"]
    assert result.status == "unreliable"
    assert any(each.startswith("unreached-cause") and "lock at 9 ==" in each for each in result.warnings)


def test_a_side_that_cannot_hold_is_no_cause_for_doubt():
    assert_close(answer(PAIR + "estimate p = prob(floor(x) >= 6 or (k and not k) or x * x < -1)"), normal.sf(6))
