"""Names, layout and encodings."""

import json

import lark
import pytest
from plain_runs import exact

import rarelang
from rarelang.support import resources
from rarelang.syntax import tables
from rarelang.syntax.parser import build_parser

WORDS = "param let latent walk step stop event estimate fn dist link score import first for in return support"
NAMES = ["τ", "lambda", "P", "E", "I", "S", "N", "gamma", "exp", "Normal", "x̄", "मूल्य", "损失", "σ²", "_", "order"]


def test_the_grammar_has_no_conflict():
    assert build_parser(strict=True).parse("x ~ Normal(0, 1)").children


def test_the_stored_tables_are_those_of_the_grammar():
    assert json.loads(tables.PATH.read_bytes())["grammar"] == tables.digest(), "run python -m rarelang.syntax.parser"


@pytest.mark.parametrize("version", [lark.__version__, "another"])
def test_the_examples_parse_alike_with_and_without_stored_tables(version, monkeypatch):
    monkeypatch.setattr(lark, "__version__", version)
    parser, fresh = build_parser.__wrapped__(), build_parser(strict=True)
    texts = [path.read_text(encoding="utf-8") for path in resources.folder("examples").glob("*.rare")]
    assert texts
    assert list(map(parser.parse, texts)) == list(map(fresh.parse, texts))


@pytest.mark.parametrize("name", [*NAMES, *WORDS.split()])
def test_a_name_serves_for_a_draw_and_for_state(name):
    assert exact(f"{name} ~ Normal(2, 0)", f"exp(0) + {name}", "numpy") == 3
    state = f"latent {name} = 1\nstep {{ {name} ~ Normal({name} + 1, 0); {name} += {name} }}"
    assert exact(state, f"{name} at 2", "numpy") == 10


def test_names_are_case_sensitive():
    assert exact("let a = 1; let A = 10", "A - a") == 9


def test_an_accent_may_be_typed_either_way():
    assert exact("param e\u0301 = 1", "\u00e9", params={"e\u0301": 4}) == 4


def test_comments_and_line_breaks():
    text = """
        # a comment with ( and "
        let v = [1,  # inside brackets
                 2,
        ];; let w = (v[0]
            + v[1])
        latent x = 0
        step
        {
          if time == 1 { x += w }
          # between the branches
          else { x += 10 }
        }
    """
    assert exact(text, "x at 2") == 13


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    path = tmp_path / "model.rare"
    path.write_bytes(f"param é = 2{newline}estimate a = expect(é){newline}".encode(encoding))
    assert rarelang.load(path).params == {"é": 2}


@pytest.mark.parametrize(
    ("pasted", "value"),
    [
        ("5 − 3 – 1", 1),
        ("2.5e−1 × 8 ÷ 4", 0.5),
        ("3·10^−2 ⋅ x", 0.06),
        ("(x ≤ 2) + (x ≥ 3) + (x ≠ 1) + (1 ⩽ x < ∞)", 3),
        ("1\u00a0+\u2009x\u200b\t＋（1）", 4),
        ("sum(x · [1, 2])", 6),
    ],
)
def test_characters_pasted_from_a_paper(pasted, value):
    assert exact("# a “comment\nx ∼ Normal(2, 0)", pasted, "numpy") == value


def test_a_quoted_name_keeps_its_characters(tmp_path):
    (tmp_path / "a–b.rare").write_text("fn twice(x) = 2 × x", encoding="utf-8")
    (tmp_path / "model.rare").write_text("import “a–b.rare”\nestimate a = expect(twice(2))", encoding="utf-8")
    assert rarelang.load(tmp_path / "model.rare").run(samples=8)["a"].value == 4


def test_a_binary_file_is_refused(tmp_path):
    path = tmp_path / "model.rare"
    path.write_bytes(bytes(range(256)))
    with pytest.raises(rarelang.ModelError, match="not text"):
        rarelang.load(path)


def test_a_long_sum_is_not_too_deep(target):
    assert exact("x ~ Normal(1, 0)", " + ".join(["x"] * 1500), target) == 1500
