"""The magic and the displays, in a real kernel."""

import nbclient
import nbformat
import pytest
from plain_runs import ROOT

import rarelang

EXTRA_CELLS = [
    "%%rare\nclaim ~ Exponential(2)",
    "%%rare --sead 1\nestimate p = expect(1)",
    "level = 6",
    "%%rare --set b=level --explain --seed 1\nparam b = 1\nx ~ Normal(0, 1)\nestimate p = prob(x > b)",
    "%%rare --vary b=5,6 --plot\nparam b = 1\nx ~ Normal(0, 1)\nestimate p = prob(x > b)",
]


def test_the_example_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    notebook.cells += map(nbformat.v4.new_code_cell, EXTRA_CELLS)
    nbclient.NotebookClient(notebook, allow_errors=True, timeout=120).execute(cwd=tmp_path)
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    results, derivation, event, curve, frame = (each[-1]["data"] for each in outputs[1:6])
    assert "<td>ever</td><td>1.6" in results["text/html"]
    assert r"$$\psi = " in derivation["text/markdown"]
    assert "image/png" in event.keys() & curve.keys()
    assert "<th>capital</th>" in frame["text/html"]

    wrong_model, wrong_option, _, explained, swept = outputs[6:]
    assert wrong_model[0]["traceback"][0].startswith("<model>:1:9: error: Exponential(2)")
    assert "--sead" in wrong_option[0]["traceback"][0]
    assert "θ = 6 on x" in next(
        each["data"]["text/markdown"] for each in explained if "text/markdown" in each.get("data", ())
    )
    assert "e-10</td>" in explained[-1]["data"]["text/html"]
    assert any("image/png" in each.get("data", ()) for each in swept)


def test_a_file_name_stays_text(tmp_path):
    (path := tmp_path / "a&b$.rare").write_text("param s = 1\nx ~ Normal(0, s)\nestimate p = prob(x < 0 and 1 > 0)")
    model = rarelang.load(path)
    assert "a&amp;b$.rare:2:15" in model.sweep({"s": [-1]})._repr_html_()
    assert model.compile().explain()._repr_markdown_().startswith("    estimate p = prob(x < 0")


def test_results_as_a_frame():
    results = rarelang.loads("x ~ Normal(0, 1); estimate p = prob(x > 0); estimate m = expect(x^2)").run(seed=1)
    frame = results.to_pandas()
    assert frame.value.to_dict() == pytest.approx({"p": 0.5, "m": 1}, rel=0.05)
    assert tuple(frame.loc["m", ["low", "high"]]) == results["m"].interval
