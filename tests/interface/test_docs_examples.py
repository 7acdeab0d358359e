"""The examples in the README and the docs work as printed."""

import re

import pytest
from plain_runs import ROOT

import rarelang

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
def test_a_model_loads_without_warnings(code):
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
