"""Where no tilt exists, the analysis says why in words."""

import pytest
from light_oracles import passage, walk
from light_paths import PASSAGES
from light_traps import TRAPS

import rarelang
from rarelang.analysis.large_deviations.rate_analysis import RateAnalysis
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports
from rarelang.errors import NotApplicable

NORMAL = "x ~ Normal(0, 1); S += x"
OBSTACLES = {
    "no_drift": (passage(NORMAL, "S > 50"), "no Lundberg root: the walk has no drift"),
    "fair_game": (PASSAGES["fair_gambler"].text, "no Lundberg root: the walk has no drift"),
    "heavy": (walk("x ~ Pareto(2.5, 1); S += x", "S at 10 > 2000"), "heavy"),
    "light_or_heavy": (TRAPS["light_or_heavy"].text, "heavy"),
    "light_plus_heavy": (TRAPS["light_plus_heavy"].text, "heavy"),
    "contradiction": (walk(NORMAL, "S at 10 > 11 and S at 10 < 5"), "impossible"),
    "nothing_drawn": (walk("S += 1", "sin(S at 10) > 0.9"), "impossible"),
    "undefined": (walk("x ~ Normal(6, 1); S += log(x)", "S at 10 < 5"), "undefined for some values"),
    "queue": (PASSAGES["queue"].text, "not affine in q"),
    "drawn_time": (TRAPS["random_horizon"].text, "at a fixed time or at a stop"),
    "no_steady_law": (passage("x ~ Normal(-time, 1); S += x", "S > 5"), "with no deadline"),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_an_obstacle_is_said_in_words(name):
    text, words = OBSTACLES[name]
    model = rarelang.loads(text)._model
    event = model.queries["p"].subject
    with pytest.raises(NotApplicable, match=words):
        RateAnalysis(Dynamics(model, Supports(model), [event]), event)
