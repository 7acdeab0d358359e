"""The array language against NumPy: on short and long arrays, known and drawn, at time 0 and as state."""

import numpy as np
import pytest
from plain_runs import assert_close, assert_follows, assert_mean, exact, paths, run
from scipy import stats

import rarelang
from rarelang.ir.statements import flatten

FORMS = {
    "v[(3 * k + 1) % n]": lambda v, M, k: v[(3 * k + 1) % len(v)],
    "v[[2, 0, 2]]": lambda v, M, k: v[[2, 0, 2]],
    "v[k % 2 == 0]": lambda v, M, k: v[k % 2 == 0],
    "M[n - 1 - k]": lambda v, M, k: M[::-1],
    "M[k, k % 3]": lambda v, M, k: M[k, k % 3],
    "M[1:, [2, 0]]": lambda v, M, k: M[1:, [2, 0]],
    "sum(M, axis = 1) + prod(M, axis = -1) + mean(M, axis = 1)": lambda v, M, k: M.sum(1) + M.prod(1) + M.mean(1),
    "min(M, axis = 0) + 2 * max(M, axis = 0) + sum(M)": lambda v, M, k: M.min(0) + 2 * M.max(0) + M.sum(),
    "sort(v) + argsort(round(v))": lambda v, M, k: np.sort(v) + np.argsort(np.round(v), kind="stable"),
    "sort(M) + sort(M, axis = 0) + argsort(M)": lambda v, M, k: np.sort(M) + np.sort(M, 0) + np.argsort(M),
    "[argmin(v), argmax(round(v)), argmax(M)]": lambda v, M, k: [v.argmin(), np.round(v).argmax(), M.argmax()],
    "argmin(M, axis = 1)": lambda v, M, k: M.argmin(1),
    "cumsum(M)": lambda v, M, k: np.cumsum(M),
    "cumsum(M, axis = 0) + cumsum(M, axis = 1)": lambda v, M, k: M.cumsum(0) + M.cumsum(1),
    "any(M > 1, axis = 1) + 2 * all(M > -1, axis = 1) + 4 * all(v)": lambda v, M, k: (
        (M > 1).any(1) + 2 * (M > -1).all(1) + 4 * v.all()
    ),
    "transpose(M) @ M + diag(v[:3])": lambda v, M, k: M.T @ M + np.diag(v[:3]),
    "v @ outer(v, k) / n + M @ M[0]": lambda v, M, k: v @ np.outer(v, k) / len(v) + M @ M[0],
    "2 * v % 0.7 + sign(v) + round(v, 1) + log10(k + v^2) + atan2(v, k - 2)": lambda v, M, k: (
        2 * v % 0.7 + np.sign(v) + np.round(v, 1) + np.log10(k + v**2) + np.arctan2(v, k - 2)
    ),
    "reflected(v)": lambda v, M, k: v.cumsum() - np.minimum(np.minimum.accumulate(v.cumsum()), 0),
    "by_remainder(v)": lambda v, M, k: np.bincount(k % 3, v),
}
HEAD = """param v0 = [0]; param M0 = [[0]]; let n = len(v0); let k = range(n)
fn reflected(x) {
  let out = zeros(n); let level = 0
  for i in range(n) { level = max(level + x[i], 0); out[i] = level }
  return out
}
fn by_remainder(x) { let sums = zeros(3); for i in range(n) { sums[i % 3] += x[i] }; return sums }
fn score(x, w) = sum(x * w)
"""


@pytest.mark.parametrize("size", [5, 35])
@pytest.mark.parametrize("kind", ["known", "drawn", "state"])
def test_functions_of_arrays(kind, size):
    """A draw with no spread stands for any, so that values compare exactly. Each result is summed at random weights."""
    rng = np.random.default_rng(size)
    v, M = rng.normal(size=size), rng.normal(size=(size, 3))
    source = {
        "known": "let v = v0; let M = M0",
        "drawn": "v ~ Normal(v0, 0); M ~ Normal(M0, 0)",
        "state": "latent v = 0 * v0; latent M = 0 * M0; step { v += v0 / 2; M = M0 + 0 * time }",
    }[kind]
    forms = [form for form in FORMS if kind != "state" or size < 32 or "(v)" not in form[-3:] or "all" in form]
    expected = [np.asarray(FORMS[form](v, M, np.arange(size)), dtype=float) for form in forms]
    weights = [rng.normal(size=each.shape) for each in expected]
    lines = [f"estimate e{i} = expect(score({form}, {weights[i].tolist()}) at 2)" for i, form in enumerate(forms)]
    text = "\n".join([HEAD.replace("[0];", f"{v.tolist()};").replace("[[0]]", str(M.tolist())), source, *lines])
    model = rarelang.loads(text)._model
    assert model.has_plates == (size > 32 and kind != "known")
    found = paths(text, "native" if model.has_plates else "numpy", 3, extras=list(model.queries))
    for i, form in enumerate(forms):
        assert found[f"e{i}"] == pytest.approx((expected[i] * weights[i]).sum(), rel=1e-10), form


