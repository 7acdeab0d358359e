"""Runs small models by plain Monte Carlo, and compares what they give with known values."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarelang
from rarelang.ir.statements import flatten
from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import Policy
from rarelang.model.declarations import elaborate
from rarelang.model.model import Draw
from rarelang.support.budget import Halt
from rarelang.syntax.source import Source
from rarelang.targets.preparation import prepare

ROOT = Path(__file__).resolve().parent.parent

STANDARD_ERRORS = 4.5  # a correct estimate misses by more once in 150,000 seeds
FALSE_ALARM = 1e-5  # of each goodness-of-fit test

COUNTER = "walk S = 0\nstep { S += 1 }\n"
COIN_WALK = "walk S = 0\nstep { heads ~ Bernoulli(0.5); S += 2 * heads - 1 }\n"


def run(text, target="native", samples=20_000, params=None):
    """The estimate called `answer`."""
    model = rarelang.loads(text, params)
    return model.run(only="answer", method="naive", samples=samples, seed=1, threads=1, target=target)["answer"]


def exact(prelude, expression, target="native", params=None):
    """The value of an expression that is the same on every path, without the rounding of taking a mean."""
    mean = run(f"{prelude}\nestimate answer = expect({expression})", target, 64, params).value
    return float(f"{mean:.13g}")


def assert_close(estimate, truth):
    """Takes an estimate, or its JSON fields."""
    fields = estimate if isinstance(estimate, dict) else estimate.to_dict()
    assert fields["status"] == "ok", fields["warnings"]
    assert fields["std_error"] < 0.1 * max(abs(truth), 1e-300) or truth == 0, "too rough to test anything"
    assert fields["value"] == pytest.approx(truth, rel=1e-12, abs=STANDARD_ERRORS * fields["std_error"])


def assert_mean(sample, truth):
    error = sample.std() / np.sqrt(len(sample))
    assert sample.mean() == pytest.approx(truth, rel=1e-12, abs=STANDARD_ERRORS * error)


def paths(text, target, count, move=None, extras=()):
    """Paths of a model's first estimate. `move(site)` steers each site; `extras` are further estimates to output."""
    model = elaborate(Source("<model>", text), {}, ROOT)
    sites = [each for each in flatten(model.start + model.step) if isinstance(each, Draw)]
    policy = Policy(
        moves={site.target: move(site) for site in sites} if move else {},
        extras={name: model.queries[name].subject for name in extras},
    )
    kernel = build_kernel(model, next(iter(model.queries.values())), policy)
    return prepare(kernel, target).simulate(count, np.random.SeedSequence(1), 1e6, Halt())


def draws(law, target, count=40_000):
    return paths(f"x ~ {law}\nestimate x = quantile(x, 0.5)", target, count)["value"]


def assert_follows(sample, cdf, *, is_discrete=False):
    """Kolmogorov and Smirnov's test. A count is first spread evenly over its own step of the distribution function."""
    levels = cdf(sample)
    if is_discrete:
        assert np.all(sample == np.round(sample))
        below = cdf(sample - 1)
        levels = below + np.random.default_rng(0).random(len(sample)) * (levels - below)
    assert stats.kstest(levels, "uniform", method="asymp").pvalue > FALSE_ALARM
