"""Model texts and the check that the heavy-tail tests share."""

import math

import rarelang

BURR = "dist Burr(c, k) { support [0, inf]; tail(x) = (1 + x^c)^(-k) }\n"
FISK = "dist Fisk(a, s) { support [0, inf]; density(x) = a / s * (x / s)^(a - 1) / (1 + (x / s)^a)^2 }\n"
ORACLE_ERROR = 1e-3  # relative, of a convolution on a grid


def walk(draws, increment, query, kind="prob"):
    return f"walk S = 0\nstep {{ {draws}; S += {increment} }}\nestimate p = {kind}({query})"


def modulated(transitions, law, query):
    return f"let T = {transitions}\nlatent r = 0\n" + walk(f"r ~ Categorical(T[r]); x ~ {law}", "x", query)


def surplus(claim, premium, capital, query="ruin < inf"):
    return f"""
    walk reserve = {capital}
    walk clock = 0
    step {{ wait ~ Exponential(rate = 1); claim ~ {claim}; clock += wait; reserve += {premium} * wait - claim }}
    stop ruin = first(reserve < 0)
    stop expiry = first(clock > 10)
    estimate p = prob({query})"""


def assert_agrees(text, truth, **options):
    got = rarelang.loads(text).run(seed=4, rel_error=0.02, **options)["p"]
    assert got.status == "ok", got.warnings
    assert abs(got.value - truth) < 4 * math.hypot(got.std_error, ORACLE_ERROR * truth), (got.value, truth)
    return got
