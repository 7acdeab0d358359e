"""Models of every light-tailed kind against answers that were computed another way."""

import json

import pytest
from light_oracles import assert_close
from light_paths import AFFINE, PASSAGES
from light_static import STATIC
from light_sums import CHAINS, LATTICES, LAWS, NONLINEAR, SHAPES
from light_traps import TRAPS

import rarelang

GROUPS = {"laws": LAWS, "lattices": LATTICES, "nonlinear": NONLINEAR, "chains": CHAINS, "shapes": SHAPES}
GROUPS |= {"static": STATIC, "passages": PASSAGES, "affine": AFFINE, "traps": TRAPS}
CASES = {f"{group}-{name}": case for group, cases in GROUPS.items() for name, case in cases.items()}

WITHOUT_A_TILT = [
    "passages-fair_gambler",
    "passages-killed",
    "passages-queue",
    "traps-light_or_heavy",
    "traps-light_plus_heavy",
    "traps-random_horizon",
]
BEYOND_TILTS = [
    "shapes-norm_in_ten",
    "passages-strip",
    "passages-up_and_back",
    "traps-smooth_jump",
    "traps-jump_and_curve",
    "traps-narrow_and_wide",
    "traps-steep_mean",
]
SEVERAL_WAYS = [
    "shapes-abs",
    "shapes-either_time",
    "shapes-diamond",
    "static-two_of_three",
    "passages-two_drifts",
    "traps-one_jump_or_two",
    "traps-passage_or_end",
]


@pytest.mark.parametrize("name", [name for name in CASES if name not in WITHOUT_A_TILT + BEYOND_TILTS])
def test_a_mixture_is_right_and_explains_itself(name):
    estimator = rarelang.loads(CASES[name].text).compile(method="mixture")
    result = estimator.run(rel_error=0.04, seed=1, threads=1)
    assert result.status == "ok", result.warnings
    assert_close(result, CASES[name].truth())
    assert result.rel_error * result.samples**0.5 < 20
    facts = json.loads(json.dumps(estimator.explain().to_dict(), allow_nan=False))
    assert facts["verdict"]["efficiency"] in ("efficient", "undetermined")
    assert facts["points"]


@pytest.mark.parametrize("name", BEYOND_TILTS)
def test_what_tilts_cannot_do_is_flagged_or_mended(name):
    result = rarelang.loads(CASES[name].text).run(method="mixture", samples=5000, seed=1, threads=1, max_time=6)["p"]
    if result.status != "unreliable":
        assert "scouts" in result.verdict["reason"]
        assert_close(result, CASES[name].truth())


def test_auto_ends_the_paths_that_a_tilt_cannot():
    case = CASES["passages-killed"]
    result = rarelang.loads(case.text).run(rel_error=0.04, seed=1, threads=1)["p"]
    assert result.status == "ok"
    assert_close(result, case.truth())


@pytest.mark.parametrize("name", SEVERAL_WAYS)
def test_with_several_ways_a_partition_is_right_and_one_tilt_is_unreliable(name):
    model = rarelang.loads(CASES[name].text)
    parted = model.run(method="partition", rel_error=0.04, seed=1, threads=1)["p"]
    assert parted.status == "ok"
    assert_close(parted, CASES[name].truth())
    forced = model.run(method="tilt", samples=2000, seed=1, threads=1)["p"]
    assert forced.status == "unreliable"
    assert "use --method mixture" in forced.warnings[0]


@pytest.mark.parametrize(
    ("name", "method"), [("laws-compound", "tilt"), ("shapes-abs", "mixture"), ("traps-jump_by_poisson", "mixture")]
)
def test_auto_takes_one_tilt_only_where_it_is_enough(name, method):
    result = rarelang.loads(CASES[name].text).run(rel_error=0.04, seed=1, threads=1)["p"]
    assert (result.method, result.status) == (method, "ok")
    assert_close(result, CASES[name].truth())


@pytest.mark.parametrize("name", ["shapes-either_time", "traps-jump_diffusion", "affine-growth", "static-smallest"])
def test_the_numpy_target_runs_the_same_plans(name):
    result = rarelang.loads(CASES[name].text).run(method="mixture", samples=40_000, seed=1, target="numpy")["p"]
    assert result.status == "ok"
    assert_close(result, CASES[name].truth())
