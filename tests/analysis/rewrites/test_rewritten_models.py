"""A model that is spelled another way gets the same method and the same rate."""

import math

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import rarelang

# The law of an increment, the bounds beyond which the sum is rare, whether it is a passage, the method, and the rate.
PROBLEMS = [
    ("Normal(0, 1)", [(30, 1)], False, "tilt", 30**2 / 50),
    ("Normal(0, 1)", [(30, 1), (-31, -1)], False, "mixture", 30**2 / 50),
    ("Exponential(rate = 1)", [(5, -1)], False, "tilt", 25 * (0.2 - 1 - math.log(0.2))),
    ("Normal(-0.5, 1)", [(15, 1)], True, "tilt", 15),
]
NAMES = st.lists(
    st.sampled_from(["S", "x", "τ", "lambda", "gamma", "E", "N", "theta"]), min_size=3, max_size=3, unique=True
)
SPELLINGS = {
    "plain": "{large} > {small}",
    "swapped": "{small} < {large}",
    "negated": "-({large}) < -({small})",
    "denied": "not ({large} <= {small})",
    "difference": "{large} - ({small}) > 0",
    "function": "beyond({large}, {small})",
}


@seed(1)
@settings(max_examples=24, deadline=None, database=None)
@given(
    problem=st.sampled_from(PROBLEMS),
    names=NAMES,
    scale=st.sampled_from([1, -1, 1e-9, 0.37, -250, 1e12]),
    spelling=st.sampled_from(list(SPELLINGS)),
    declaration=st.sampled_from(["walk", "latent"]),
    by_function=st.booleans(),
)
def test_same_method_and_same_rate(problem, names, scale, spelling, declaration, by_function):
    law, bounds, is_passage, method, rate = problem
    total, draw, stop = names
    tests = []
    for level, side in bounds:
        large, small = (total, f"({level * scale})")[:: 1 if side * scale > 0 else -1]
        tests.append(SPELLINGS[spelling].format(large=large, small=small))
    condition = " or ".join(f"({test})" for test in tests)
    gain = f"scaled({draw})" if by_function else f"{draw} * {scale}"
    update = f"{total} += {gain}" if declaration == "walk" else f"{total} = {gain} + {total}"
    lines = [
        "fn beyond(a, b) = a > b",
        f"fn scaled(a) = {scale} * a",
        f"{declaration} {total} = 0",
        f"step {{ {draw} ~ {law}; {update} }}",
        f"stop {stop} = first({condition})",
        f"estimate p = prob({stop} < inf)" if is_passage else f"estimate p = prob(({condition}) at 25)",
    ]
    facts = rarelang.loads("\n".join(lines)).compile().explain().to_dict()
    assert facts["method"] == method
    assert facts["points"][0]["rate"] == pytest.approx(rate, rel=1e-6)
