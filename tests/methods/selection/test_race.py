"""The race gives each method its share, and hides no fault."""

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang
from rarelang.methods.selection.registry import METHODS, Method, independent_of
from rarelang.support import budget

TAIL = "x ~ Normal(0, 1); estimate p = prob(x > 5)"


@pytest.fixture
def first_in_the_race():
    before = list(METHODS)
    yield lambda steer: METHODS.insert(0, Method("newcomer", steer, "new", "theory"))
    METHODS[:] = before


def endless(*given):
    while True:
        budget.spend(1e8)


@pytest.mark.parametrize(("steer", "lack"), [(endless, "time"), (lambda *given: budget.reserve(1e12), "memory")])
def test_a_method_is_given_up_at_the_end_of_its_share(first_in_the_race, steer, lack):
    first_in_the_race(steer)
    result = rarelang.loads(TAIL).run(seed=1)["p"]
    assert_close(result, stats.norm.sf(5))
    assert result.warnings[0].startswith(f"planning-cut: planning gave up on newcomer (out of {lack})")


def test_a_named_method_that_is_cut_leaves_plain_paths(first_in_the_race):
    first_in_the_race(endless)
    result = rarelang.loads(TAIL.replace("5", "2")).run(seed=1, method="newcomer")["p"]
    assert_close(result, stats.norm.sf(2))
    assert (result.method, result.warnings[0][:12]) == ("naive", "planning-cut")


def test_a_method_that_breaks_raises_in_tests_and_is_skipped_in_use(first_in_the_race, monkeypatch):
    first_in_the_race(lambda *given: {}["key"])
    with pytest.raises(KeyError):
        rarelang.loads(TAIL).run(seed=1)
    monkeypatch.delenv("RARELANG_DEBUG")
    result = rarelang.loads(TAIL).run(seed=1)["p"]
    assert_close(result, stats.norm.sf(5))
    assert result.warnings[0].startswith("method-failed: newcomer broke down (KeyError")


def test_a_fault_outside_the_methods_is_a_located_error(monkeypatch):
    monkeypatch.delenv("RARELANG_DEBUG")
    monkeypatch.setattr("rarelang.running.estimate.execute", lambda *given: [][0])
    with pytest.raises(rarelang.ModelError, match=r"<model>:1:19: error: this estimate broke down \(IndexError"):
        rarelang.loads(TAIL).run(seed=1)


def test_a_second_opinion_comes_from_another_family():
    names = {method.name for method in independent_of("partition")}
    assert names.isdisjoint({"tilt", "mixture", "partition", "naive"})
    assert {"doob", "duo", "splitting"} <= names
