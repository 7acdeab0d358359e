"""Each wrong program is marked with ⟦ where the error must point."""

import pickle

import pytest
from plain_runs import COUNTER

import rarelang

X = "x ~ Normal(0, 1)\n"
STATE = "param p = 1\nlatent v = [0, 0]\nwalk S = 0\n"

# The program, a part of the message, and a part of the hint.
SYNTAX = [
    ("let a = ⟦(1 + 2\nlet b = 3", "this ( is never closed", "add a )"),
    ("step ⟦{\n  let a = 1\n", "this { is never closed", "add a }"),
    ("let a = 1 +⟦\n  2", "unexpected end of the line", "in brackets"),
    ("let a = 1 + ⟦)", "unexpected ')'", "expected a value"),
    ("a ⟦= 1", "unexpected '='", "write let a ="),
    ("parm ⟦a = 1", "unexpected 'a'", "did you mean param?"),
    ("param ⟦= 1", "unexpected '='", "expected a name"),
    ("let a = 2⟦x", "unexpected 'x'", "write * to multiply"),
    ("let a = 1 ⟦order", "unexpected 'order'", "if you mean or"),
    ("let a = 1 ⟦&& 2", "unexpected character '&'", "write and"),
    ("x⟦[10] ~ Normal(0, 1)", "unexpected", "size = 10"),
    ("let a = 2⟦·5", "a decimal point or a product", "write . or *"),
    ("let a = ⟦[1, 2] · [3, 4]", "two meanings", "write @"),
    ("let a = 10⟦⁻⁶", "superscript minus", "10^-6"),
    ("let a = ⟦√2", "square root", "sqrt"),
    ("let a = 5⟦%", "is the remainder", "0.05"),
    ("let a = 5⟦% - 2", "is the remainder", "0.05"),
    ("let a = 5⟦% * 2", "is the remainder", "0.05"),
    ("let a = 0⟦,5", "unexpected ','", "decimal point"),
    ("let a ⟦<- 1", "unexpected", "write ="),
    ("let a = 1 ⟦=> 2", "unexpected '='", "write >="),
    ("step { for i in 1⟦:3 { } }", "unexpected ':'", "range(n)"),
    ("def ⟦f(x): return x", "unexpected 'f'", "write fn"),
    ("real ⟦y = 2;", "unexpected 'y'", "write let"),
    ("step⟦:", "unexpected ':'", "braces"),
    ("let a = np⟦.exp(1)", "unexpected character", "no prefix"),
    ("let ⟦a। = 1", "a name cannot hold", ""),
    ("let a = ⟦1e-500", "out of range", "5e-324"),
    ("let a = ⟦1e500", "out of range", "1.7e308"),
    ("let a ⟦~ Normal(0, 1)", "unexpected '~'", "a draw needs no keyword"),
    ("event e = 1 ⟦= 2", "unexpected '='", "write == to compare"),
    ("stop t = ⟦S > 1", "unexpected 'S'", "first(condition)"),
    ("step { walk ⟦S = 0 }", "unexpected 'S'", "outside the braces"),
    ("S ⟦+= 1", "unexpected '+='", "inside step"),
    ("estimate e = expect(S at ⟦-1)", "unexpected '-'", "a time is"),
    ("estimate e = ⟦quantile(x, q = 0.9)", "without names", "quantile(X, 0.99)"),
    ("estimate e = ⟦expect(x) * 2", "must be a whole estimate", "estimate a = expect(...) first"),
    ("dist D() { ⟦support [0] }", "two ends", "support [low, high]"),
    ("let a = " + "(" * 100 + "⟦(1" + ")" * 101, "nested more than 100 deep", ""),
    ("⟦let a = " + "-" * 3000 + "1", "nested too deeply", ""),
]

NAMES = [
    ("⟦", "asks for nothing", "estimate p = prob"),
    ("param capital = 1\nlet a = ⟦captial", "unknown name captial", "did you mean capital?"),
    ("let µ = 1\nlet a = ⟦μ", "unknown name", "did you mean µ?"),
    (X + "let a = ⟦x²", "unknown name", "write x^2"),
    ("let a = ⟦ln(2)", "unknown name ln", "write log"),
    ("let a = ⟦discount(0, 1)", "unknown name discount", "add import finance"),
    ("let a = ⟦b\nlet b = 1", "before it is declared, on line 2", ""),
    ("let a = 1\nlet ⟦a = 2", "already declared, on line 1", "another name"),
    ("let ⟦time = 1", "reserved", "another name"),
    ("let a = 1\nlet b = ⟦a(2)", "not a function", "to multiply"),
    ("let a = ⟦exp", "needs its arguments", "exp(...)"),
    ("fn f(a) = ⟦f(a)", "no recursion", ""),
    ("fn unused(alpha) = ⟦alpah", "unknown name alpah", "did you mean alpha?"),
    ("dist Unused() { a ~ ⟦Nromal(0, 1); return a }", "unknown name", "did you mean Normal?"),
    ("fn f(a) = a\nlet b = ⟦f()", "f needs a", "f takes a"),
    ("import ⟦finanse", "no standard module", "did you mean finance?"),
    (X + "param a = ⟦x", "depends on a draw", "write let a"),
    ("dist ⟦D() { a ~ Normal(0, 1) }\nx ~ D()", "returns nothing", "return"),
    ("dist D(a) { ⟦if a > 0 { return 1 } }\nx ~ D(1)", "the other does not", ""),
]

