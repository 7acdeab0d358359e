"""Supports, finite chains, listings and discretised laws, against counting by hand and SciPy."""

import itertools
import math

import numpy as np
import pytest
from planners import problem_of
from scipy import stats

from rarelang.analysis.structure.discretisation import Outcomes, SummationRule, even_cells, listed_counts, tilted_mean
from rarelang.analysis.structure.listing import distinct_rows, reachable_states
from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.analysis.structure.typical_draws import at_depth, typical_value
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.ir.expr import constant, variable

DIE = "walk S = 2; step { k ~ Binomial(3, 0.5); S += k - 1 }"


def site_of(law):
    return problem_of(f"x ~ {law}; estimate p = prob(x > 3)").sites[0]


def test_the_support_of_a_walk_is_that_of_all_its_paths():
    problem = problem_of(f"{DIE}; estimate m = expect(S at 4)")
    ends = [2 + sum(steps) for steps in itertools.product(range(-1, 3), repeat=4)]
    assert tuple(problem.supports.at_end(problem.query.subject)) == (min(ends), max(ends))


def test_a_stop_cannot_fire_before_the_fastest_path_arrives():
    problem = problem_of(f"{DIE}; stop high = first(S >= 31); estimate p = prob(high < 40)")
    (stop,) = problem.model.stops
    assert tuple(problem.supports.at_end(stop)) == (math.ceil((31 - 2) / 2), math.inf)


def test_the_chain_holds_the_reachable_states_and_no_walk():
    problem = problem_of(
        "latent a = 0; latent b = 0; walk S = 0\n"
        "step { up ~ Bernoulli(0.5); x ~ Normal(a + b, 1); S += x; b = max(b, a); a = min(a + 1, 2) * up }\n"
        "estimate p = prob(S at 9 > 30)"
    )
    dynamics, seen = problem.dynamics(problem.query.subject), {(0, 0)}
    for _ in range(9):
        seen |= {(min(a + 1, 2) * up, max(a, b)) for a, b in seen for up in (0, 1)}
    assert [var.data for var in dynamics.chain.variables] == ["a", "b"]
    assert set(map(tuple, dynamics.chain.states)) == seen
    assert list(dynamics.chain.tabulate(dynamics.chain.number_of(dynamics.chain.variables))) == list(range(len(seen)))
    assert [var.data for var in dynamics.walks] == ["S"]


def test_listing_closes_on_the_powers_of_two_modulo_seven():
    states, is_closed = reachable_states(np.ones((1, 1)), lambda rows, step: 2 * rows % 7, 100, 100)
    assert (list(states[:, 0]), is_closed) == ([1, 2, 4], True)


@pytest.mark.parametrize(("most_states", "most_steps"), [(5, 100), (100, 5)])
def test_listing_stops_open_at_either_limit(most_states, most_steps):
    states, is_closed = reachable_states(np.zeros((1, 1)), lambda rows, step: rows + 1, most_states, most_steps)
    assert (len(states), is_closed) == (6, False)


def test_signed_zeros_are_one_state_and_undefined_rows_are_none():
    rows = np.array([[0.0, 1], [-0.0, 1], [np.nan, 1], [2, np.inf]])
    assert distinct_rows(rows).tobytes() == np.array([[0.0, 1]]).tobytes()


def test_counts_are_listed_down_to_the_depth():
    problem = problem_of("x ~ Poisson(40); estimate p = prob(x > 3)")
    rule, expected = listed_counts(problem.sites[0], problem.supports.start, {}, 50), stats.poisson(40)
    assert expected.logpmf(rule.size - 1) > -50 > expected.logpmf(rule.size)
    assert Outcomes([rule], {}, 1).log_mass[0] == pytest.approx(expected.logpmf(np.arange(rule.size)))


def test_each_cell_stands_at_its_median_with_its_mass():
    site, cells = site_of("Normal(1, 2)"), even_cells(30, 10, False)
    outcomes = Outcomes([SummationRule(site, len(cells.medians), cells)], {}, 1)
    masses = np.exp(outcomes.log_mass[0])
    assert masses.sum() == pytest.approx(1)
    assert outcomes.values[site.target][0] == pytest.approx(stats.norm(1, 2).ppf(masses.cumsum() - masses / 2))


def test_a_tilted_poisson_law_is_poisson():
    assert list(map(float, tilted_mean(site_of("Poisson(3)"), constant(0.5)))) == pytest.approx([3 * np.exp(0.5)] * 2)


@pytest.mark.parametrize("depth", [1.2, 30, 200])
def test_a_point_at_a_depth_has_that_tail(depth):
    site = site_of("Normal(1, 2)")
    low, high = (float(at_depth(site.law, site.args, sign * depth)) for sign in (-1, 1))
    assert (stats.norm(1, 2).logcdf(low), stats.norm(1, 2).logsf(high)) == pytest.approx((-depth, -depth))


@pytest.mark.parametrize(("law", "value"), [("Poisson(3)", 3), ("Pareto(2, 1)", stats.pareto(2).median())])
def test_a_typical_value_is_the_mean_or_else_the_median(law, value):
    assert float(typical_value(site_of(law))) == pytest.approx(value)


def test_a_table_has_an_axis_for_each_variable_read():
    a, b, c = map(variable, "abc")
    axes = [Axis.counting(a, 2, 1), Axis.counting(c, 9), Axis.counting(b, 3)]
    assert tabulate(10 * a + b, axes_of(10 * a + b, axes)).tolist() == [[10, 11, 12], [20, 21, 22]]
    assert axes_of(a + variable("other"), axes) is None


def test_a_warm_start_matches_searches_by_kind_and_order():
    warm = WarmStart()
    for kind, found in [("a", 1), ("b", 2), ("a", 3)]:
        warm.guess(kind).found = found
    warm.move_on()
    assert [warm.guess(kind).start for kind in "baaa"] == [2, 1, 3, None]
