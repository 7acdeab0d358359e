import numpy as np
import pytest
from commands import FIELDS, RUIN, ruin_probability, strict_json, written
from plain_runs import assert_close

import rarelang


def test_load_and_run(tmp_path):
    model = rarelang.load(written(tmp_path, RUIN), params={"capital": np.int64(80)})
    assert (model.params, model.estimates, model.warnings) == ({"capital": 80}, ["ever", "later"], [])
    results = model.run(rel_error=0.01, seed=1)
    assert (list(results), results.seed, results.ok) == (["ever", "later"], 1, True)
    assert_close(results["ever"], ruin_probability(80))
    assert_close(results["later"], 82)
    fields = strict_json(results.to_json())["estimates"][0]
    assert all(getattr(results["ever"], name) == fields[name] for name in FIELDS - {"interval"})


def test_an_estimator(target):
    estimator = rarelang.loads(RUIN).compile("ever", method="tilt")
    estimate = estimator.run(samples=3000, seed=1, target=target)
    assert (estimator.name, estimate.method, estimate.samples) == ("ever", "tilt", 3000)
    assert_close(estimate, ruin_probability(50))
    assert "Cumulant" in estimator.explain()
    assert estimator.explain().to_dict()["method"] == "tilt"
    assert "def estimate(" in estimator.source


def test_a_wrong_model_carries_its_place(tmp_path):
    path = written(tmp_path, "\nlet a = b")
    with pytest.raises(rarelang.ModelError) as caught:
        rarelang.load(path)
    assert (caught.value.file, caught.value.line, caught.value.column) == (str(path), 2, 9)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        rarelang.load(tmp_path / "absent.rare")


@pytest.mark.parametrize(
    "value", [None, "x", [], [[1], [1, 2]], float("nan"), 1j, 10**400, {}], ids=lambda v: repr(v)[:12]
)
def test_a_wrong_param(value):
    with pytest.raises(rarelang.UsageError, match="capital must be a number"):
        rarelang.loads(RUIN, {"capital": value})


@pytest.mark.parametrize(
    "options",
    [
        {"samples": "9"},
        {"samples": True},
        {"samples": 10**400},
        {"seed": 0.5},
        {"seed": np.inf},
        {"rel_error": -1},
        {"max_time": None},
    ],
    ids=lambda options: repr(options)[:20],
)
def test_a_wrong_option(options):
    with pytest.raises(rarelang.UsageError, match=f"{next(iter(options))} must be"):
        rarelang.loads(RUIN).run(**options)


def test_other_wrong_requests(tmp_path):
    with pytest.raises(rarelang.UsageError, match="call load"):
        rarelang.loads(tmp_path)
    with pytest.raises(rarelang.UsageError, match="params must map"):
        rarelang.loads(RUIN, [80])
    with pytest.raises(rarelang.UsageError, match="ever, later"):
        rarelang.loads(RUIN).compile()


def test_a_seed_may_be_long():
    assert rarelang.loads(RUIN).run(only="later", samples=100, seed=2**1100).seed == 2**1100
