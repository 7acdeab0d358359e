"""Stops, values at times, and when a path may end."""

import itertools
import math

import numpy as np
import pytest
from plain_runs import COIN_WALK, COUNTER, assert_close, exact, paths, run

STOPS = COUNTER + "stop three = first(S >= 3); stop five = first(S >= 5); stop never = first(S < 0)\n"


@pytest.mark.parametrize(
    ("condition", "time"),
    [
        ("S == 0", 0),
        ("time == 7", 7),
        ("time > five and S >= 2", 6),
        ("time >= five + three", 8),
        ("five < inf", 5),
        ("five == inf and S > 3", 4),
        ("S > 2 * (S at five)", 11),
        ("S > S at 4", 5),
    ],
)
def test_first(condition, time, target):
    assert exact(f"{STOPS}stop tau = first({condition})", "tau", target) == pytest.approx(time)


@pytest.mark.parametrize(
    ("expression", "value", "steps"),
    [
        ("S at 0", 0, 0),
        ("S at 3 - 1", 2, 3),
        ("2 ^ S at 3", 8, 3),
        ("(S + time) at five", 10, 5),
        ("S at five - S at three", 2, 5),
        ("S at min(five, 4)", 4, 4),
        ("S at min(five, 9)", 5, 5),
        ("S at min(never, 9)", 9, 9),
        ("S at max(three, five)", 5, 5),
        ("S at (five - 1)", 4, 5),
        ("S at (2 * three + 1)", 7, 7),
        ("min(never, 7)", 7, 6),
        ("three < five", 1, 3),
        ("five <= 5", 1, 5),
        ("five < 5", 0, 4),
        ("five == 4", 0, 4),
        ("three < never", 1, 3),
        ("never <= 10", 0, 10),
        ("never <= 10 and S at never > 0", 0, 10),
        ("three < inf or never < inf", 1, 3),
        ("S at never if never < 5 else -1", -1, 4),
        ("(never <= 6) * (S at never)", 0, 6),
        ("0.5 * never < 3", 0, 5),
        ("never^2 < 50", 0, 7),
        ("log(never) < 2", 0, 7),
        ("exp(-0.1 * never) > 0.5", 0, 6),
        ("0.9^never > 0.5", 0, 6),
        ("1 / never > 0.15", 0, 6),
        ("abs(three - never) < 4", 0, 6),
        ("min(0.5, five / three) < 2", 1, 0),
        ("max(min(five - three, 2), 3)", 3, 0),
    ],
)
def test_a_path_runs_until_its_query_is_decided(expression, value, steps, target):
    ended = paths(f"{STOPS}estimate answer = expect({expression})", target, 8)
    assert ended["value"] == pytest.approx(value)
    assert ended.steps == 8 * steps


def test_a_tie_is_not_before(target):
    model = f"{STOPS}stop same = first(S > 2)"
    assert exact(model, "(three < same) + 10 * (same < three) + 100 * (same == three)", target) == pytest.approx(100)


def test_a_time_that_never_comes_makes_a_comparison_false(target):
    model = f"{COUNTER}b ~ Bernoulli(0.3)\nlet when = 2 if b else inf\n"
    assert_close(run(model + "estimate answer = prob(S at when < 100)", target), 0.3)
    assert_close(run(model + "estimate answer = prob(not S at when != 100)", target), 0.7)


def test_a_random_time(target):
    assert_close(run(f"{COIN_WALK}N ~ Poisson(3)\nestimate answer = expect((S at N)^2)", target), 3)


BARRIERS = COIN_WALK + "stop up = first(S >= 2); stop down = first(S <= -3)\n"


@pytest.mark.parametrize(
    ("query", "truth"),
    [("prob(up < down)", 3 / 5), ("expect(min(up, down))", 6), ("expect((S at min(up, down))^2)", 6)],
)
def test_gamblers_ruin(query, truth, target):
    assert_close(run(f"{BARRIERS}estimate answer = {query}", target), truth)


def every_path(length=12):
    for moves in itertools.product((-1, 1), repeat=length):
        walk = np.cumsum((0, *moves))
        yield walk, *(hits.argmax() if hits.any() else math.inf for hits in (walk >= 2, walk <= -3))


@pytest.mark.parametrize(
    ("expression", "in_python"),
    [
        ("up <= 8 and down > 10", lambda s, up, down: up <= 8 and down > 10),
        ("max(up, down) <= 12", lambda s, up, down: max(up, down) <= 12),
        ("(S at min(up, 9))^2", lambda s, up, down: s[min(up, 9)] ** 2),
        ("up <= 8 and S at (up + 4) > 2", lambda s, up, down: up <= 8 and s[up + 4] > 2),
        ("(down <= 12) * 0.9^down", lambda s, up, down: 0.9**down),
        ("(S / 6 > 0.5 or S / 6 < -0.5) at 6", lambda s, up, down: abs(s[6]) > 3),
    ],
)
def test_against_every_path(expression, in_python, target):
    truth = np.mean([in_python(*path) for path in every_path()])
    assert_close(run(f"{BARRIERS}estimate answer = expect({expression})", target), truth)
