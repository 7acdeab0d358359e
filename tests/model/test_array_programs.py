"""Random array programs, run as plates and written out, against the same programs in NumPy."""

import numpy as np
import pytest
from plain_runs import FALSE_ALARM, ROOT
from scipy import stats

from rarelang.analysis.rewrites.passes import rewritten
from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import PLAIN
from rarelang.model.declarations import elaborate
from rarelang.support.budget import Halt
from rarelang.syntax.source import Source
from rarelang.targets.preparation import prepare

N, PATHS = 34, 1500
K = np.arange(N)
BAND = np.tril(0.5 ** np.abs(K[:, None] - K)) * (K[:, None] - K < 3)
HEAD = f"""
let n = {N}
let k = range(n)
let apart = outer(k, ones(n)) - k
let band = 0.5^abs(apart) * (0 <= apart < 3)
fn smoothed(v) {{ let s = zeros(n); s[0] = v[0]; for i in range(1, n) {{ s[i] = 0.5 * s[i - 1] + v[i] }}; return s }}
fn drawdown(v) {{
  let level = 0; let worst = 0
  for i in range(n) {{ level = min(level + v[i], 0); if level < worst {{ worst = level }} }}
  return worst
}}
dist Thinned(v) {{ let kept = 0; for i in range(n) {{ b ~ Bernoulli(i / n); kept += b * v[i] }}; return kept }}
z ~ Normal(0, 1)
"""


def smoothed(v):
    return np.column_stack([v[:, : i + 1] @ 0.5 ** np.arange(i, -1, -1) for i in range(N)])


def drawdown(v):
    walk = np.cumsum(v, axis=1)
    return (walk - np.maximum.accumulate(np.maximum(walk, 0), axis=1)).min(axis=1)


def chance(v):
    return 1 / (1 + np.exp(-v))


# Each takes the generator, two vectors with a row for each path, and a column of scalars.
DRAWS = {
    "Normal({s} / 2 + k / n, 1)": lambda r, a, b, s: r.normal(s / 2 + K / N),
    "Bernoulli(1 / (1 + exp(-{a})))": lambda r, a, b, s: 1.0 * (r.random(a.shape) < chance(a)),
    "Poisson(0.1 + k / 200)": lambda r, a, b, s: 1.0 * r.poisson(0.1 + K / 200, a.shape),
    "Truncated(Normal({a} * 0, 1), low = 0)": lambda r, a, b, s: np.abs(r.normal(size=a.shape)),
    "Compound(Poisson(1), Uniform(0, 1), size = n)": lambda r, a, b, s: (
        r.random((*a.shape, 12)) * (np.arange(12) < r.poisson(1, (*a.shape, 1)))
    ).sum(axis=2),
    "Mixture([1, 1], [Normal({a}, 1), 0 * k])": lambda r, a, b, s: r.normal(a) * r.integers(2, size=(len(a), 1)),
}
VECTORS = {
    "{a} + {b} * {s}": lambda r, a, b, s: a + b * s,
    "{a} if {b} > 0.25 and k % 3 != 0 else -{b}": lambda r, a, b, s: np.where((b > 0.25) & (K % 3 != 0), a, -b),
    "({a} > k / n - 0.49) * (1 + k / n)": lambda r, a, b, s: (a > K / N - 0.49) * (1 + K / N),
    "{a} - mean({a})": lambda r, a, b, s: a - a.mean(axis=1, keepdims=True),
    "cumsum({a}) / 8": lambda r, a, b, s: np.cumsum(a, axis=1) / 8,
    "sort({a}) + {b}": lambda r, a, b, s: np.sort(a) + b,
    "{b}[argsort({a})]": lambda r, a, b, s: np.take_along_axis(b, np.argsort(a, kind="stable"), axis=1),
    "{a}[(7 * k) % n] * k / n": lambda r, a, b, s: a[:, 7 * K % N] * K / N,
    "[{s}, 1, -1][k % 3] + {a}": lambda r, a, b, s: np.hstack([s, 1 + 0 * s, 0 * s - 1])[:, K % 3] + a,
    "band @ {a}": lambda r, a, b, s: a @ BAND.T,
    "smoothed({a})": lambda r, a, b, s: smoothed(a),
    "max([{a}, {b}], axis = 0)": lambda r, a, b, s: np.maximum(a, b),
    "sum(outer({a}, [1, -2, {s}]), axis = 1)": lambda r, a, b, s: a * (s - 1),
}
SCALARS = {
    "= sum({a}) / 8": lambda r, a, b, s: a.sum(axis=1) / 8,
    "= dot({a}, k) / 300 + {b}[5]": lambda r, a, b, s: a @ K / 300 + b[:, 5],
    "= max({a}) + min({b})": lambda r, a, b, s: a.max(axis=1) + b.min(axis=1),
    "= sum({a}[1:]) / 8 - sum({b}[:3])": lambda r, a, b, s: a[:, 1:].sum(axis=1) / 8 - b[:, :3].sum(axis=1),
    "= {b}[argmax({a})] + argmin({b}) / n": lambda r, a, b, s: b[np.arange(len(a)), a.argmax(1)] + b.argmin(1) / N,
    "= any({a} > 2.01) + all({b} < 2.51) + {s}": lambda r, a, b, s: s[:, 0] + (a > 2.01).any(1) + (b < 2.51).all(1),
    "= sd({a}) + norm({b}) / 8": lambda r, a, b, s: a.std(axis=1, ddof=1) + np.linalg.norm(b, axis=1) / 8,
    "= drawdown({a})": lambda r, a, b, s: drawdown(a),
    "~ Thinned({a} / 8)": lambda r, a, b, s: ((r.random(a.shape) < K / N) * a / 8).sum(axis=1),
}


