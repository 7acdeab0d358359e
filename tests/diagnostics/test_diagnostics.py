"""Bad plans are caught, and sound ones are left alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang
from rarelang.diagnostics.concerns import concerns_about
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import constant
from rarelang.kernel.moves import Tilt
from rarelang.kernel.policy import Policy
from rarelang.methods.duo import method as duo
from rarelang.methods.selection import race as auto
from rarelang.methods.tilting import single as tilt
from rarelang.planning.candidate import Candidate
from rarelang.planning.plan import Strategy
from rarelang.sampling.moments import MeanTally, moments_of
from rarelang.targets.executable import Sample

SUM = "walk S = 0; step {{ x ~ Normal(0, 1); S += x }}; estimate p = prob({})"
ONE_SIDED, TWO_SIDED = SUM.format("S at 25 > 25"), SUM.format("abs(S at 25) > 25")


def figure_of(log_weights, hits=None):
    count, tally = len(log_weights), MeanTally(1, is_mean=False, is_conditional=False)
    is_weighted, hits = hits is None, np.ones(count) if hits is None else 1.0 * hits
    for chunk in np.array_split(np.arange(count), 4):
        sample = Sample(
            log_weights[chunk], np.ones(len(chunk), bool), hits[chunk], is_weighted, len(chunk), 0, 0, -np.inf
        )
        tally.add(0, tally.digest(sample))
    return tally.summary()


def names(summary):
    return [concern.name for concern in concerns_about(summary, "prob", "try again", is_bounded=False)]


def test_the_figures_of_known_weights():
    summary = figure_of(np.log(np.random.default_rng(1).permutation([1.0, 3.0] * 500)) - 900)
    assert summary.effective_hits == pytest.approx(2000**2 / 5000)
    assert summary.largest_share == pytest.approx(3 / 2000)
    assert names(summary) == []


@pytest.mark.parametrize(("index", "is_flagged"), [(0.2, False), (0.9, True)])
def test_the_tail_index_of_pareto_weights(index, is_flagged):
    summary = figure_of(index * np.random.default_rng(1).exponential(size=100_000) - 20)
    assert summary.tail_index == pytest.approx(index, abs=0.25)
    assert bool(names(summary)) == is_flagged


def test_tied_weights_are_no_heavy_tail():
    assert names(figure_of(-0.5 * np.random.default_rng(1).poisson(3, 50_000) - 20)) == []


def test_one_heavy_path_is_noticed():
    assert names(figure_of(np.append(np.zeros(9999), math.log(800)) - 20)) == ["dominant-path"]


@pytest.mark.parametrize("hits", [1, 3, 997])
def test_few_hits_or_few_misses_keep_a_binomial_interval(hits):
    summary = figure_of(np.zeros(1000), np.arange(1000) < hits)
    exact = stats.binomtest(hits, 1000).proportion_ci(method="wilson")
    assert (summary.unscaled(summary.low), summary.unscaled(summary.high)) == pytest.approx(tuple(exact), rel=0.02)


def steer_by(theta, verdict):
    def steer(problem, event, *rest):
        policy = Policy(moves={site.target: Tilt(constant(theta)) for site in problem.sites})
        return Candidate(Strategy("tilt", (policy,), verdict, steps_per_path=25))

    return steer


def run(text, **options):
    return rarelang.loads(text).run(seed=1, threads=1, method="tilt", **options)["p"]


@pytest.fixture
def without_scouts(monkeypatch):
    """They would mend a bad plan before the defence that is under test could see it."""
    monkeypatch.setattr("rarelang.queries.scouting.earning.is_proved_complete", lambda *_: True)


def test_an_overdone_tilt_is_mended(monkeypatch):
    monkeypatch.setattr(tilt, "steer", steer_by(2, Verdict("efficient", "wrongly")))
    assert_close(run(ONE_SIDED, samples=50_000), stats.norm.sf(5))


def test_an_overdone_tilt_is_flagged(monkeypatch, without_scouts):
    monkeypatch.setattr(tilt, "steer", steer_by(2, Verdict("efficient", "wrongly")))
    assert run(ONE_SIDED, samples=50_000).status == "unreliable"


def test_a_probe_finds_the_side_that_no_weight_shows(monkeypatch):
    monkeypatch.setattr(tilt, "steer", steer_by(1, Verdict("undetermined", "no theory")))
    result = run(TWO_SIDED)
    assert (result.status, result.warnings[0][:13]) == ("unreliable", "missed-region")


def test_verify_catches_a_wrong_proof(monkeypatch):
    monkeypatch.setattr(tilt, "steer", steer_by(1, Verdict("efficient", "wrongly", is_proved=True)))
    assert run(TWO_SIDED).status == "ok"
    result = run(TWO_SIDED, verify=True)
    assert (result.status, result.verification["agrees"]) == ("unreliable", False)
    assert result.verification["value"] == pytest.approx(2 * stats.norm.sf(5), rel=0.1)


def test_verify_confirms_a_sound_estimate():
    result = run(ONE_SIDED, verify=True)
    assert result.verification["agrees"] and result.verification["method"] not in ("tilt", "mixture", "partition")
    assert result.value == run(ONE_SIDED).value
    assert_close(result, stats.norm.sf(5))


def test_a_search_that_breaks_down_is_a_located_error(monkeypatch):
    monkeypatch.setattr(duo, "steer", lambda *given: 1 / 0)
    monkeypatch.delenv("RARELANG_DEBUG")
    with pytest.raises(rarelang.ModelError, match="broke down"):
        rarelang.loads(ONE_SIDED).run(method="duo")


def run_twice(monkeypatch, text, first, second):
    """The two strategies stand for the first choice of `auto` and its second."""

    def choose(problem, event, pilots, barred=()):
        if "tilt" not in barred:
            return first(problem, event)
        return Candidate(replace(second(problem, event).strategy, method="doob"))

    monkeypatch.setattr(auto, "choose", choose)
    monkeypatch.setattr("rarelang.queries.scouting.earning.shares_of", lambda *_: ())
    return rarelang.loads(text).run(seed=1, threads=1, samples=50_000)["p"]


def test_the_runner_up_stands_in_for_an_uneven_winner(monkeypatch, without_scouts):
    unknown = Verdict("undetermined", "no theory")
    result = run_twice(monkeypatch, ONE_SIDED, steer_by(2, unknown), steer_by(1, unknown))
    assert (result.method, result.warnings[0][:9]) == ("doob", "fell-back")
    assert_close(result, stats.norm.sf(5))


def test_a_runner_up_that_finds_less_does_not_stand_in(monkeypatch, without_scouts):
    unknown = Verdict("undetermined", "no theory")
    text = SUM.format("S at 25 > 25 or S at 1 < -3.6")
    result = run_twice(monkeypatch, text, steer_by(1e-3, unknown), steer_by(1.3, unknown))
    assert result.status == "unreliable"


def test_batches_that_are_each_constant_have_no_negative_variance():
    values, count = np.resize([1, -1, 0.1, -0.1], 4096), 4096
    sample = Sample(np.zeros(count), np.ones(count, bool), values, False, count, count, 0, -math.inf)
    with np.errstate(divide="ignore"):
        assert moments_of(sample, is_mean=True, is_conditional=False).batch_spread > 1e6
