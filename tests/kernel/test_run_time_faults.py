"""A fault on a path names its line and its value, and never becomes a number."""

import pytest
from plain_runs import COUNTER, run

import rarelang

STEP = "walk S = 0\nlatent v = [0, 0]\nstep {{\n{}\n}}\nestimate answer = expect(S at 9)"
TAU = COUNTER + "stop tau = first(S >= 5)\nestimate answer = "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STEP.format("x ~ Normal(0, 3 - time); S += x"), "the sd of Normal .* but is -1"),
        (STEP.format("unused ~ Bernoulli(time / 4); S += 1"), "between 0 and 1, but is 1.25"),
        (STEP.format("v[time - 1] += 1; S += 1"), "the index 2 is out of range"),
        (STEP.format("S += v[time / 2]"), "the index 0.5 is out of range"),
        (STEP.format("if sqrt(2 - time) > 0 { S += 1 }"), r"it computes sqrt\(-1\)"),
        (STEP.format("if time { S += 1 }"), "true or false, or 1 or 0, but this is 2"),
        (STEP.format("x ~ Uniform(time, 2); S += x"), "low is 3, above high, 2"),
        (STEP.format("x ~ Categorical([0.5, time / 2]); S += x"), "sum to 1.5"),
        (STEP.format("x ~ Compound(2 - time, Normal(0, 1)); S += x"), "count of Compound .* but is -1"),
        (STEP.format("x ~ Compound(2, Poisson(2 - time)); S += x"), "the mean of Poisson .* but is -1"),
        (STEP.format("x ~ MvNormal([0, 0], [[2, time], [time, 2]]); S += x[0]"), "positive semidefinite"),
        (STEP.format("x ~ Truncated(Uniform(0, 1), time, 20); S += x"), "no mass between 1 and 20"),
        (TAU + "prob(log(4 - S at tau) > 0)", r"it computes log\(-1\)"),
        (TAU + "expect(1 / (tau - 5))", "is inf on some path"),
        (TAU + "quantile(sqrt(-tau), 0.5)", r"it computes sqrt\(-5\)"),
        (TAU + "expect(S at (tau / 2))", "whole number of steps, from 0 on, but this is 2.5"),
        (TAU + "expect(S at (tau - 2))", "time 3, which had passed"),
        (TAU + "expect(S at (inf if tau > 1 else 9))", "a time that never comes"),
    ],
)
def test_fault(text, message, target):
    with pytest.raises(rarelang.ModelError, match=message) as caught:
        run(text, target, samples=100)
    assert caught.value.line == 4


def test_an_undefined_state_is_caught_where_it_is_compared(target):
    text = "latent x = 2\nstep { x = log(x) }\nstop tau = first(x > 9)\nestimate answer = prob(tau <= 9)"
    with pytest.raises(rarelang.ModelError, match="undefined") as caught:
        run(text, target)
    assert caught.value.line == 3


def test_a_fault_after_the_path_has_ended_does_not_count(target):
    text = "walk S = 0\nstep { x ~ Normal(1, 0 if time <= 3 else -1); S += x }\nestimate answer = expect(S at 3)"
    assert run(text, target, samples=100).value == pytest.approx(3)


def test_a_branch_that_no_path_takes_may_be_wrong(target):
    text = STEP.format("if false { x ~ Truncated(Poisson(0), 1, 2); S += x }; S += 1")
    assert run(text, target, samples=100).value == pytest.approx(9)
