"""Random valid models: the two targets agree, and steering leaves the mean as it was."""

import math

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from plain_runs import STANDARD_ERRORS, paths

from rarelang.ir.expr import apply, constant
from rarelang.kernel.moves import Plain, Tilt
from rarelang.laws.base import ExponentialFamily

PATHS = 20_000
LAWS = ["Normal({a}, {p})", "Exponential(mean = {p})", "Gamma(2, scale = {p})", "Uniform({a}, {a} + {p})"]
LAWS += ["Poisson({p})", "Bernoulli({p} / 2)", "Binomial(4, {p} / 2)", "Geometric(0.3 + {p} / 3)", "Laplace({a}, {p})"]
LAWS += ["Categorical([{p} / 2, 1 - {p} / 2])", "Compound(Poisson({p}), Normal({a}, 1))", "Beta({p}, 2)"]
FORMS = ["({} + {})", "({} - {})", "(tanh({}) * {})", "max({}, {})", "({} if x > 0.5 else {})", "abs({} / 2 - {})"]

quick = settings(
    max_examples=30, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def expressions(*names):
    def combine(parts):
        return st.builds(str.format, st.sampled_from(FORMS), parts, parts)

    return st.recursive(st.sampled_from([*names, "0.5", "(-1)"]), combine, max_leaves=4)


@st.composite
def laws(draw, *names):
    a, p = (draw(expressions(*names)) for _ in "ap")
    return draw(st.sampled_from(LAWS)).format(a=f"tanh({a})", p=f"(1 + tanh({p}) / 2)")


@st.composite
def models(draw):
    end = draw(st.sampled_from(["S at 4", "x at 3 + S at 2", "S at min(t, 5)", "min(t, 5) - 3"]))
    return f"""
        latent x ~ {draw(st.sampled_from(LAWS)).format(a=0, p=1)}
        walk S = 0
        step {{
          u ~ {draw(laws("x", "time"))}
          if {draw(expressions("x", "u"))} > 0.25 {{ v ~ {draw(laws("x", "u"))} }} else {{ v ~ {draw(laws("x"))} }}
          S += u - {draw(expressions("x", "u", "v"))}
          x = {draw(expressions("x", "u", "v"))} / 2
        }}
        stop t = first(abs(S) > 1.25)
        estimate answer = expect(tanh({end}))
    """


def terms(text, target, move=None):
    drawn = paths(text, target, PATHS, move)
    return drawn["value"] * np.exp(drawn["log_weight"])


def assert_same_mean(first, second):
    error = math.sqrt((first.var() + second.var()) / PATHS)
    assert abs(first.mean() - second.mean()) <= STANDARD_ERRORS * error + 1e-12


@quick
@given(models())
def test_the_targets_agree(text):
    assert_same_mean(terms(text, "native"), terms(text, "numpy"))


@quick
@given(models(), st.floats(0.04, 0.12), st.sampled_from([-1, 1]), st.sampled_from(["native", "numpy"]))
def test_a_policy_leaves_the_mean(text, strength, sign, target):
    def move(site):
        theta = constant(sign * strength) * (1 + apply("sin", site.args[-1] * 3) / 2)  # it follows the state
        return Tilt(theta) if isinstance(site.law, ExponentialFamily) else Plain()

    assert_same_mean(terms(text, target, move), terms(text, "native"))
