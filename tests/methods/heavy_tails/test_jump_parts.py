"""Strata, thresholds and chances of a jump, and the ladder heights of ruin."""

import numpy as np
import pytest
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.analysis.structure.tabulation import Axis, tabulate
from rarelang.ir.expr import Table, constant, variable
from rarelang.methods.heavy_tails import pollaczek_khinchine
from rarelang.methods.heavy_tails.jump_analysis import jump_analysis_of, structure_of
from rarelang.methods.heavy_tails.jump_strata import count_tilts_for, strata_of
from rarelang.methods.shared import naive


def strata_for(log_chances):
    draw, regime = variable("draw"), variable("regime")
    axes = [Axis.counting(regime, len(log_chances))]
    strata = strata_of({draw: Table("log_chance", np.array(log_chances))[regime]}, axes)
    return [each.log_chance for each in strata], np.array([tabulate(each.members[draw], axes) for each in strata])


def test_regimes_with_like_chances_share_a_stratum():
    tops, members = strata_for([-20, -5, -6, -np.inf, -21])
    assert tops == [-5, -20]
    assert members.tolist() == [[0, 1, 1, 0, 0], [1, 0, 0, 0, 1]]


def test_strata_widen_until_they_are_few_and_still_hold_each_regime_once():
    tops, members = strata_for(-4.0 * np.arange(40))
    assert 1 < len(tops) <= 6
    assert members.sum(axis=0).tolist() == [1] * 40


def test_a_seldom_stratum_is_tilted_to_one_draw_and_a_common_one_to_its_size_biased_mean():
    seldom, varied = np.repeat([0, 1], [99, 1]), np.repeat([1, 9], 50)
    found = [(each.stratum, each.count, each.is_seldom) for each in count_tilts_for([seldom, varied, seldom])]
    assert found == [(0, 1, True), (1, pytest.approx(varied @ varied / varied.sum()), False)]


def test_the_heavy_draw_of_a_sum_is_found_with_its_factor_and_its_median():
    problem = problem_of(
        "walk S = 0; step { x ~ Pareto(2, 1); z ~ Normal(0, 1); S += z - 3 * x }\n"
        "estimate p = prob(2 * (S at 5) < -900)"
    )
    structure = structure_of(problem, problem.query.subject)
    (jump,), (threshold,) = structure.jumps, structure.thresholds
    assert (jump.site.target.data, float(jump.factors[0])) == ("x", -3)
    assert float(jump.centre) == pytest.approx(stats.pareto(2).median())
    assert (threshold.sign, threshold.level, structure.horizon, structure.is_exact) == (-1, 450, 5, True)


def test_far_out_a_jump_has_the_tail_at_the_threshold():
    problem = problem_of("walk S = 0; step { x ~ Pareto(2, 1); S += x }; estimate p = prob(S at 5 > 1e6)")
    analysis = jump_analysis_of(problem, problem.query.subject, fresh_pilots(target="numpy"))
    ((down, up),) = analysis.log_chances.values()
    assert (float(down), float(up)) == pytest.approx((-np.inf, stats.pareto(2).logsf(1e6)), abs=1e-4)


def test_ruin_becomes_a_geometric_sum_of_ladder_heights():
    """Pareto(3, 1) claims have the mean 1.5, and from 1 on their ladder height has the tail 1 / (3 x²)."""
    problem = problem_of(
        "walk S = 0; step { x ~ Pareto(3, 1); w ~ Exponential(mean = 1); S += x - 2 * w }\n"
        "stop ruin = first(S > 500); estimate p = prob(ruin < inf)"
    )
    static = []

    def inner(derived, event, pilots):
        static.append(derived)
        return naive.steer(derived, event, pilots)

    assert pollaczek_khinchine.applies(problem, problem.query.subject)
    pollaczek_khinchine.steer(problem, problem.query.subject, fresh_pilots(target="numpy"), inner)
    count, height = static[0].sites
    assert float(count.law.mass(constant(4), *count.args)) == pytest.approx(0.25 * 0.75**4, rel=1e-4)
    assert float(height.law.log_tail(constant(100), *height.args)) == pytest.approx(-np.log(3e4), abs=1e-4)
