"""What the pictures and `simulate` show."""

import io
import math
import sys

import numpy as np
import pandas as pd
import pytest
from commands import RUIN, command, written
from plain_runs import ROOT, assert_follows, assert_mean
from scipy import stats

import rarelang

WALK = "walk S = 0\nstep { x ~ Normal(0, 1); S += x }\n"
RARE, ORDINARY = "paths that reach the event", "ordinary paths"


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


@pytest.mark.parametrize("claim", ["Exponential(mean = 1)", "Lomax(3, 2)"])
def test_rare_paths_reach_the_boundary(claim):
    model = rarelang.loads(RUIN.replace("Exponential(mean = 1)", claim), {"capital": 80})
    paths, convergence = model.plot(seed=1).axes
    assert (paths.get_ylabel(), convergence.get_xscale()) == ("reserve", "log")
    assert {(line[0, 1], line[-1, 1] < 0) for line in lines(paths, RARE)} == {(80, True)}
    assert np.mean([line[:, 1].min() > 0 for line in lines(paths, ORDINARY)]) > 0.9
    assert set(lines(paths, "boundary")[0][:, 1]) == {0}


def test_rare_draws_follow_the_conditional_law():
    model = rarelang.loads("x ~ Normal(0, 1); y ~ Normal(0, 1)\nestimate p = prob(x + y > 8)")
    total = model.plot(seed=1).axes[1].lines[1].get_xydata().sum(axis=1)
    assert total.min() > 8
    assert total.mean() == pytest.approx(2**0.5 * stats.truncnorm(8 / 2**0.5, np.inf).mean(), abs=0.05)


@pytest.mark.parametrize(
    "query",
    [
        "expect(S at 10)",
        "quantile(S at 10, 1e-6)",
        "expect(S at 5 given S at 10 > 15)",
        "prob(S at 100 > 400)",
        "prob(abs(S at 10) < -1)",
        "prob(tau <= 50)\nscore S",
    ],
)
def test_every_kind_of_query_gives_a_picture(tmp_path, query):
    model = written(tmp_path, f"{WALK}stop tau = first(S > 10 + time)\nestimate a_b = {query}")
    assert command("plot", model, "-o", tmp_path / "event.png", "--samples", 5000, "--seed", 1).exit_code == 0
    assert (tmp_path / "event.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_has_a_log_axis_and_bands():
    (axes,) = rarelang.loads(RUIN).sweep({"capital": [20, 40]}, only="ever", seed=1).plot().axes
    assert (axes.get_yscale(), axes.get_xlabel()) == ("log", "capital")
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(0.8 * math.exp(-4), rel=0.03)


def test_a_missing_extra_and_an_unknown_format(tmp_path, monkeypatch):
    model = written(tmp_path, RUIN)
    assert "ends in .png" in command("plot", model, "-o", tmp_path / "event.txt").stderr
    monkeypatch.delitem(sys.modules, "rarelang.report.pictures.canvas")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = command("plot", model, "-o", tmp_path / "event.png")
    assert (done.exit_code, "rarelang[plot]" in done.stderr) == (2, True)


def test_simulated_paths_follow_the_model(tmp_path):
    done = command("simulate", written(tmp_path, RUIN), "--paths", 2000, "--steps", 4, "--seed", 1)
    table = pd.read_csv(io.StringIO(done.stdout))
    assert (list(table), len(table)) == (["path", "time", "reserve", "ruin"], 10_000)
    assert set(table.reserve[table.time == 0]) == {50}
    assert_mean(table.reserve[table.time == 4].to_numpy(), 51)


def test_a_path_ends_with_its_query():
    table = pd.DataFrame(rarelang.load(ROOT / "examples" / "tandem.rare").simulate(50, seed=1))
    last = table.groupby("path").last()
    assert set(last["jobs[0]"] + last["jobs[1]"]) == {0}
    assert table["empty"].sum() == 50


def test_a_static_model_gives_its_draws():
    table = rarelang.loads("x ~ Normal(0, 1); let y = exp(x); estimate p = prob(y > 9)").simulate(5000, seed=1)
    assert_follows(table["y"], stats.lognorm(1).cdf)