def program(seed):
    """Its text, and a sample of its answer."""
    dice, rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    scalars, vectors = {"z": rng.normal(size=(PATHS, 1))}, {"v0": rng.normal(size=(PATHS, N))}
    lines = [HEAD, "v0 ~ Normal(0, 1, size = n)"]
    for number, table in enumerate([*dice.choice([DRAWS, VECTORS, VECTORS, SCALARS], 4), SCALARS], start=1):
        form, a, b, s = dice.choice(list(table)), list(vectors)[-1], dice.choice(list(vectors)), list(scalars)[-1]
        text, value = form.format(a=a, b=b, s=s), table[form](rng, vectors[a], vectors[b], scalars[s])
        name, text = (
            f"{'s' if table is SCALARS else 'v'}{number}",
            {id(DRAWS): "~ ", id(VECTORS): "= "}.get(id(table), "") + text,
        )
        lines.append(f"{'let ' * text.startswith('=')}{name} {text}")
        scalars |= {name: value[:, None]} if table is SCALARS else {}
        vectors |= {} if table is SCALARS else {name: value}
    return "\n".join([*lines, "estimate answer = quantile(s5, 0.5)"]), scalars["s5"][:, 0]


def sample(text, target, *, keeps_arrays):
    model = elaborate(Source("<model>", text), {}, ROOT, keeps_arrays=keeps_arrays)
    assert model.has_plates == keeps_arrays
    kernel = build_kernel(*rewritten(model, model.queries["answer"])[:2], PLAIN)
    return prepare(kernel, target).simulate(PATHS, np.random.SeedSequence(1), 1e6, Halt())["value"]


def assert_same_law(one, other, text):
    assert stats.ks_2samp(one.round(9), other.round(9), method="asymp").pvalue > FALSE_ALARM, text


@pytest.mark.parametrize("seed", range(24))
def test_plates_and_scalars_have_the_law_that_numpy_gives(seed):
    text, expected = program(seed)
    as_plates = sample(text, "numpy" if seed % 4 == 0 else "native", keeps_arrays=True)
    assert_same_law(as_plates, expected, text)
    assert_same_law(as_plates, sample(text, "numpy", keeps_arrays=False), text)
