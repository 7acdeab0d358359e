"""The paper's two models, and the other heavy-tailed examples."""

import re

import pytest
from heavy_models import assert_agrees
from plain_runs import ROOT

import rarelang

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(("name", "truth"), [("heavy_modulated", 4.991974e-5), ("heavy_laplace", 2.214598e-5)])
def test_conditional_beats_big_jump_and_auto_takes_it(name, truth):
    model = rarelang.load(EXAMPLES / f"{name}.rare", params={"n": 100})
    chosen, other = (model.run(method=method, samples=20_000, seed=1)["p"] for method in ("auto", "big-jump"))
    assert chosen.method == "conditional"
    assert chosen.rel_error < other.rel_error
    for got in (chosen, other):
        assert abs(got.value - truth) < 4 * got.std_error


@pytest.mark.parametrize("name", ["heavy_compound", "heavy_ruin"])
def test_known_answer(name):
    text = (EXAMPLES / f"{name}.rare").read_text(encoding="utf-8")
    assert_agrees(text, float(re.search(r"# Known answer: p = (\S+)", text)[1]))
