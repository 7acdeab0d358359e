"""The user's own functions: their batches, the cap on their calls, and their faults."""

import json
import math

import numpy as np
import pytest
from commands import command, written
from plain_runs import assert_close
from scipy import integrate, stats

import rarelang

N = stats.norm
TEXT = "extern fn g(x)\nx ~ Normal(0, 1, size = {size})\nestimate p = prob(g(x) < 0)"
LIMIT_STATES = {
    "flat": (10, lambda x: 5.2 - x.sum(axis=1) / math.sqrt(10), N.sf(5.2)),
    "curved": (
        6,
        lambda x: 4.6 - x[:, 0] + 0.2 * (x[:, 1:] ** 2).sum(axis=1),
        integrate.quad(lambda q: stats.chi2.pdf(q, 5) * N.sf(4.6 + 0.2 * q), 0, 60, epsabs=0)[0],
    ),
    "four lobes": (4, lambda x: 5.45 - np.abs(x[:, :2]).max(axis=1), 1 - (1 - 2 * N.sf(5.45)) ** 2),
    "a narrow way behind a flat one": (
        10,
        lambda x: np.minimum(5.4 - x[:, 0], 3.5 + x[:, 0] + 0.3 * (x[:, 1:] ** 2).sum(axis=1)),
        N.sf(5.4) + integrate.quad(lambda q: stats.chi2.pdf(q, 9) * N.sf(3.5 + 0.3 * q), 0, 60, epsabs=0)[0],
    ),
    "a lobe that shows no slope": (3, lambda x: np.minimum(5.3 - x[:, 0], 1e3 * (5 + x[:, 1])), N.sf(5.3) + N.sf(5)),
}


class Counted:
    def __init__(self, function):
        self.function, self.sizes = function, []

    def __call__(self, *inputs):
        self.sizes.append(len(inputs[0]))
        return self.function(*inputs)


@pytest.mark.parametrize("name", LIMIT_STATES)
def test_limit_states_within_a_cap(name):
    size, function, truth = LIMIT_STATES[name]
    model = rarelang.loads(TEXT.format(size=size), functions={"g": (counted := Counted(function))})
    found = model.run(seed=1, rel_error=0.1, max_calls=5000)["p"]
    assert_close(found, truth)
    assert found.calls == sum(counted.sizes) <= 5000
    assert len(counted.sizes) < found.calls / 8
    assert found.warnings[0].startswith("limited-search")


@pytest.mark.parametrize("cap", [1, 40, 300, 2000])
@pytest.mark.parametrize("query", ["prob(g(x) < 0)", "expect(g(x))", "shortfall(-g(x), 0.9999)"])
def test_a_cap_always_holds(cap, query):
    counted = Counted(LIMIT_STATES["flat"][1])
    model = rarelang.loads(TEXT.format(size=10).replace("prob(g(x) < 0)", query), functions={"g": counted})
    found = model.run(seed=1, max_calls=cap, verify=True)["p"]
    assert found.calls == sum(counted.sizes) <= cap
    assert found.status != "ok" or (query.startswith("expect") and abs(found.value - 5.2) < 4 * found.std_error)


def test_without_a_cap_and_with_other_laws():
    text = """extern fn stress(load, area); load ~ LogNormal(1, 0.3); area ~ LogNormal(0, 0.4)
        estimate p = prob(stress(load, area) > exp(4))"""
    found = rarelang.loads(text, functions={"stress": np.divide}).run(seed=1, rel_error=0.03)["p"]
    assert_close(found, N.sf(6))
    assert not found.warnings


def test_in_a_step_and_only_where_its_branch_is_taken():
    text = """extern fn root(x); walk S = 0
        step { z ~ Normal(0, 1); S += root(z) if z > 0 else 0 }; estimate m = expect(S at 5)"""
    found = rarelang.loads(text, functions={"root": lambda x: [math.sqrt(each) for each in x]}).run(
        seed=1, rel_error=0.03
    )
    assert_close(found["m"], 5 * 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi) / 2)


def test_a_changed_function_gets_a_new_plan(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setenv("RARELANG_CACHE", str(tmp_path))
    for sign in (1, -1):
        model = rarelang.loads(TEXT.format(size=1), functions={"g": lambda x, sign=sign: 5 + sign * x[:, 0]})
        assert_close(model.run(seed=1, rel_error=0.1, max_calls=3000)["p"], N.sf(5))


def test_on_dask():
    distributed = pytest.importorskip("distributed")
    model = rarelang.loads(TEXT.format(size=10), functions={"g": lambda x: 5.2 - x.sum(axis=1) / 10**0.5})
    options = {"seed": 1, "rel_error": 0.1, "max_calls": 5000}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        remote = model.run(client=client, **options)["p"]
    local = model.run(**options)["p"]
    assert (remote.value, remote.calls) == (local.value, local.calls)


def fails_above_2(x):
    if (x > 2).any():
        raise ValueError("the mesh is tangled")
    return 5 - x[:, 0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (fails_above_2, r"g raised ValueError at x = \[[23]\.\d+\].*in fails_above_2.*the mesh is tangled"),
        (lambda x: np.where(x[:, 0] > 1, np.nan, 1), r"g returned NaN at x\[0\] = [123]\."),
        (lambda x: x, r"must return the shape \(128,\), but returned the shape \(128, 1\) for x of shape"),
        (lambda x: None, "returned None"),
        (lambda x: x[:, 0] * 1j, "real numbers"),
    ],
)
def test_faults_name_the_function_and_the_input(function, message):
    with pytest.raises(rarelang.ModelError, match=f"(?s){message}"):
        rarelang.loads(TEXT.format(size=1), functions={"g": function}).run(seed=1)


def test_a_missing_function():
    with pytest.raises(rarelang.ModelError, match="no function was supplied for the extern fn g"):
        rarelang.loads(TEXT.format(size=1))


def test_from_the_command_line(tmp_path):
    model, own = (
        written(tmp_path, TEXT.format(size=2)),
        written(tmp_path, "def g(x):\n    return 5 - x[:, 1]\n", "own.py"),
    )
    done = command(
        "run", model, "--functions", own, "--max-calls", "4000", "--rel-error", "0.1", "--json", "--seed", "1"
    )
    (found,) = json.loads(done.stdout)["estimates"]
    assert_close(found, N.sf(5))
    assert 0 < found["calls"] <= 4000
    assert "g(x)" in command("explain", model, "--functions", own).stdout
    assert "no standalone module" in command("compile", model, "--functions", own).stderr
    assert "ZeroDivisionError" in command("run", model, "--functions", written(tmp_path, "1 / 0", "bad.py")).stderr


def test_extern_is_no_reserved_word():
    assert rarelang.loads(
        "extern ~ Normal(0, 1)\nlet shortfall = extern\nestimate p = prob(shortfall > 1)"
    ).estimates == ["p"]


def test_a_cap_too_low_for_trust_still_gives_a_flagged_figure():
    model = rarelang.loads(TEXT.format(size=2), functions={"g": lambda x: 4.8 - x.sum(axis=1) / math.sqrt(2)})
    found = model.run(seed=1, rel_error=0.2, max_calls=500)["p"]
    assert found.status == "unreliable"
    assert abs(found.value - N.sf(4.8)) < 4 * found.std_error
