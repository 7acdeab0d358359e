"""A long column stays numbers in the model, and what is too long is refused before it is read."""

import math
from pathlib import Path

import numpy as np
import pytest
from data_files import load
from plain_runs import assert_close
from scipy.optimize import brentq

import rarelang
from rarelang.data import text_files
from rarelang.ir.statements import flatten

LONG = np.random.default_rng(3).gamma(2, 500, 250_000).round(2)
MEDIUM = LONG[:1500]


def model(text, values=LONG):
    return rarelang.loads(f"param v = [1, 2]\n{text}", {"v": values})


FORMULAS = {
    "len(v) + sum(v) + mean(v) + sd(v)": lambda v: len(v) + v.sum() + v.mean() + v.std(ddof=1),
    "max(v) - min(v) + v[7] + sum(v[3:10])": lambda v: np.ptp(v) + v[7] + v[3:10].sum(),
    "mean(max(v - 900, 0)) + mean(min(50, v[1:]))": lambda v: (v - 900).clip(0).mean() + v[1:].clip(None, 50).mean(),
    "sd(log(v / 1000)) + mean(-v * +v)": lambda v: np.log(v / 1000).std(ddof=1) - (v * v).mean(),
    "mean(v > 900) + 10 * mean(500 >= v)": lambda v: (v > 900).mean() + 10 * (v <= 500).mean(),
    "sum(twice(v))": lambda v: 2 * v.sum(),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_what_works_at_any_length(formula):
    loaded = model(f"fn twice(x) = 2 * x\nparam answer = {formula}\nestimate m = expect(answer)")
    assert loaded.params["answer"] == pytest.approx(FORMULAS[formula](LONG), rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("v @ v", MEDIUM @ MEDIUM),
        ("sum(v if 100 < v < 900 and not v > 800 else 0)", MEDIUM[(MEDIUM > 100) & (MEDIUM <= 800)].sum()),
        ("sum([v, v][1])", MEDIUM.sum()),
    ],
)
def test_products_choices_and_stacks(formula, expected):
    loaded = model(f"param answer = {formula}\nestimate m = expect(answer)", MEDIUM)
    assert loaded.params["answer"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("line", ["x ~ Normal(v, 1)", "let x = sum(v * z)", "let x = v @ v", "latent x = v"])
def test_it_meets_draws_without_being_written_out(line):
    checked = model(f"z ~ Normal(0, 1)\n{line}\nestimate m = expect(z)")._model
    assert len(list(flatten(checked.start))) + len(checked.state) < 10


@pytest.mark.parametrize("values", [MEDIUM, LONG], ids=["medium", "long"])
def test_it_passes_through_a_dist_and_a_drawn_index(values):
    text = """dist Scaled(w) { let small = w / 1000; x ~ Empirical(small); return x }
        x ~ Scaled(v)
        k ~ Categorical([0.5, 0.5])
        estimate m = expect(1000 * x + v[k])"""
    expected = values.mean() + values[:2].mean()
    assert model(text, values).run(seed=1)["m"].value == pytest.approx(expected, rel=0.04)


def test_a_value_that_is_not_finite():
    with pytest.raises(rarelang.ModelError, match="each value of Empirical must be"):
        model("x ~ Empirical(log(v - min(v)))\nestimate m = expect(x)")


def test_rare_draws_from_it(target):
    text = "x ~ Empirical(v)\nestimate top = prob(x >= max(v))\nestimate far = prob(x > 6000)\nestimate m = expect(x)"
    results = model(text).run(seed=1, target=target)
    for name, expected in {"top": 1 / len(LONG), "far": (LONG > 6000).mean(), "m": LONG.mean()}.items():
        assert_close(results[name], expected)


def test_ruin_with_its_claims():
    """Cramér's approximation is exact to many digits at this capital."""
    premium, capital = 1.25 * LONG.mean(), 100_000
    root = brentq(lambda r: np.exp(r * LONG).mean() - 1 - premium * r, 1e-6, 1e-3)
    expected = (premium - LONG.mean()) / ((LONG * np.exp(root * LONG)).mean() - premium) * math.exp(-root * capital)
    text = f"""walk reserve = {capital}
        step {{ wait ~ Exponential(rate = 1); claim ~ Empirical(v); reserve += {premium} * wait - claim }}
        stop ruin = first(reserve < 0)
        estimate p = prob(ruin < inf)"""
    found = model(text).run(seed=1)["p"]
    assert (found.status, found.value) == ("ok", pytest.approx(expected, rel=0.04))


def test_a_file_with_more_rows_than_a_tensor_may_have(tmp_path):
    assert load(tmp_path, "amount\n" + "\n".join(map(str, LONG.tolist()))).params["claims"] == LONG.tolist()


def test_too_many_rows_are_refused_unread(tmp_path, monkeypatch):
    monkeypatch.delattr(text_files, "read_delimited")
    with pytest.raises(rarelang.ModelError, match="over 5,000,000 rows"):
        load(tmp_path, "amount\n" + "7\n" * 5_000_001)
    with pytest.raises(rarelang.UsageError, match="the limit is 5,000,000"):
        model("estimate m = expect(sum(v))", np.ones(5_000_001))


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "claims.csv").open("wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(rarelang.ModelError, match="larger than 500 MB"):
        load(tmp_path, None)


def test_a_file_is_read_once_for_all_its_columns(tmp_path, monkeypatch):
    calls, read_bytes, parse = [], Path.read_bytes, text_files.read_delimited
    monkeypatch.setattr(Path, "read_bytes", lambda path: calls.append(path.suffix) or read_bytes(path))
    monkeypatch.setattr(text_files, "read_delimited", lambda *given: calls.append("parsed") or parse(*given))
    (tmp_path / "f.csv").write_text("a,b\n1,2\n3,5")
    (tmp_path / "model.rare").write_text('param s = data("f.csv", "a") + data("f.csv", "b")\nestimate m = expect(s[0])')
    assert rarelang.load(tmp_path / "model.rare").params["s"] == [3, 8]
    assert (calls.count(".csv"), calls.count("parsed")) == (1, 1)
    (tmp_path / "f.csv").write_text("a,b\n1,2\n3,6")
    assert rarelang.load(tmp_path / "model.rare").params["s"] == [3, 9]


def test_several_columns_make_a_matrix(tmp_path):
    table = "a,b,c\n1,2,3\n4,NA,6\n7,8,9\n,11,12\n"
    assert load(tmp_path, "a,b,c\n1,2,3\n4,5,6\n", '["c", "a"]').params["claims"] == [[3, 1], [6, 4]]
    skipping = load(tmp_path, table, '["a", "b"], missing = "skip"')
    assert skipping.params["claims"] == [[1, 2], [7, 8]]
    assert "in all, 2 rows are left out, which leaves 2" in "".join(skipping.warnings)
    with pytest.raises(rarelang.ModelError, match='missing = "skip"'):
        load(tmp_path, table, '["c", "b"]')
