"""Whether a condition can hold, against enumeration and against cases worked by hand."""

import itertools
import random

import pytest
from planners import problem_of

from rarelang.analysis.logic.cases import unrefuted_case
from rarelang.analysis.logic.formula import formula_of
from rarelang.analysis.logic.possibility import possibility
from rarelang.support import budget

XYZ = "x ~ Normal(0, 1); y ~ Normal(0, 1); z ~ Normal(0, 1)"
COINS = "b ~ Bernoulli(0.01, size = 3)"
SIGNS = "walk S = 0; step { c ~ Bernoulli(0.5); S += 2 * c - 1 }"
DRIFT = "walk S = 0; step { x ~ Normal(-1, 1); S += x }; stop t = first(S > 5)"
RECORD = "latent S = 0; latent M = 0; step { x ~ Normal(0, 1); S = S + x; M = max(M, S) }"


def parts(prelude, event):
    problem = problem_of(f"{prelude}\nestimate p = prob({event})")
    return problem.model, problem.supports, problem.query.subject


def is_refuted(prelude, event):
    """By the search alone, with no guess to hide its mistakes."""
    return unrefuted_case(formula_of(*parts(prelude, event))) is None


@pytest.mark.parametrize(
    ("prelude", "event"),
    [
        (COINS, "b[0] and (b[1] or b[2]) and b[0] + b[1] + b[2] < 2"),
        (COINS, "0.1 * b[0] + 0.2 * b[1] > 0.25 and not b[1]"),
        (XYZ, "x > 5 and x < 2"),
        (XYZ, "x > 3 and x <= 3"),
        (XYZ, "x >= 3 and x <= 3"),
        (XYZ, "x > y and y > z and z > x"),
        (XYZ, "x > 2 and y > 2 and 0.3 * x + 0.3 * y < 1"),
        (XYZ, "exp(x) > 100 and abs(x) < 1"),
        (XYZ, "(x > 3 or y > 3) and max(x, y) < 2"),
        (XYZ, "sin(x * y) > 0.5 and sin(x * y) < 0.2"),
        (XYZ, "2 * x - x - x + 0 * y > 3"),
        (XYZ, "(x + y) / 3 * 3 - y - x > 0.1"),
        ("k ~ Categorical([0.5, 0, 0.5])", "k == 1"),
        ("k ~ Binomial(40, 0.1)", "k * k == 50"),
        ("k ~ Poisson(2)", "k > 3 and k < 4"),
        ("k ~ Empirical([1, 5, 9])", "k > 2 and k < 4"),
        ("a ~ Bernoulli(0.1); b ~ Bernoulli(0.2 * a)", "b and not a"),
        ("n ~ Poisson(3); k ~ Binomial(n, 0.5)", "k > n"),
        ("x ~ Exponential(mean = 1); u ~ Uniform(0, x)", "u > 3 and x < 2"),
        ("a ~ Bernoulli(0.5); k ~ Categorical([a, 1 - a, 0])", "a and k == 1"),
        (SIGNS, "S at 20 == 3"),
        (SIGNS, "S at 10 > 8 and S at 12 < 6"),
        (RECORD, "M at 5 < S at 5"),
        (DRIFT, "t < 5 and t > 10"),
        (DRIFT, "t <= 5 and t == inf"),
        (DRIFT, "S at 5000 > 3 and S at 5000 < 2"),
        ("latent d = 1; step { d = 2 * d }; u ~ Uniform(0, 1)", "d at 10 + u > 1026"),
    ],
)
def test_what_cannot_hold_is_refuted(prelude, event):
    assert possibility(*parts(prelude, event)) == "impossible"


@pytest.mark.parametrize(
    ("prelude", "event"),
    [
        (XYZ, "x > 3 and x < 3.0000001"),
        (XYZ, "exp(x) > 0 and x < -800"),
        (XYZ, "exp(x) < exp(y) and x > 800"),
        (XYZ, "1 + x > 1 and x < 1e-30"),
        (XYZ, "max(x, 0) >= 0 and max(x, 0) <= 0"),
        (XYZ, "(x < 0 or log(x) > 1) and x < -1"),
        (COINS, "0.1 * b[0] + 0.2 * b[1] > 0.3"),  # in doubles
        ("k ~ Poisson(1)", "k * 0.1 <= 0.5 and k >= 5"),  # likewise
        ("a ~ Bernoulli(0.5); b ~ Bernoulli(exp(-1000 * a))", "a and b"),
        ("a ~ Bernoulli(0.5); b ~ Bernoulli(1 - 1e-20 * a)", "a and not b"),
        ("x ~ Uniform(10, 11); b ~ Bernoulli(normal_cdf(x))", "not b"),
        ("x ~ Uniform(800, 900); y ~ Uniform(800, 900)", "exp(-x) > exp(-y)"),
        ("on ~ Bernoulli(0.5); x ~ Normal(0, on)", "x >= 0 and x <= 0"),
        (DRIFT, "not S at t > 3 and not S at t <= 3"),  # the stop may never come
        (DRIFT, "t + 1 <= t"),
        (SIGNS, "S at 20 == 4"),
    ],
)
def test_what_can_hold_is_not(prelude, event):
    assert not is_refuted(prelude, event)
    assert possibility(*parts(prelude, event)) != "impossible"


