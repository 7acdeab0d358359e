"""The truths of `benchmarks/hidden_parts.py`, held against plain paths where nothing is rare."""

import math

import pytest
from hiding.models import DEVICES, random_case

import rarelang


@pytest.mark.parametrize("device", DEVICES)
def test_plain_paths_agree_with_the_truth(device: str) -> None:
    cases = (random_case(list(DEVICES).index(device), number, [device], rarity=0.05) for number in range(20))
    # Plain paths never decide that ruin does not come.
    for case in [each for each in cases if each.front != "ruin"][:4]:
        result = rarelang.loads(case.text).run(method="naive", samples=200_000, seed=case.number, threads=1)["answer"]
        assert abs(result.value - case.truth) < 4.5 * result.std_error, case.text


def test_rare_models_have_a_truth_and_can_be_made_again() -> None:
    for number in range(20 * len(DEVICES)):
        case = random_case(0, number, list(DEVICES))
        assert 0 < case.truth < math.inf
        assert case == random_case(0, number, [case.device])
