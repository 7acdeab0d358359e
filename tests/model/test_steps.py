"""The statements of a step."""

import pytest
from plain_runs import assert_close, exact, run
from scipy import stats

import rarelang

EXACT = {
    "in order": ("latent a = 0; latent b = 1\nstep { let sum = a + b; a = b; b = sum }", "a at 10", 55),
    "sees the update": ("latent a = 1; latent b = 0\nstep { a = 2 * a; b += a }", "b at 3", 14),
    "time": ("walk S = 0\nstep { S += time }", "S at 4", 10),
    "every operator": ("latent x = 1\nstep { x += 3; x *= 4; x -= 1; x /= 5 }", "x at 1", 3),
    "else if": (
        "walk S = 0\nstep { if time < 2 { S += 1 } else if time < 4 { S += 10 } else { S += 100 } }",
        "S at 4",
        121,
    ),
    "local of both branches": (
        "walk S = 0\nstep { if time == 1 { let y = 1 } else { let y = 5 }; S += y }",
        "S at 3",
        11,
    ),
    "local changed in a branch": ("walk S = 0\nstep { let y = 1; if time > 1 { y = 5 }; S += y }", "S at 3", 11),
    "undefined branch": ("walk S = 0\nstep { if time > 1 { x ~ Poisson(time - 2); S += 1 + 0 * x } }", "S at 3", 2),
    "nested loops": ("walk S = 0\nstep { for i in range(4) { for j in range(i) { S += j } } }", "S at 2", 8),
    "stride": ("walk S = 0\nstep { for i in range(1, 8, 3) { S += i }; for i in range(0) { S += 9 } }", "S at 1", 12),
    "run-time element": ("walk x = zeros(3)\nstep { x[time - 1] += time }", "(x at 3) @ [1, 10, 100]", 321),
    "run-time row": ("latent M = zeros(2, 2)\nstep { M[time - 1] = [time, 5] }", "(M at 2)[1, 0] + M[0, 1] at 1", 7),
    "element by state": ("latent x = [1, 0]\nstep { x[x[0]] += 3 }", "x[1] at 1", 3),
    "swap": ("latent x = [1, 2]\nstep { x = [x[1], x[0]] }", "x[0] at 3", 2),
    "guarded index": ("walk x = [0, 0]\nstep { for i in range(3) { if i < 2 { x[i] += 1 } } }", "sum(x) at 3", 6),
    "keyword element": ("walk support = [0, 0]\nstep { support[1] += 1 }", "support[1] at 2", 2),
    "condition as state": ("latent on = false\nstep { on = not on }", "on at 3", 1),
    "draw of time 0": ("x ~ Normal(3, 0)\nlet y = 2 * x\nwalk S = y\nstep { S += x }", "S at 2", 12),
}

RANDOM = {
    "one draw, used twice": ("walk S = 0\nstep { x ~ Normal(0, 1); S += x + x }", "expect((S at 3)^2)", 12),
    "a draw per turn": ("walk S = 0\nstep { for i in range(2) { x ~ Normal(0, 1); S += x } }", "expect((S at 3)^2)", 6),
    "a draw of time 0 stays": ("x ~ Normal(0, 1)\nwalk S = 0\nstep { S += x }", "expect((S at 3)^2)", 9),
    "size": ("walk S = zeros(3)\nstep { x ~ Normal(0, 1, size = 3); S += x }", "expect(sum(S at 2)^2)", 6),
    "draw as a condition": (
        "walk S = 0\nstep { b ~ Bernoulli(0.3); if b { S += 1 } }",
        "prob(S at 10 >= 5)",
        stats.binom(10, 0.3).sf(4),
    ),
    "chain": (
        "let T = [[0.9, 0.1], [0.3, 0.7]]\nlatent x = 0\nstep { x ~ Categorical(T[x]) }",
        "prob(x at 3 == 1)",
        0.25 * (1 - 0.6**3),
    ),
    "stationary start": (
        "latent x ~ Normal(0, sqrt(4 / 3))\nstep { x ~ Normal(x / 2, 1) }",
        "expect((x at 0) * (x at 2))",
        1 / 3,
    ),
    "urn": (
        "latent balls = [1, 1]\nstep { i ~ Categorical(weights = balls); balls[i] += 1 }",
        "prob(balls[0] at 4 == 5)",
        1 / 5,
    ),
}


@pytest.mark.parametrize("case", EXACT)
def test_exact(case, target):
    model, expression, truth = EXACT[case]
    assert exact(model, expression, target) == pytest.approx(truth)


@pytest.mark.parametrize("case", RANDOM)
def test_random(case, target):
    model, query, truth = RANDOM[case]
    assert_close(run(f"{model}\nestimate answer = {query}", target), truth)


def test_adding_to_a_random_element_is_additive_and_so_can_be_tilted():
    text = """
        walk claims = zeros(2)
        step { line ~ Bernoulli(0.3); count ~ Poisson(2); claims[line] += count }
        estimate answer = prob(sum(claims) at 30 > 150)
    """
    assert_close(rarelang.loads(text).run(method="tilt", seed=1)["answer"], stats.poisson(60).sf(150))
