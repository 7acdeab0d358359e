"""`fmt` keeps comments and meaning, and is idempotent. The lexer knows every token."""

import re

import pygments.lexers
import pytest
from click.testing import CliRunner
from commands import command, written
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_runs import ROOT
from pygments.token import Keyword, Name, Text

from rarelang.cli.main import main
from rarelang.syntax.formatter import formatted
from rarelang.syntax.source import Source

MODELS = sorted([*ROOT.glob("examples/*.rare"), *ROOT.glob("stdlib/*.rare")])

MESSY = """

#top\t
param  T=[[1,0],   # first row
[0,1]]



latent x=-1;walk S=0
step
{

\tif x≥0{x=-x**2}
    else{ S+=T[0,:]@T[ 1 ] -  - x ; x~Normal( mean=0,sd=1 ) }

}
stop t=first (not(x<0))# why
estimate p=prob(t<∞ and (S at 3)>1)"""
TIDY = """#top
param T = [[1, 0],  # first row
           [0, 1]]

latent x = -1; walk S = 0
step {
  if x >= 0 { x = -x^2 } else { S += T[0, :] @ T[1] - -x; x ~ Normal(mean = 0, sd = 1) }
}
stop t = first(not (x < 0))  # why
estimate p = prob(t < inf and (S at 3) > 1)
"""


def tidy(text):
    return formatted(Source("model.rare", text))


def test_the_layout():
    assert tidy(MESSY) == tidy(TIDY) == TIDY


def test_our_own_models_are_formatted():
    assert command("fmt", "--check", ROOT / "examples", ROOT / "stdlib").exit_code == 0


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(st.sampled_from(MODELS), st.randoms(use_true_random=True))
def test_any_spacing_and_comments(path, random):
    def gap(match):
        return random.choice([match[0], match[0] + "\t ", match[0] + '\n  # a "note" {\n' * (match[0] in "([")])

    code = re.sub("#.*", "", path.read_text("utf-8"))
    messy = re.sub(r"[ (\[,\n]", gap, code)
    once = tidy(messy)
    assert tidy(once) == once
    assert re.findall("#.*", once) == re.findall("#.*", messy)
    assert re.sub(r"#.*|\s", "", once) == re.sub(r"\s", "", code)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_keeps_its_encoding_and_line_breaks(tmp_path, encoding):
    (path := tmp_path / "model.rare").write_bytes("let x=1 # so\u00adciété\r\n".encode(encoding))
    before = path.read_bytes()
    assert (command("fmt", "--check", path).exit_code, path.read_bytes()) == (1, before)
    assert command("fmt", path).exit_code == 0
    assert path.read_bytes() == "let x = 1  # so\u00adciété\r\n".encode(encoding)


def test_a_broken_file_stays_and_the_others_are_done(tmp_path):
    broken, other = written(tmp_path, "let x = (", "a.rare"), written(tmp_path, "let x=1", "b.rare")
    done = command("fmt", tmp_path)
    assert (done.exit_code, "a.rare:1:" in done.stderr) == (1, True)
    assert (broken.read_text(), other.read_text()) == ("let x = (", "let x = 1\n")


def test_standard_input():
    assert CliRunner().invoke(main, ["fmt", "-"], input='import "a#b"#c').stdout == 'import "a#b"  #c\n'


def test_the_lexer():
    lexer = pygments.lexers.get_lexer_for_filename("model.rare")
    for path in MODELS:
        assert not [text for kind, text in lexer.get_tokens(path.read_text("utf-8")) if kind is Text]
    kinds = [kind for kind, text in lexer.get_tokens("let step = 1\nstep { }") if text == "step"]
    assert kinds == [Name, Keyword]
