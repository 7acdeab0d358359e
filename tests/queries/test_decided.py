"""Queries that logic settles."""

import pytest

import rarelang

TREE = "b ~ Bernoulli([0.04, 0.09, 1e-7, 1e-6]); event top = b[0] and (b[1] or b[2]) and b[0] + b[1] + b[3] >= 2"
NORMAL = "x ~ Normal(0, 1)"
WALK = "walk S = 0; step { x ~ Normal(0, 1); S += x }"


def answer(prelude, query):
    return rarelang.loads(f"{prelude}\nestimate answer = {query}").run(seed=1, threads=1)["answer"]


@pytest.mark.parametrize(
    ("prelude", "query", "value"),
    [
        (TREE, "prob(top given not b[0])", 0),
        (TREE, "prob(b[0] given top)", 1),
        (TREE, "prob(b[2] and b[3] given top and not b[1])", 1),
        (TREE, "expect(7 * top given not b[0])", 0),
        (NORMAL, "prob(x > 5 given x < -9)", 0),
        (NORMAL, "prob(x > 5 given x > 9)", 1),
        (NORMAL, "prob(x > 1 or x < 2)", 1),
        (WALK, "prob(S at 100 > 5 given S at 100 < -60)", 0),
    ],
)
def test_the_answer_is_exact(prelude, query, value):
    result = answer(prelude, query)
    assert (result.value, result.interval, result.status) == (value, (value, value), "ok")


@pytest.mark.parametrize("query", ["prob(b[1] given top and not b[0])", "expect(b[1] given top and not b[0])"])
def test_a_condition_that_logic_rules_out_is_an_error(query):
    with pytest.raises(rarelang.ModelError, match="the condition can never hold") as caught:
        answer(TREE, query)
    assert caught.value.line == 2


def test_a_condition_that_is_not_shown_to_hold_gives_no_exact_answer():
    model = rarelang.loads(f"{NORMAL}\nestimate p = prob(x > 5 given x < 2 and sin(x) + cos(x) > 1.5)")
    assert model.run(seed=1, threads=1, max_time=1, samples=5000)["p"].status == "unreliable"
