"""The four verdicts, what counts as proved, and obstacles said in words."""

import math

import pytest
from light_oracles import passage, walk
from light_paths import PASSAGES
from light_sums import CHAINS, LATTICES, LAWS, NONLINEAR, SHAPES
from light_traps import TRAPS
from plain_runs import ROOT

import rarelang

EXAMPLES = ROOT / "examples"
NORMAL = "x ~ Normal(0, 1); S += x"


@pytest.fixture(autouse=True)
def _no_second_method(monkeypatch):
    """Its pilot changes no verdict, and where nothing else applies it is a whole search by scouts."""
    monkeypatch.setattr("rarelang.methods.selection.choice.probed", lambda candidate, *_: candidate)


def verdict_of(text, method):
    return rarelang.loads(text).compile(method=method).verdict


def test_one_way_is_efficient():
    assert verdict_of(walk(NORMAL, "S at 25 > 30"), "tilt").startswith("efficient (proved)")


@pytest.mark.parametrize(("low", "efficiency"), [(-89, "not efficient"), (-91, "efficient")])
def test_one_tilt_is_efficient_once_the_other_tail_is_three_times_as_far(low, efficiency):
    # For tails beyond b and -c, the second moment's rate on the far one is (c² - 2bc - b²) / 2n, against b² / n.
    verdict = verdict_of(walk(NORMAL, f"S at 25 > 30 or S at 25 < {low}"), "tilt")
    assert verdict.startswith(f"{efficiency} (proved)")
    assert (f"misses S at 25 < {low}" in verdict) == (efficiency != "efficient")


def test_a_tilt_beyond_the_other_tail_has_infinite_variance():
    model = rarelang.load(EXAMPLES / "erlang_mixture.rare", params={"fast_share": 1})
    result = model.run(method="tilt", samples=1000, seed=1)["p"]
    assert (result.verdict["efficiency"], result.status) == ("infinite variance", "unreliable")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (passage("x ~ Normal(0.1, 1); S += x", "S > 50"), "drifts towards the barrier"),
        (PASSAGES["down_then_up"].text, "leaves the rest of the event to chance"),
        (PASSAGES["overshoot"].text, "cut short by a stop"),
        (passage("x ~ InverseGaussian(1, 0.1); S += x - 5", "S > 200"), "no Lundberg root"),
        (walk("x ~ Bernoulli(0.5); S += 2 * x - 1", "S at 30 == 21"), "tilted paths hit the event"),
        (TRAPS["steep_mean"].text, "grows exponentially"),
        (TRAPS["smooth_jump"].text, "a way may be missed"),
        (walk(NORMAL, "S at 25 > 30 or (S^2 + S) at 25 < -1"), "found no point of"),
    ],
)
def test_undetermined(text, words):
    verdict = verdict_of(text, "tilt")
    assert verdict.startswith("undetermined")
    assert words in verdict


def test_a_tie_of_stops_that_never_fire_is_not_ruled_out():
    stops = "stop up = first(S > 20)\nstop down = first(S > 10)"
    text = f"walk S = 0\nstep {{ x ~ Normal(-1, 1); S += x }}\n{stops}\nestimate p = prob(up <= down)"
    assert verdict_of(text, "tilt").startswith("undetermined")


@pytest.mark.parametrize("case", [SHAPES["ball"], LAWS["beta"], PASSAGES["gambler"], PASSAGES["root"]])
def test_curves_quadrature_and_races_are_only_searched(case):
    assert verdict_of(case.text, "mixture").startswith("efficient (searched numerically)")


@pytest.mark.parametrize(
    "case",
    [LAWS["gamma"], LATTICES["rare_jump"], NONLINEAR["random_rate"], CHAINS["state_at_end"], PASSAGES["deadline"]],
)
def test_what_is_proved_bounds_the_probability_and_the_second_moment(case):
    estimator = rarelang.loads(case.text).compile(method="tilt")
    assert estimator.verdict.startswith("efficient (proved)")
    bound = (1 + 1e-3) * sum(math.exp(-point["rate"]) for point in estimator.explain().to_dict()["points"])
    result = estimator.run(samples=5000, seed=1)
    assert bound / 100 < case.truth() <= bound
    assert result.value**2 + result.samples * result.std_error**2 <= bound * result.value


@pytest.mark.parametrize(
    "text",
    [walk("x ~ Uniform(0, 1); S += x", "S at 10 > 11"), passage("x ~ Bernoulli(0.5); S += x", "S >= 20", "tau <= 19")],
)
def test_the_supports_show_an_event_to_be_impossible(text):
    result = rarelang.loads(text).run(seed=1)["p"]
    assert result.value == 0
    assert "impossible" in result.verdict["reason"]
