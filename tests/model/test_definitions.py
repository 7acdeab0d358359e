"""`fn`, `dist` by its draws, and `import`."""

import pytest
from plain_runs import assert_close, exact, run

import rarelang

SIGN = "dist Sign(m) { if m > 0 { if m > 5 { return 2 }; return 1 } else if m == 0 { return 0 }; return -1 }\n"


@pytest.mark.parametrize(
    ("prelude", "expression", "truth"),
    [
        ("fn f(a, b = 2 * a) = a - b", "f(1) + 10 * f(b = 1, a = 5)", 39),
        ("param k = 3\nfn f(x) = k * x\nfn g(k) = f(k + 1)", "g(1)", 6),
        ("fn f(v) = v * v", "sum(f([1, 2])) + f(3)", 14),
        ("fn exp(x) = 7", "exp(1)", 7),
        ("fn f(x) = x + 1\nfn g(f) = f(f)", "g(2)", 3),
        ("import finance\nlet discount = 3\nfn f(x) = discount * discount(0, x)", "f(1)", 3),
        (
            SIGN + "m ~ Normal([-3, 0, 2, 9], 0)\na ~ Sign(m[0]); b ~ Sign(m[1]); c ~ Sign(m[2]); d ~ Sign(m[3])",
            "a + 10 * b + 100 * c + 1000 * d",
            2099,
        ),
        ("dist D(m) { if m < 0 { return 0 } else { y ~ Normal(m, 0) }; return y }\nx ~ D(4)", "x", 4),
        ("dist D(m) { if m < 0 { return 5 }; y ~ Poisson(m); return y }\nm ~ Normal(-1, 0)\nx ~ D(m)", "x", 5),
    ],
)
def test_exact(prelude, expression, truth, target):
    assert exact(prelude, expression, target) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("prelude", "expression", "truth"),
    [
        ("dist D(a) { s ~ Pareto(a, 1); e ~ Laplace(0, 1); return s * e }\nx ~ D(9)", "abs(x)", 9 / 8),
        ("dist D() { z ~ Normal(0, 1); return z }\nx ~ D(size = 4)", "sum(x)^2", 4),
        ("dist Twice(D) { a ~ D; b ~ D; return [a, b] }\nx ~ Twice(Normal(0, 1))", "sum(x)^2", 2),
        ("dist Next(x) { e ~ Normal(0, 1); return x + e }\nlatent x = 0\nstep { x ~ Next(x) }", "(x at 3)^2", 3),
        ("b ~ Bernoulli(0.25)\nx ~ Poisson(8) if b else Uniform(0, 2)", "x", 2.75),
    ],
)
def test_random(prelude, expression, truth, target):
    assert_close(run(f"{prelude}\nestimate answer = expect({expression})", target), truth)


def test_early_returns_do_not_multiply():
    rungs = "\n".join(f"if m > {i} {{ if m < {i + 1} {{ return {i} }} }}" for i in range(40))
    assert exact(f"dist Floor(m) {{ {rungs}\nreturn -1 }}\nm ~ Normal(33.5, 0)\nx ~ Floor(m)", "x") == pytest.approx(33)


@pytest.fixture
def load(tmp_path):
    def load(**files):
        for name, text in files.items():
            path = tmp_path / f"{name.replace('_', '/')}.rare"
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        return rarelang.load(tmp_path / "main.rare")

    return load


def test_a_file_is_found_from_the_one_that_imports_it(load):
    model = load(
        main='import "lib/a.rare"\nimport "lib/b.rare"\nparam p = twice(3) + triple(1)\nestimate e = expect(p)',
        lib_a='import "b.rare"\nfn twice(x) = triple(triple(x))',
        lib_b="param k = 3\nfn triple(x) = k * x",
    )
    assert model.params == {"p": 30}


def test_a_whole_model_lends_only_its_functions(load):
    other = "x ~ Normal(0, 1)\nlet y = 2 * x\nlet z = y\nfn f(a) = a + 1\nestimate theirs = expect(z)"
    model = load(main='import "other.rare"\nparam x = f(1)\nestimate mine = expect(x)', other=other)
    assert (model.params, model.estimates) == ({"x": 2}, ["mine"])


@pytest.mark.parametrize(
    ("files", "file", "message"),
    [
        ({"main": 'import "main.rare"'}, "main", "imports itself"),
        ({"main": 'import "a.rare"', "a": 'import "b.rare"', "b": 'import "a.rare"'}, "b", "imports itself"),
        ({"main": 'import "a.rare"\nimport "b.rare"', "a": "fn f() = 1", "b": "fn f() = 2"}, "main", "also imported"),
        ({"main": 'import "a.rare"', "a": "let k = lgo(2)"}, "a", "unknown name lgo"),
        ({"main": 'import "a.rare"\nlet y = k', "a": "let k = 2"}, "main", "unknown name k"),
        ({"main": 'import "absent.rare"'}, "main", "no such file"),
    ],
)
def test_a_bad_import(load, files, file, message):
    with pytest.raises(rarelang.ModelError, match=message) as caught:
        load(**files)
    assert caught.value.file.endswith(f"{file}.rare")


def test_an_error_in_a_module_names_the_calling_line():
    with pytest.raises(rarelang.ModelError, match="the sd of Normal") as caught:
        rarelang.loads("import finance\nwalk S = 0\nstep {\n  x ~ GbmReturn(0, -1, 1)\n}")
    assert caught.value.file.endswith("finance.rare")
    assert caught.value.hint == "reached from <model>:4"
