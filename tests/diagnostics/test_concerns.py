"""Each concern is raised by the summary that shows it, and by no other."""

from dataclasses import replace

import pytest

from rarelang.diagnostics.concerns import concerns_about, falls_short, wants_more
from rarelang.sampling.summary import Summary

SOUND = Summary(
    value=1, error=0.01, samples=10_000, hits=5000, met_condition=10_000, effective_hits=3000, batch_spread=1
)
FAULTS = {
    "no-samples": {"samples": 0},
    "undecided-paths": {"undecided": 5, "undecided_doubt": 0.1},
    "condition-never-met": {"met_condition": 0},
    "no-hits": {"hits": 0},
    "few-hits": {"effective_hits": 5},
    "heavy-weights": {"tail_index": 0.8},
    "dominant-path": {"largest_share": 0.2},
    "unstable-batches": {"batch_spread": 5},
}


def names(summary, is_bounded=False):
    return [each.name for each in concerns_about(summary, "prob", "try another method", is_bounded=is_bounded)]


@pytest.mark.parametrize("name", FAULTS)
def test_one_fault_raises_one_concern(name):
    assert names(replace(SOUND, **FAULTS[name])) == [name]


def test_sound_or_provably_bounded_weights_raise_none():
    assert names(SOUND) == names(replace(SOUND, tail_index=0.8), is_bounded=True) == []


@pytest.mark.parametrize(("name", "answer"), [("few-hits", True), ("heavy-weights", True), ("undecided-paths", False)])
def test_more_paths_are_wanted_only_where_they_can_help(name, answer):
    assert wants_more(replace(SOUND, **FAULTS[name]), is_bounded=False) is answer


@pytest.mark.parametrize(("other", "is_short"), [(1.2, True), (1.03, False), (0.5, False)])
def test_only_a_clearly_lower_estimate_falls_short(other, is_short):
    assert falls_short(SOUND, replace(SOUND, value=other, error=0.01 * other)) == is_short
