"""Each learned method, named by the caller, on models that it should serve."""

import pytest
from learned_answers import assert_solved

CASES = [
    ("doob", "ten components"),
    ("doob", "down, then far up"),
    ("doob", "mixed shocks"),
    ("duo", "total progeny"),
    ("duo", "storm damage"),
    ("duo-ce", "Heston-Nandi GARCH"),
    ("likely-paths", "four branches"),
    ("likely-paths", "misleading slope"),
    ("likely-paths", "two islands"),
    ("likely-paths", "parallel system"),
    ("likely-paths", "misleading slope in a rare regime"),
    ("splitting", "Heston-Nandi GARCH"),
    ("splitting", "near collision"),
    ("splitting", "two islands"),
]
ON_NUMPY = [("doob", "dying line"), ("duo", "storm damage"), ("likely-paths", "wavy front")]


@pytest.mark.parametrize(("method", "name"), CASES)
def test_it_gets_the_known_answer(method, name):
    assert assert_solved(name, method=method).method == method


@pytest.mark.parametrize(("method", "name"), ON_NUMPY)
def test_on_the_numpy_target(method, name):
    assert assert_solved(name, method=method, target="numpy").method == method
