"""The file that `rarelang compile` writes."""

import ast
import math
import runpy
import subprocess
import sys

import pytest
from commands import FIELDS, RUIN, command, ruin_probability, strict_json, written
from plain_runs import ROOT, assert_close
from scipy import stats

NORMAL = stats.norm


def compiled(folder, text, *options, name="model.rare"):
    output = folder / "estimator.py"
    done = command("compile", written(folder, text, name), "-o", output, *options)
    assert done.exit_code == 0, done.stderr
    return output


def estimates(module, samples=20_000):
    return runpy.run_path(str(module))["estimate"](samples, 1)["estimates"]


def script(module, *options):
    return subprocess.run([sys.executable, module, *options], capture_output=True, text=True, cwd=module.parent)


def test_it_runs_alone(tmp_path):
    module = compiled(tmp_path, RUIN, "--set", "capital=30")
    source = module.read_text("utf-8")
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]
    packages = {(getattr(node, "module", None) or node.names[0].name).partition(".")[0] for node in imports}
    assert packages - sys.stdlib_module_names <= {"numpy", "scipy"}
    assert all(word in source for word in ("ψ", "θ = ", "claim = ", "reserve"))

    done = script(module, "--samples", "5e3", "--seed", "2", "--json")
    result = strict_json(done.stdout)
    ever, later = result["estimates"]
    assert (done.returncode, result["seed"], result["params"], ever["samples"]) == (0, 2, {"capital": 30}, 5000)
    assert set(ever) == FIELDS
    assert_close(ever, ruin_probability(30))
    assert_close(later, 32)
    assert script(module, "--samples", "0").returncode == 2


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("prob(abs(x) > 6)", 2 * NORMAL.sf(6)),
        ("prob(x > 5.5 given x > 5)", NORMAL.sf(5.5) / NORMAL.sf(5)),
        ("prob(x > 5 given x > 0)", 2 * NORMAL.sf(5)),
        ("expect(x given x > 5)", NORMAL.pdf(5) / NORMAL.sf(5)),
        ("expect(-max(x - 5, 0))", 5 * NORMAL.sf(5) - NORMAL.pdf(5)),
        ("expect(normal_cdf(x))", 0.5),
        ("quantile(x, 1e-6)", NORMAL.ppf(1e-6)),
        ("quantile(x, 0.999999)", NORMAL.isf(1e-6)),
        ("quantile(x given x > 4, 0.5)", NORMAL.isf(NORMAL.sf(4) / 2)),
        ("prob(x * x < 0)", 0),
    ],
)
def test_query(tmp_path, query, truth):
    (estimate,) = estimates(compiled(tmp_path, f"x ~ Normal(0, 1)\nestimate answer = {query}"))
    assert_close(estimate, truth)


def test_splitting_is_carried_along(tmp_path):
    text = """param split = 0.3; param replica = 15
    walk S = 1
    step { up ~ Bernoulli(split); S += 2 * up - 1 }
    stop top = first(S >= replica); stop bottom = first(S <= 0)
    estimate p = prob(top < bottom)"""
    (result,) = estimates(compiled(tmp_path, text, "--method", "splitting"), 400_000)
    assert_close(result, (7 / 3 - 1) / ((7 / 3) ** 15 - 1))


def test_splitting_of_a_static_model_is_carried_along(tmp_path):
    text = "storm ~ Bernoulli(0.2); x ~ Normal(2 * storm, 1)\nestimate p = prob(x > 5)"
    (result,) = estimates(compiled(tmp_path, text, "--method", "splitting"), 200_000)
    assert_close(result, 0.2 * NORMAL.sf(3) + 0.8 * NORMAL.sf(5))


def test_a_large_table_is_carried_along(tmp_path):
    text = f"x ~ Empirical({[math.sqrt(k) for k in range(1000)]})\nestimate answer = expect(x^2)"
    assert_close(estimates(compiled(tmp_path, text))[0], 499.5)


@pytest.mark.parametrize(
    ("query", "interval"),
    [("prob(x > 9)", [0, 3.7e-3]), ("prob(x > 10 given x > 9)", [0, 1]), ("expect(max(x - 9, 0))", [None, None])],
)
def test_no_hit_is_not_ok(tmp_path, query, interval):
    (estimate,) = estimates(compiled(tmp_path, f"x ~ Normal(0, 1)\nestimate e = {query}", "--method", "naive"), 1000)
    assert (estimate["status"], estimate["interval"]) == ("unreliable", pytest.approx(interval))


NAMES = "np n rng step start finish estimate lambda class None special check entry uniform value steps going log_weight"


@pytest.mark.parametrize("name", [*NAMES.split(), "MODEL", "len", "z", "term", "_", "__import__", "ｎ", "σ²", "x̄"])
@pytest.mark.parametrize("role", ["param", "state"])
def test_any_name_is_safe(tmp_path, name, role):
    shift, state = (name, "other") if role == "param" else ("other", name)
    text = f"""
        param {shift} = 2
        latent {state} = 0
        step {{ k ~ Empirical([0, 1]); e ~ Normal(0, k); {state} = {state} + {shift} + e }}
        estimate {name} = expect({state} at 3)
    """
    (estimate,) = estimates(compiled(tmp_path, text), 2000)
    assert estimate["name"] == name
    assert_close(estimate, 6)


def test_strings_comments_and_file_names_stay_text(tmp_path):
    name = 'a\'"""{}\\\nraise SystemExit(9)#.rare'
    text = """
        fn second(a, b) = b
        u ~ Uniform(0, 1)
        x ~ Normal(second("'''\\\u2028raise SystemExit(9)\f", 0), -1 if u < 1e-5 else 1)  # \"\"\"
        estimate answer = expect(second("{}\x85raise SystemExit(9)\\", x))
    """
    module = compiled(tmp_path, text, "--method", "naive", name=name)
    assert not any(
        isinstance(node, ast.Name) and node.id == "SystemExit" for node in ast.walk(ast.parse(module.read_bytes()))
    )
    assert runpy.run_path(str(module))["MODEL"] == name
    done = script(module, "--samples", "3e6", "--seed", "1")
    assert done.returncode == 1
    assert done.stderr.startswith(f"{name}:4:")
    assert done.stderr.endswith("but is -1\n")


def test_a_model_is_never_overwritten(tmp_path):
    model = written(tmp_path, RUIN)
    assert command("compile", model, "-o", model).exit_code == 2
    assert model.read_text() == RUIN


def test_a_failure_leaves_the_old_file(tmp_path):
    output = written(tmp_path, "old", "old.py")
    assert command("compile", written(tmp_path, "wrong"), "-o", output).exit_code == 1
    assert output.read_text() == "old"


def test_a_folder_that_is_not_there(tmp_path):
    done = command("compile", ROOT / "examples" / "gaussian_sum.rare", "-o", tmp_path / "absent" / "out.py")
    assert done.exit_code == 2
    assert "cannot write" in done.stderr