STEPS = [
    (STATE + "step { S += ⟦S }", "not read it", "latent S"),
    (STATE + "step { ⟦S = 1 }", "only by += or -=", "latent S"),
    (STATE + "step { ⟦p += 1 }", "cannot change", "latent p"),
    (STATE + "step { ⟦fresh = 1 }", "unknown name", "let fresh"),
    (STATE + "step { if time > 1 { let y = 1 }; S += ⟦y }", "only inside the block", "every branch"),
    (STATE + "step { ⟦v ~ Normal(0, 1) }", "cannot take a number", "size = 2"),
    (STATE + "step { v[⟦2] += 1 }", "index 2 is out of range", ""),
    (STATE + "step { for i in range(⟦time) { } }", "known before any draw", ""),
    (STATE + "step { for i in ⟦v { } }", "runs over a range", "range(k)"),
    (STATE + "step { for i in ⟦range(1e9) { } }", "over 2,000,000 terms", ""),
    (STATE + "step { S += ⟦v[0] at 1 }", "at cannot stand in a step", "latent"),
    (STATE + "step { ⟦return 1 }", "top level of a dist", ""),
    (STATE + "step { }\n⟦step { }", "at most one step", "first"),
    (STATE + "stop t = first(S > 1)\nstep { S += ⟦t }", "not known yet", ""),
    (STATE + "fn f() = ⟦S\nstop t = first(f() > 1)", "cannot read S", "as an argument"),
]

SHAPES = [
    ("let a = ⟦[1, 2] + [1, 2, 3]", "a vector of 2 and a vector of 3", ""),
    ("let a = [[1, 2], ⟦[3]]", "the first element is a vector of 2", ""),
    ("let a = ⟦2 @ [1, 2]", "cannot multiply", "write *"),
    ("let a = [1, 2][0, ⟦0]", "takes 1 index", ""),
    ("let a = ⟦zeros(1e9)", "too large", ""),
    ("let a = ⟦sqrt(1, 2)", "takes 1 argument, but has 2", ""),
    ("let a = ⟦stationary([[0.5, 0.4], [0, 1]])", "sums to 0.9", ""),
    ("let a = ⟦stationary(eye(2))", "more than one", "initial law"),
]

LAWS = [
    ("x ~ ⟦Exponential(2)", "could be a rate or a mean", "Exponential(rate = 2) or Exponential(mean = 2)"),
    ("x ~ ⟦Gamma(2, 3)", "could be a rate or a scale", "Gamma(2, rate = 3)"),
    ("x ~ ⟦Exponential(rate = 1, mean = 1)", "either rate or mean", ""),
    ("x ~ Normal(0, ⟦-1)", "not negative, but is -1", ""),
    ("x ~ Normal(0, sigma = ⟦1)", "no argument called sigma", "mean, sd"),
    ("x ~ Binomial(⟦2.5, 0.5)", "whole number", ""),
    ("x ~ Categorical(⟦[0.5, 0.4])", "sum to 0.9", "weights ="),
    ("x ~ Categorical(weights = ⟦[1e308, 1e308])", "too large to add up", "scale"),
    ("x ~ MvNormal([0, 0], ⟦[[1, 2], [2, 1]])", "positive semidefinite", ""),
    ("x ~ MvNormal([0, 0], ⟦[[1, 0.5], [0, 1]])", "symmetric", ""),
    ("x ~ MvNormal([0, 0], ⟦[[inf, 0], [0, 1]])", "must be finite", ""),
    ("x ~ ⟦Mixture([1], [Normal(0, 1), Normal(1, 1)])", "2 components", ""),
    ("x ~ Truncated(⟦Uniform(3, 1), 0, 5)", "low is 3, above high, 1", ""),
    ("x ~ ⟦Truncated(Poisson(3), 1.2, 1.8)", "no mass", ""),
    ("x ~ ⟦3", "expected a distribution", "write ="),
    ("let x = 1 + ⟦Normal(0, 1)", "not a number", "x ~ Normal(0, 1)"),
]

