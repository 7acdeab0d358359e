"""The examples in the README and the docs work as printed."""

import re
import types

import pytest
from plain_runs import ROOT, assert_close
from scipy import stats

import rarelang
from rarelang.laws import SCALAR_LAWS
from rarelang.methods.selection.registry import METHODS
from rarelang.model.compound_laws import DISTRIBUTIONS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(language, containing=""):
    return [
        pytest.param(code, id=f"{page.relative_to(ROOT)}-{number}")
        for page in PAGES
        for number, code in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
        if containing in code
    ]


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("code", blocks("rare", containing="estimate "))
def test_a_model_loads_without_warnings(code, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    assert rarelang.loads(code).warnings == []


@pytest.mark.parametrize("code", blocks("python"))
def test_python_runs(code):
    exec(code, {})


@pytest.mark.parametrize("module", sorted(ROOT.glob("stdlib/*.rare")), ids=lambda path: path.stem)
def test_every_standard_name_is_documented(module):
    names = re.findall(r"^(?:fn|dist) (\w+)", module.read_text("utf-8"), re.M)
    page = (ROOT / "docs" / "stdlib.md").read_text("utf-8")
    assert names
    assert [name for name in names if f"`{name}(" not in page] == []


def test_the_law_and_the_method_that_the_docs_add(monkeypatch):
    method = types.ModuleType("rarelang.methods.listed")
    for code in re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.M | re.S
    ):
        exec(code, vars(method))
    monkeypatch.setitem(SCALAR_LAWS, "Rayleigh", method.Rayleigh())
    monkeypatch.setitem(DISTRIBUTIONS, "Rayleigh", DISTRIBUTIONS["Normal"])
    assert_close(rarelang.loads("x ~ Rayleigh(2); estimate p = prob(x > 14)").run(seed=1)["p"], stats.rayleigh.sf(7))

    METHODS.insert(0, method.row)
    try:
        named = rarelang.loads("x ~ Normal(0, 1); estimate p = prob(x > 4)").run(seed=1, method="listed")["p"]
        no_theory = "latent q = 0; step { x ~ Normal(0, 1); q = max(q * q / 9, x) }; estimate p = prob(q at 2 > 5)"
        tried = rarelang.loads(no_theory).compile().explain().to_dict()["tried"]
    finally:
        METHODS.remove(method.row)
    assert_close(named, stats.norm.sf(4))
    assert any(note.startswith("listed: the verdict is undetermined") for note in tried)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
