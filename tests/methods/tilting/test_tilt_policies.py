"""The weights of tilted paths, against the likelihood ratios of normal shifts."""

from dataclasses import replace

import numpy as np
import pytest
from plain_runs import assert_mean
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.methods.tilting.policy import TiltPolicies
from rarelang.methods.tilting.rates import rate_analysis_of
from rarelang.methods.tilting.verdicts import single_verdict

WALK = "walk S = 0; step { x ~ Normal(0, 1); S += x }"
CHANCES = np.array([0.7, 0.3])


def both_sides():
    """The tilts of S at 4 are 2 and -2.25, so they shift it to 8 and -9."""
    problem = problem_of(f"{WALK}; estimate p = prob(S at 4 > 8 or S at 4 < -9)")
    analysis = rate_analysis_of(problem, problem.query.subject)
    return problem, TiltPolicies(problem, problem.query.subject, analysis, analysis.points)


def run(problem, policy):
    (total,) = problem.model.readings
    return fresh_pilots(target="numpy").paths(problem.kernel(replace(policy, extras={"S": total})), 4000, 10, 4)


def test_one_tilt_weighs_a_path_by_the_ratio_of_densities():
    problem, tilts = both_sides()
    paths = run(problem, tilts.single())
    assert_mean(paths["S"], 8)
    expected = stats.norm(0, 2).logpdf(paths["S"]) - stats.norm(8, 2).logpdf(paths["S"])
    assert paths["log_weight"] == pytest.approx(expected, abs=1e-3)


def test_a_mixture_weighs_a_path_by_its_whole_density():
    problem, tilts = both_sides()
    paths = run(problem, tilts.mixture(CHANCES))
    mixed = stats.norm([8, -9], 2).pdf(paths["S"][:, None]) @ CHANCES
    assert paths["log_weight"] == pytest.approx(stats.norm(0, 2).logpdf(paths["S"]) - np.log(mixed), abs=1e-3)


@pytest.mark.parametrize(("part", "distance"), [(0, 4), (1, 4.5)])
def test_each_part_of_a_partition_estimates_its_own_side(part, distance):
    problem, tilts = both_sides()
    paths = run(problem, tilts.part(part, CHANCES))
    assert_mean(paths["value"] * np.exp(paths["log_weight"]), stats.norm.sf(distance))


@pytest.mark.parametrize(("other", "efficiency"), [(-23, "not efficient"), (-25, "efficient")])
def test_one_tilt_is_efficient_once_the_other_side_is_three_times_as_far(other, efficiency):
    """With I(x) = x² / 8 and the tilt 2, the Varadhan condition is -8 + x² / 8 + 2x >= 16, so x <= -24."""
    problem = problem_of(f"{WALK}; estimate p = prob(S at 4 > 8 or S at 4 < {other})")
    assert single_verdict(rate_analysis_of(problem, problem.query.subject)).efficiency == efficiency