QUERIES = [
    (COUNTER + "estimate e = prob(⟦S > 1)", "changes with time", "S at 100"),
    (COUNTER + "stop tau = first(S > 1)\nestimate e = expect(⟦S)", "changes with time", "S at tau"),
    (COUNTER + "stop tau = first(S > S at (⟦time - 1))", "running value of time", "latent"),
    (COUNTER + "estimate e = expect(S at ⟦1.5)", "whole number of steps", ""),
    (COUNTER + "estimate e = expect(S at ⟦inf)", "never comes", "at a stop"),
    (X + "estimate e = ⟦probability(x > 1)", "not a query", "prob"),
    (X + "estimate e = ⟦quantile(x)", "needs a level", "0.99"),
    (X + "estimate e = quantile(x, ⟦99)", "between 0 and 1", ""),
    (X + "estimate e = prob(x > 0, ⟦x < 1)", "one argument", "with and"),
    (X + "estimate e = prob(⟦[x, x] > 0)", "a vector of 2", "pick an element"),
    (X + "estimate e = prob(x > ⟦0 / 0)", "undefined", ""),
    (X + "estimate e = expect(x)\nestimate ⟦e = expect(x)", "already an estimate", ""),
]

LONG = "x ~ Normal(0, 1, size = 100); let k = range(100)\n"
ARRAYS = [
    (LONG + "let a = ⟦x + ones(99)", "a vector of 100 and a vector of 99", ""),
    (LONG + "let a = ⟦dot(ones(101), x)", "cannot multiply a vector of 101 by a vector of 100", ""),
    (LONG + "y ~ ⟦Normal(x, ones(99))", "do not fit", ""),
    (LONG + "let a = x[⟦k + 3]", "index 100 is out of range: it must be a whole number from 0 to 99 (element 97)", ""),
    (LONG + "let a = x[⟦k / 2]", "index 0.5 is out of range: it must be a whole number from 0 to 99 (element 1)", ""),
    (LONG + "let a = x[⟦[0, -1]]", "index -1 is out of range: it must be a whole number from 0 to 99 (element 1)", ""),
    (LONG + "y ~ Bernoulli(⟦k / 50)", "between 0 and 1, but is 1.02 (element 51)", ""),
    (LONG + "y ~ Categorical(weights = ⟦5 - k)", "but is -1 (element 6)", ""),
    (LONG + "let a = ⟦sqrt(7 - k) > x", "undefined (not a number) (element 8)", ""),
    (LONG + "fn f(v) { let s = 0; for i in range(100) { s += v[⟦i + 1] }; return s }; let a = f(x)", "index 100", ""),
    (LONG + "let a = x[⟦x > 0]", "cannot pick elements", "sum(x * (x > 0))"),
    (LONG + "estimate p = prob(⟦x > 0)", "but this is a vector of 100", "sum, min or max"),
    (LONG + "let a = sum(x, axis = ⟦1)", "has no axis 1", "axis = 0"),
    (LONG + "let a = ⟦sum(x, 0)", "takes 1 argument", "axis = 1"),
    (LONG + "let a = sum(x, dim = ⟦0)", "only one axis has a name", ""),
    ("latent v = [0, 0]; step { v[⟦[0, 1]] += 1 }", "can only be read", "in a loop"),
    ("fn f(a) { ⟦b ~ Normal(a, 1); return b }", "a fn cannot draw", "dist f"),
    ("fn ⟦f(a) { let b = a }; let c = f(1)", "returns nothing", "return"),
    ("x ~ Dirichlet(⟦[0, 0])", "are all 0", ""),
    ("x ~ Multinomial(5, ⟦[0.5, 0.6])", "sum to 1.1", ""),
    ("x ~ Multinomial(⟦2.5, [0.5, 0.5])", "whole number", ""),
    ("let a = ⟦links_join([1, 1], [0, 1], [1, 2], 0, 3)", "no link has an end at the node 3", ""),
    ("let a = ⟦links_join([1, 1], [0, 1.5], [1, 2], 0, 2)", "is 1.5 (element 1)", ""),
]
CASES = SYNTAX + NAMES + STEPS + SHAPES + LAWS + QUERIES + ARRAYS


@pytest.mark.parametrize(("marked", "message", "hint"), CASES, ids=[case[0][-40:] for case in CASES])
def test_the_error_says_where_what_and_how(marked, message, hint):
    with pytest.raises(rarelang.ModelError) as caught:
        rarelang.loads(marked.replace("⟦", ""))
    error, before = caught.value, marked[: marked.index("⟦")].split("\n")
    assert message in error.message
    assert hint in error.hint
    assert (error.line, error.column) == (len(before), len(before[-1]) + 1)


def test_how_an_error_reads():
    with pytest.raises(rarelang.ModelError) as caught:
        rarelang.loads("\nclaim ~ Exponential(2)")
    assert str(pickle.loads(pickle.dumps(caught.value))).splitlines() == [
        "<model>:2:9: error: Exponential(2) could be a rate or a mean",
        "  2 | claim ~ Exponential(2)",
        "    |         ^^^^^^^^^^^^^^",
        "  write Exponential(rate = 2) or Exponential(mean = 2)",
    ]
