"""The moves of subset simulation keep the law above a level, and the levels multiply to a normal tail."""

import numpy as np
import pytest
from plain_runs import assert_follows
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import variable
from rarelang.ir.statements import Assign, Noise
from rarelang.methods.splitting.method import steer
from rarelang.methods.splitting.subset_simulation import as_chain


def test_moves_keep_the_normal_law_above_the_last_level():
    problem, rng, count = problem_of("x ~ Normal(0, 1); estimate p = prob(x > 50)"), np.random.default_rng(0), 4000
    policy, _ = as_chain(problem, problem.query.subject, problem.sites[0].target, variable("level"), 6, 0.08)
    score, height, _, floor, _ = policy.model.state
    law = stats.truncnorm(2, np.inf)
    first = now = law.rvs(count, random_state=rng)
    for _ in range(10):
        values = {score.var: now, height.var: now, floor.var: 2.0}
        for statement in policy.model.step:
            if isinstance(statement, Assign):
                values[statement.target] = evaluate(statement.value, values)
            elif isinstance(statement, Noise):
                values[statement.target] = {"uniform": rng.random, "normal": rng.standard_normal}[statement.kind](count)
        now = evaluate(score.next, values)
    assert np.mean(now != first) > 0.9
    assert_follows(now, law.cdf)


def test_the_levels_of_a_normal_tail_each_pass_about_three_in_ten():
    problem = problem_of("x ~ Normal(0, 1); estimate p = prob(x > 4)")
    candidate = steer(problem, problem.query.subject, fresh_pilots(target="numpy"))
    summary, expected = candidate.trial.summary, np.log(stats.norm.sf(4)) / np.log(0.3) - 1
    assert len(candidate.strategy.splitting.levels) == pytest.approx(expected, abs=1.5)
    assert summary.rel_error < 0.2
    assert summary.log_value == pytest.approx(stats.norm.logsf(4), abs=4 * summary.rel_error)
