"""The chances of a mixture's components, and the next level of a climb."""

import numpy as np
import pytest
from plain_runs import assert_mean
from planners import fresh_pilots, problem_of
from scipy import optimize, stats

from rarelang.ir.expr import Table
from rarelang.kernel.proposal_families import ShiftFamily
from rarelang.methods.shared import naive
from rarelang.methods.shared.controlled_mixture import ControlledMixture
from rarelang.methods.shared.levels import next_level
from rarelang.methods.shared.mixture_weights import chances
from rarelang.methods.shared.plain_survey import plain_survey_of

SHIFTS = np.array([3.0, -3.5])


def two_shifts():
    problem = problem_of("x ~ Normal(0, 1); estimate p = prob(x > 3 or x < -3.5)")
    families = {ShiftFamily(problem.sites[0]): lambda k: [Table("shift", SHIFTS)[k]]}
    return problem, ControlledMixture(problem, problem.query.subject, 2, families)


def test_chances_follow_the_rates_down_to_a_floor():
    assert chances(1000 + np.log([1, 3])) == pytest.approx([0.75, 0.25])
    assert chances(np.array([0.0, 900]))[1] == pytest.approx(1e-3, rel=0.01)


def test_a_mixture_is_unbiased_under_poor_chances():
    problem, mixture = two_shifts()
    kernel = problem.kernel(mixture.policy(np.array([0.1, 0.9])))
    paths = fresh_pilots(target="numpy").paths(kernel, 20_000, 10, 1)
    assert_mean(paths["value"] * np.exp(paths["log_weight"]), stats.norm.sf(3) + stats.norm.sf(3.5))


def test_fitted_chances_approach_the_least_second_moment():
    """The sides hardly overlap, so each adds exp(shift²) P(x > 2 shift) over its chance to the second moment."""
    moments = np.exp(SHIFTS**2) * stats.norm.sf(2 * abs(SHIFTS))
    best = optimize.minimize_scalar(lambda w: moments @ [1 / w, 1 / (1 - w)], bounds=(0.01, 0.99)).x
    fitted = two_shifts()[1].fitted(np.array([0.5, 0.5]), 1, fresh_pilots(target="numpy"))
    # A fifth of the old chances is kept. The standard error from 2,048 paths is under 0.01.
    assert fitted[0] == pytest.approx(0.8 * best + 0.2 * 0.5, abs=0.04)


@pytest.mark.parametrize(
    ("scores", "current", "level"),
    [
        (np.arange(100), -1, 90),
        (np.arange(100), 94, 95),
        (np.arange(100), 97, None),
        (np.repeat([0, 1, 2], [60, 38, 2]), 0, 1),
        (np.zeros(100), -1, None),
    ],
    ids=["a tenth", "above the last", "too few above", "a lattice", "all tied"],
)
def test_the_next_level(scores, current, level):
    assert next_level(scores, current, share=0.1, fewest=3, most=0.95) == level


@pytest.mark.parametrize(("level", "is_common"), [(0, True), (3, False)])
def test_plain_paths_tell_a_common_event(level, is_common):
    problem = problem_of(f"x ~ Normal(0, 1); estimate p = prob(x > {level})")
    assert naive.is_common(problem, problem.query.subject, fresh_pilots(target="numpy")) == is_common


def test_the_survey_scales_a_gap_by_its_typical_shortfall():
    problem = problem_of("walk S = 0; step { x ~ Normal(1, 1); S += x }; estimate p = prob(S at 16 > 50)")
    survey = plain_survey_of(problem, problem.query.subject, fresh_pilots(target="numpy"))
    error_of_median = 4 * np.sqrt(np.pi / 2 / 1024)
    assert survey.horizon == 16
    assert list(survey.event_margins.scales.values()) == pytest.approx([50 - 16], abs=4 * error_of_median)
