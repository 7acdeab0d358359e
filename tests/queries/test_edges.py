"""Events that are certain, impossible, on the edge of a support, or far below the range of a double."""

import math

import pytest
from plain_runs import STANDARD_ERRORS, assert_close
from scipy import stats

import rarelang

NORMAL, UNIFORM = "x ~ Normal(0, 1)", "x ~ Uniform(0, 1)"
COINS = "walk S = 0; step { x ~ Bernoulli(0.5); S += x }"
DRIFT = "walk S = 0; step { x ~ Normal(-0.5, 1); S += x }"
UNIFORMS = "walk S = 0; step { x ~ Uniform(0, 1); S += x }"


def answer(prelude, query, **options):
    return rarelang.loads(f"{prelude}\nestimate answer = {query}").run(seed=1, threads=1, **options)["answer"]


@pytest.mark.parametrize(
    ("prelude", "event", "value"),
    [
        (UNIFORM, "x > 1", 0),
        (UNIFORM, "x >= 1", 0),
        (UNIFORM, "x < 1", 1),
        (NORMAL, "x == 1", 0),
        (NORMAL, "x != 1", 1),
        (NORMAL, "x * x <= 0", 0),
        ("x ~ Beta(2, 2)", "x >= 1", 0),
        ("x ~ Exponential(rate = 1)", "x <= 0", 0),
        (UNIFORMS, "S at 10 >= 10", 0),
        (COINS, "S at 100 > 100", 0),
        (COINS, "S at 100 >= 0", 1),
        (DRIFT, "S at 10 == 0", 0),
        (DRIFT, "S at 0 == 0", 1),
        (f"{DRIFT}; stop t = first(S == 5)", "t < inf", 0),
        (f"{DRIFT}; stop t = first(S == 0)", "t == 0", 1),
    ],
)
def test_what_the_supports_settle_is_exact(prelude, event, value):
    result = answer(prelude, f"prob({event})")
    assert (result.value, result.interval, result.status) == (value, (value, value), "ok")


@pytest.mark.parametrize(
    ("prelude", "event", "truth"),
    [
        (NORMAL, "max(x, 0) == 0", 0.5),
        (NORMAL, "x + abs(x) <= 0", 0.5),
        (NORMAL, "floor(x) == 0", stats.norm.cdf(1) - 0.5),
        (f"{NORMAL}; y ~ Normal(x, 0)", "y == x", 1),
        (f"{NORMAL}; on ~ Bernoulli(0.3)", "on * x == 0", 0.7),
        ("on ~ Bernoulli(0.3); x ~ Normal(0, on)", "x == 0", 0.7),
        ("x ~ Compound(Poisson(2), Exponential(rate = 1))", "x <= 0", math.exp(-2)),
        (NORMAL, "x == 1 or x > 9", stats.norm.sf(9)),
        (UNIFORM, "x > 1 - 2^-40", 2**-40),
        (UNIFORMS, "S at 10 >= 9.99", 1e-20 / math.factorial(10)),
        (COINS, "S at 100 >= 100", 2**-100),
    ],
)
def test_an_atom_keeps_its_mass(prelude, event, truth):
    assert_close(answer(prelude, f"prob({event})"), truth)


@pytest.mark.parametrize("condition", ["x * x < -1", "x == 1"])
def test_a_condition_that_cannot_hold_is_an_error(condition):
    with pytest.raises(rarelang.ModelError, match=r"2:1: error: the condition can never hold"):
        answer(NORMAL, f"expect(x given {condition})")


def test_a_condition_that_is_never_seen_gives_no_number():
    result = answer(NORMAL, "prob(x > 0 given sin(x) + cos(x) > 1.5)", method="naive", samples=5000)
    assert (result.value, result.status) == (None, "unreliable")
    assert result.warnings[0].startswith("condition-never-met")


def test_no_miss_is_not_certainty():
    result = answer(NORMAL, "prob(x > -6)")
    assert result.interval[0] < stats.norm.cdf(6) < result.interval[1] == 1


@pytest.mark.parametrize(
    ("prelude", "event", "log_truth"),
    [(NORMAL, "x > 100", stats.norm.logsf(100)), (COINS, "S at 5000 >= 4900", stats.binom.logpmf(4900, 5000, 0.5))],
)
def test_far_below_the_doubles(prelude, event, log_truth):
    result = answer(prelude, f"prob({event})")
    beyond = -math.log1p(-100 / 4901) if prelude == COINS else 0  # the further terms fall by this ratio
    assert result.status == "ok"
    assert result.log10_value * math.log(10) == pytest.approx(
        log_truth + beyond, abs=1e-4 + STANDARD_ERRORS * result.rel_error
    )


def test_a_rare_regime_that_is_never_left():
    prelude = """let T = [[1 - 1e-7, 1e-7], [0, 1]]; latent r = 0; walk S = 0
    step { r ~ Categorical(T[r]); x ~ Normal(r, 1 + r); S += x }"""
    by_steps_in_it = [stats.norm.sf(26, k, math.sqrt(20 + 3 * k)) for k in range(21)]
    assert_close(answer(prelude, "prob(S at 20 > 26)"), by_steps_in_it[0] + 1e-7 * sum(by_steps_in_it[1:]))


@pytest.mark.parametrize(
    ("prelude", "value", "truth"),
    [
        ("walk S = 0; step { x ~ Normal(1, 1); b ~ Bernoulli(1e-8); S += x + 1e8 * b }", "S at 10", 20),
        ("walk S = 0; step { x ~ Normal(1, 1); S += x + 1e9 * (x > 7) }", "S at 10", 10 + 1e10 * stats.norm.sf(6)),
        ("x ~ Normal(1, 1); b ~ Poisson(1e-9)", "x + 1e9 * b", 2),
    ],
)
def test_a_rare_outcome_that_decides_a_mean(prelude, value, truth):
    assert_close(answer(prelude, f"expect({value})"), truth)


@pytest.mark.parametrize("level", [6, 6.1, 6.2])
def test_a_record_just_over_the_threshold_is_not_starved(level):
    prelude = "latent top = 0; step { x ~ Normal(0, 1); top = max(top, x) }"
    result = answer(prelude, f"prob(top at 30 > {level})", samples=200_000)
    assert_close(result, 30 * stats.norm.sf(level))
    assert result.diagnostics["largest_weight_share"] * result.samples < 200


def test_a_stop_that_may_never_come_has_no_mean():
    result = answer(f"{DRIFT}; stop t = first(S > 5)", "expect(t)", samples=200, method="naive")
    assert result.status == "unreliable"
    assert result.warnings[0].startswith("undecided-paths")


@pytest.mark.parametrize(
    ("step", "condition", "chance"),
    [
        ("k ~ Bernoulli(1 - 2^-30)", "k == 0", 2**-30),
        ("k ~ Bernoulli(1e-5); x ~ Normal(0, 1)", "k == 1 and x > 3", 1e-5 * stats.norm.sf(3)),
    ],
)
def test_a_failure_that_may_come_at_any_step(step, condition, chance):
    prelude = f"latent k = 1; latent x = 0; step {{ {step} }}; stop t = first({condition})"
    assert_close(answer(prelude, "prob(t <= 400)"), -math.expm1(400 * math.log1p(-chance)))
