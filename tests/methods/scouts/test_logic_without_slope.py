"""Events that only a search can reach."""

import json
import math
import subprocess
import sys

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang

BRIDGE = """up ~ Bernoulli(1 - 1e-5, size = 5)
let through = max(min(up[0], up[3]), min(up[1], up[4]), min(up[0], up[2], up[4]), min(up[1], up[2], up[3]))
estimate p = prob(through == 0)"""
CASES = {
    "a bridge": (BRIDGE, 2e-10 + 2e-15),
    "a voting table": (
        "bad ~ Bernoulli(1e-4, size = 5)\nlet table = [0, 0, 0, 1, 1, 1]\nestimate p = prob(table[sum(bad)] == 1)",
        stats.binom(5, 1e-4).sf(2),
    ),
    "a repetition code": (
        "noise ~ Normal(0, 0.25, size = 3)\nestimate p = prob(floor(sum(1 + noise < 0) / 2) == 1)",
        stats.binom(3, stats.norm.sf(4)).sf(1),
    ),
    "a run at any step": (
        """latent run = 0; latent longest = 0
        step { k ~ Bernoulli(1e-3); run = k * (run + 1); longest = max(longest, run) }
        estimate p = prob(longest at 20 >= 3)""",
        1e-9 * (1 + 17 * 0.999),
    ),
    "a thin band": (
        "x ~ Normal(0, 1); y ~ Normal(1, 1)\nestimate p = prob(abs(x - y) < 1e-8)",
        2e-8 * stats.norm(1, math.sqrt(2)).pdf(0),
    ),
    "a rare item": (
        "s ~ Compound(Poisson(2), Mixture([1 - 1e-10, 1e-10], [Uniform(0, 1), Uniform(100, 101)]))\n"
        "estimate p = prob(s > 99)",
        2e-10,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_scouts_get_the_known_answer(name, monkeypatch):
    monkeypatch.setattr("rarelang.methods.selection.choice.probed", lambda candidate, *_: candidate)  # no second method
    text, truth = CASES[name]
    result = rarelang.loads(text).run(seed=1, method="scouts", rel_error=0.02)["p"]
    assert result.method == "scouts"
    assert_close(result, truth)


@pytest.mark.parametrize("method", ["auto", "scouts"])
def test_explain_names_the_cut_sets(method):
    text = str(rarelang.loads(BRIDGE).compile(method=method).explain())
    assert "up[0] and up[1] are 0" in text
    assert "up[3] and up[4] are 0" in text


def test_a_compiled_module_holds_the_ways(tmp_path):
    (tmp_path / "bridge.rare").write_text(BRIDGE)
    command = [sys.executable, "-m", "rarelang", "compile", "bridge.rare", "--method", "scouts", "-o", "bridge.py"]
    subprocess.run(command, cwd=tmp_path, check=True)
    command = [sys.executable, "bridge.py", "--samples", "20000", "--seed", "1", "--json"]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert_close(json.loads(printed.stdout)["estimates"][0], CASES["a bridge"][1])
