"""The problem's facts, and the pilots' estimates, seeds and charges."""

import math

import pytest
from plain_runs import STANDARD_ERRORS
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import constant
from rarelang.kernel.moves import Tilt
from rarelang.kernel.policy import Policy
from rarelang.planning.plan import Strategy
from rarelang.support import budget

WALK = "walk S = 0; step { x ~ Normal(0, 1); S += x }; stop t = first(S > 3); estimate p = "
TAIL = "x ~ Normal(0, 1); estimate p = prob(x > 5)"


def tilted(problem, theta):
    policy = Policy({site.target: Tilt(constant(theta)) for site in problem.sites})
    return Strategy("tilt", (policy,), Verdict("undetermined", "by hand"), steps_per_path=0)


@pytest.mark.parametrize(
    ("query", "length", "latest"),
    [("prob(S at 7 > S at 12)", 12, 12), ("prob(t <= 40)", None, 40), ("expect(S at min(t, 9))", None, 9)],
)
def test_the_times_of_a_query(query, length, latest):
    problem = problem_of(WALK + query)
    assert (problem.fixed_length, problem.latest_time) == (length, latest)


def test_a_trial_has_the_mean_and_the_variance_of_its_tilt():
    problem = problem_of(TAIL)
    trial = fresh_pilots().trial(problem, tilted(problem, 5), problem.query.subject, 20_000)
    summary, truth = trial.summary, stats.norm.sf(5)
    assert abs(summary.log_value - math.log(truth)) < STANDARD_ERRORS * summary.rel_error
    assert summary.cv == pytest.approx(math.sqrt(math.exp(25) * stats.norm.sf(10) / truth**2 - 1), rel=0.05)
    assert trial.is_healthy


def test_a_tilt_for_one_side_is_contradicted_by_one_for_the_likelier_side():
    problem, pilots = problem_of("x ~ Normal(0, 1); estimate p = prob(x > 5.5 or x < -5)"), fresh_pilots()
    up, down = (pilots.trial(problem, tilted(problem, theta), problem.query.subject) for theta in (5.5, -5))
    assert (up.is_contradicted_by(down), down.is_contradicted_by(up)) == (True, False)


def test_a_seed_is_keyed_by_its_purpose_and_not_by_the_order_of_calls():
    problem = problem_of(TAIL)

    def values(*purposes):
        pilots, strategy = fresh_pilots(), tilted(problem, 5)
        return {
            each: pilots.under(each).trial(problem, strategy, problem.query.subject).summary.log_value
            for each in purposes
        }

    assert values("a", "b") == values("b", "a")
    assert len(set(values("a", "b").values())) == 2


def test_a_pilot_that_cannot_be_afforded_is_not_started():
    problem, pilots = problem_of(WALK + "prob(S at 1e9 > 0)"), fresh_pilots()
    with budget.in_force(budget.Budget(budget.Halt(), 1e10)), pytest.raises(budget.OverBudget):
        pilots.paths(problem.kernel(Policy()), 1000, 1e9, 1e9)
    assert pilots.account.samples == 0
