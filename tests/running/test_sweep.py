"""Sweeps, from the command line and from Python."""

import csv
import math

import pytest
from commands import RUIN, command, ruin_probability, strict_json, written
from plain_runs import ROOT, assert_close
from scipy import stats

import rarelang
from rarelang.analysis.large_deviations import newton as dual
from rarelang.running import estimate as estimation
from rarelang.targets.native import building

TAIL = "param b = 5\nparam sd = 1\nx ~ Normal(0, sd)\nestimate p = prob(x > b)"


def test_the_curve_and_its_crossing(tmp_path):
    options = ["--only", "ever", "--seed", 1, "--json", "--level", 1e-6, "--csv", tmp_path / "curve.csv"]
    done = command("sweep", written(tmp_path, RUIN), "--vary", "capital=20:100:20", *options)
    points = strict_json(done.stdout)["points"]
    assert (done.exit_code, [point["params"]["capital"] for point in points]) == (0, [20, 40, 60, 80, 100])
    for point in points:
        assert_close(point["estimates"][0], ruin_probability(point["params"]["capital"]))
    assert strict_json(done.stdout)["crossings"][0]["value"] == pytest.approx(5 * math.log(0.8e6), abs=0.1)
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == [point["estimates"][0]["value"] for point in points]


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("0:1:0.4", [0, 0.4, 0.8, 1]),
        ("1:-1:-1", [1, 0, -1]),
        ("0:1:1/3", [0, 1 / 3, 2 / 3, 1]),
        ("1, 1/2", [1, 0.5]),
        ("[2, 1]", [2, 1]),
        ("1", [1]),
        (range(2), [0, 1]),
    ],
)
def test_ways_to_give_values(given, values):
    sweep = rarelang.loads(TAIL).sweep({"b": given}, method="naive", samples=10)
    assert [point.params["b"] for point in sweep] == pytest.approx(values, rel=1e-15)


@pytest.mark.parametrize(
    "vary", ["b=1:2", "b=1:2:0", "b=2:1:1", "b=0:1e9:1", "b=0:inf:1", "b=", "b", "b=a,b", "c=1,2", "b=1,000"]
)
def test_values_that_are_refused(tmp_path, vary):
    done = command("sweep", written(tmp_path, TAIL), "--vary", vary)
    assert (done.exit_code, done.stdout, done.stderr[:6]) == (2, "", "error:")


def test_a_margin_crosses_zero():
    sweep = rarelang.loads("param m = 0\nx ~ Normal(m, 1)\nestimate q = quantile(x, 0.01)").sweep(
        {"m": [-5, 9]}, seed=1
    )
    assert sweep.crossings(0)[0].value == pytest.approx(stats.norm.isf(0.01), abs=0.15)


def test_a_grid():
    frame = rarelang.loads(TAIL).sweep({"b": [6, 8], "sd": [1, 1.5]}, seed=1).to_pandas()
    assert list(zip(frame.b, frame.sd, strict=True)) == [(6, 1), (8, 1), (6, 1.5), (8, 1.5)]
    assert (abs(frame.value - stats.norm.sf(frame.b / frame.sd)) < 4.5 * frame.std_error).all()


def test_a_point_that_fails_loses_no_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, TAIL, "=model.rare")
    done = command("sweep", "=model.rare", "--vary", "sd=1,-1,2", "--csv", "out.csv", "--plot", "out.svg", "--seed", 1)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (done.exit_code, [row["status"] for row in rows]) == (3, ["ok", "error", "ok"])
    assert rows[1]["warnings"].startswith("'=model.rare:3:15: error: the sd")
    assert (tmp_path / "out.svg").stat().st_size > 1000
    assert command("sweep", "=model.rare", "--vary", "sd=-1,-2").exit_code == 1


def test_ctrl_c_keeps_the_points_so_far(monkeypatch):
    estimate = estimation.estimate

    def until_seven(model, *arguments, **options):
        if model.parameters["b"] == 7:
            raise KeyboardInterrupt
        return estimate(model, *arguments, **options)

    monkeypatch.setattr("rarelang.running.answering.estimate", until_seven)
    with pytest.raises(KeyboardInterrupt) as caught:
        rarelang.loads(TAIL).sweep({"b": "5:9:1"}, seed=1)
    assert [len(point.estimates) for point in caught.value.results] == [1, 1, 0]


def test_it_never_overwrites_the_data(tmp_path):
    claims = written(tmp_path, "amount\n1\n2\n", "claims.csv")
    model = written(tmp_path, 'param b = 1\nx ~ Empirical(data("claims.csv", "amount"))\nestimate p = prob(x > b)')
    assert command("sweep", model, "--vary", "b=0,1", "--csv", claims).exit_code == 2
    given = ["--set", f'b=max(data("{claims}", "amount"))', "-o", claims]
    assert command("simulate", written(tmp_path, TAIL), *given).exit_code == 2
    assert claims.read_text() == "amount\n1\n2\n"


def test_later_points_build_no_code_and_search_less(monkeypatch):
    model, turns, improve = rarelang.loads(RUIN), [], dual._improve
    monkeypatch.setattr(dual, "_improve", lambda *arguments: turns.append(1) or improve(*arguments))
    model.sweep({"capital": [100]}, only="ever", seed=1)
    alone, built = len(turns), building._loaded.cache_info().misses
    turns.clear()
    model.sweep({"capital": [100, 110, 120]}, only="ever", seed=1)
    assert building._loaded.cache_info().misses == built
    assert len(turns) < 2.5 * alone


def test_learning_starts_from_the_last_point(monkeypatch):
    monkeypatch.setattr(
        "rarelang.queries.scouting.earning.is_proved_complete", lambda *_: True
    )  # scouts are pilots too
    model = rarelang.load(ROOT / "examples" / "heston.rare")
    first, second = (point["p"] for point in model.sweep({"gain": [1.17, 1.18]}, method="duo", seed=1))
    assert_close(second, 2.0758e-5)
    assert second.pilot_samples < first.pilot_samples