@pytest.mark.parametrize(
    "text",
    [
        "z ~ Normal(0, 1); x ~ Bernoulli(normal_cdf(z - range(n) / n)); estimate p = prob(dot(range(n), x) > n)",
        "x ~ Normal(0, 1, size = n); estimate p = prob(max(cumsum(sort(x))) > x[argmin(x)])",
        "latent x = zeros(n); step { z ~ Normal(x / 2, 1); x = z }; estimate p = prob(max(x) at 9 > 9)",
        "walk S = 0; step { for i in range(n) { z ~ Normal(i, 1); S += z } }; estimate p = prob(S at 2 > 0)",
    ],
)
def test_the_code_is_as_long_for_a_million_elements_as_for_a_hundred(text):
    few, many = (rarelang.loads(f"param n = 100; {text}", {"n": n})._model for n in (100, 1_000_000))
    assert len(list(flatten(few.start + few.step))) == len(list(flatten(many.start + many.step))) < 25


def test_state_that_one_element_at_a_time_changes(target):
    text = """latent urns = zeros(100)
        step { k ~ Categorical(weights = ones(100)); urns[k] += 1 }
        stop clash = first(max(urns) > 1)
        estimate answer = prob(clash > 12)"""
    assert_close(run(text, target, 4000), np.prod(1 - np.arange(12) / 100))


def test_weights_that_are_state(target):
    """In Pólya's urn the second ball is of the first one's colour with the chance 2 / 41."""
    text = """latent balls = ones(40)
        step { k ~ Categorical(weights = balls); balls[k] += 1 }
        estimate answer = prob(max(balls) at 2 == 3)"""
    assert_close(run(text, target, 8000), 2 / 41)


def test_arrays_at_two_times_and_at_a_time_that_never_comes():
    counting = "latent x = zeros(40); step { x += range(40) }; stop never = first(time > 3 and x[0] > 0)\n"
    assert exact(counting, "sum(x at 5 - x at 2)") == 3 * 780
    assert exact(counting, "sum((x at 2) * (x at 2)) + (x at 3)[7]") == 4 * sum(i * i for i in range(40)) + 21
    assert exact(counting, "sum(x at (inf if x[1] at 1 > 0 else 1) > -1) == 0") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y ~ Bernoulli(k / 100 + (k == 17) * (z > 0))", r"but is 1.17 \(element 17\)"),
        ("let y = x[k + 200 * (k == 33) * (z > 0)]", r"index 233 is out of range.*\(element 33\)"),
        ("let y = sqrt(abs(x) * (1 - 2 * (k == 5))) > 1", r"undefined.*\(element 5\)"),
    ],
)
def test_a_fault_on_a_path_names_the_element(line, message, target):
    text = (
        f"z ~ Normal(0, 1); x ~ Normal(z, 1, size = 100); let k = range(100)\n{line}\nestimate answer = expect(sum(y))"
    )
    with pytest.raises(rarelang.ModelError, match=f":2:.*{message}"):
        run(text, target, 100)


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("weight", [2.5, 0.2])
def test_dirichlet(size, weight):
    text = f"x ~ Dirichlet({weight} * range(1, {size + 1})); estimate x = expect(x[2]); estimate total = expect(sum(x))"
    found = paths(text, "native", 10_000, extras=["total"])
    assert_follows(found["value"], stats.beta(3 * weight, weight * (size * (size + 1) / 2 - 3)).cdf)
    assert found["total"] == pytest.approx(1)


def test_dirichlet_with_tiny_weights_picks_one_corner(target):
    text = "x ~ Dirichlet([1e-4, 0, 3e-4]); estimate x = expect(x[0]); estimate none = expect(x[1])"
    found = paths(text, target, 10_000, extras=["none"])
    assert_mean(found["value"], 0.25)
    assert not found["none"].any()


@pytest.mark.parametrize("size", [4, 40])
def test_multinomial(size, target):
    text = f"let w = range({size}); x ~ Multinomial(50, w / sum(w)); estimate x = expect(x[1] + x[{size - 1}])"
    found = paths(f"{text}; estimate total = expect(sum(x) + x[0])", target, 5000, extras=["total"])
    assert_follows(found["value"], stats.binom(50, 2 / (size - 1)).cdf, is_discrete=True)
    assert np.all(found["total"] == 50)