def gate(rng, leaf, depth):
    """Text that reads the same in a model and in Python."""
    if not depth:
        return leaf()
    inputs = [gate(rng, leaf, rng.randrange(depth)) for _ in range(3)]
    vote = " + ".join(f"(1 if {each} else 0)" for each in inputs)
    forms = [" and ".join(inputs), " or ".join(inputs), f"not {inputs[0]}", f"{vote} >= 2", f"{vote} == 1"]
    return f"({rng.choice(forms)})"


@pytest.mark.parametrize("seed", range(4))
def test_random_fault_trees_agree_with_enumeration(seed):
    rng, verdicts = random.Random(seed), set()
    prelude = "b ~ Bernoulli([0.1, 1e-9, 0.5, 0, 0.3]); k ~ Binomial(3, 0.2 * b[0]); c ~ Categorical([0.5, 0, 0.5])"
    worlds = [
        {"b": b, "k": k, "c": c}
        for b in itertools.product((0, 1), (0, 1), (0, 1), (0,), (0, 1))
        for k in range(4 if b[0] else 1)
        for c in (0, 2)
    ]

    def leaf():
        tests = [f"k > {rng.randrange(3)}", f"c == {rng.randrange(3)}", "k + b[1] != c", "k * c - b[2] >= 2"]
        return f"({rng.choice([*tests, *(f'b[{i}] == 1' for i in range(5))])})"

    for _ in range(30):
        event = f"{gate(rng, leaf, 3)} and {gate(rng, leaf, 2)}"
        code = compile(event, "event", "eval")
        can_hold = any(eval(code, dict(world)) for world in worlds)
        assert is_refuted(prelude, event) != can_hold, event
        assert possibility(*parts(prelude, event)) == ("possible" if can_hold else "impossible"), event
        verdicts.add(can_hold)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(3))
def test_what_holds_at_some_point_is_never_refuted(seed):
    rng = random.Random(seed)
    terms = ["x", "y", "k", "0.1 * k", "abs(x)", "max(y, 0)", "x * y", "x - y", "k / 3", "min(x, k)", "y * y", "0.5"]
    for _ in range(40):
        point = {"x": rng.gauss(0, 2), "y": rng.gauss(0, 2), "k": rng.randrange(7)}

        def leaf():
            left, right = rng.sample(terms, 2)
            return f"({left} + {rng.choice([0, 0.2, 1])} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {right})"

        gates = [gate(rng, leaf, rng.randrange(2)) for _ in range(5)]
        event = " and ".join(each if eval(each, dict(point)) else f"not {each}" for each in gates)
        assert not is_refuted("x ~ Normal(0, 1); y ~ Normal(0, 1); k ~ Poisson(2)", event), (event, point)


def test_a_contradiction_is_found_behind_many_gates_that_have_no_part_in_it():
    pairs = " and ".join(f"(b[{2 * i}] or b[{2 * i + 1}])" for i in range(2, 40))
    clash = "(b[0] or b[1]) and (b[0] or not b[1]) and (not b[0] or b[2]) and (not b[0] or not b[2])"
    assert possibility(*parts("b ~ Bernoulli(0.01, size = 80)", f"{pairs} and {clash}")) == "impossible"


def test_a_search_that_is_too_long_gives_up():
    holes = 9  # for one pigeon more, which no split into cases refutes quickly
    housed = [" or ".join(f"b[{holes * p + h}]" for h in range(holes)) for p in range(holes + 1)]
    alone = [" + ".join(f"b[{holes * p + h}]" for p in range(holes + 1)) + " <= 1" for h in range(holes)]
    problem = parts(f"b ~ Bernoulli(0.1, size = {holes * (holes + 1)})", " and ".join(f"({c})" for c in housed + alone))
    with budget.in_force(budget.Budget(budget.Halt(), 5e8)):
        assert possibility(*problem) == "unknown"
