"""A rare condition that shares no draw with the rest of a query is planned apart from it."""

import pytest
from plain_runs import assert_close
from planners import problem_of
from scipy import stats

import rarelang
from rarelang.queries.modules import modules_of
from rarelang.queries.scouting.causes import text_of

normal = stats.norm()
DRAWS = "z ~ Normal(0, 1); y ~ Normal(0, 1); x ~ Normal(0, 1, size = 6)\n"
WALK = "walk S = 0\nstep { w ~ Normal(0, 1); S += w }\n"
P = normal.sf(6)


@pytest.mark.parametrize(
    ("query", "modules"),
    [
        ("expect(z + 5 * (y > 6))", {"y > 6"}),
        ("expect(z + 5 * (z + y > 6))", set()),
        ("prob(z > 6 given z > 6 or y > 6)", {"z > 6", "y > 6"}),
        ("expect(S at 3 + (S at 2 > 6))", set()),
        ("expect(z + sum(x > 6))", set()),
    ],
)
def test_a_module_shares_no_draw(query, modules):
    problem = problem_of(f"{DRAWS}{WALK}estimate p = {query}")
    assert {text_of(problem, each) for each in modules_of(problem)} == modules


@pytest.mark.parametrize(
    ("query", "truth", "is_apart"),
    [
        ("expect(1 + S at 4 + 1e9 * (y > 6))", 1 + 1e9 * P, True),
        ("prob(z > 6 given z > 6 or y > 6)", 0.5, True),
        ("expect(z + 99 * (y > 6) given z + 99 * (y > 6) > 6)", (normal.pdf(6) + 99 * P) / (2 * P), True),
        ("quantile(z + 99 * (y > 6), 1 - 2e-9)", normal.isf(2e-9 - P), True),
        ("expect(1 + 1e18 * (y > 6) * (z > 6))", 1 + 1e18 * P * P, False),
    ],
)
def test_it_is_planned_apart_unless_the_rest_must_be_steered_with_it(query, truth, is_apart):
    result = rarelang.loads(f"{DRAWS}{WALK}estimate p = {query}").run(seed=1, rel_error=0.02, threads=1)["p"]
    assert_close(result, truth)
    assert ("planned apart" in result.verdict["reason"]) == is_apart


def test_what_is_counted_twice_is_within_the_error():
    text = "u ~ Uniform(0, 1)\nestimate p = expect(1000 + (u < 1e-5))"
    assert_close(rarelang.loads(text).run(seed=1, threads=1)["p"], 1000 + 1e-5)
