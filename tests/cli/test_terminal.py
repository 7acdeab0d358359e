"""Help, examples, completion, colour and the progress bar."""

import contextlib
import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner
from commands import RUIN, command, written
from plain_runs import ROOT

import rarelang
from rarelang.cli.main import main

LONG_RUN = ["--only", "ever", "--rel-error", "1e-9", "--max-time", "3"]


def on_a_terminal(*arguments, **environment):
    ours, theirs = pytest.importorskip("pty").openpty()
    settings = {name: value for name, value in os.environ.items() if "COLOR" not in name} | {"TERM": "xterm"}
    words, shown = [sys.executable, "-m", "rarelang", *map(str, arguments)], b""
    with (
        subprocess.Popen(words, stdout=theirs, stderr=theirs, env=settings | environment),
        contextlib.suppress(OSError),
    ):
        os.close(theirs)
        while more := os.read(ours, 4096):
            shown += more
    os.close(ours)
    return shown.decode()


@pytest.mark.parametrize("name", ["", *main.commands])
def test_each_help_has_an_example(name):
    assert re.search(f"Example: .*rarelang {name}", command(*name.split(), "--help").stdout)


def test_the_version():
    assert command("--version").stdout == f"rarelang {rarelang.__version__}\n"


def test_examples_are_listed_and_printed():
    listed = [line.split()[0] for line in command("examples").stdout.splitlines()]
    assert listed == [path.name.removesuffix(".rare") for path in sorted(ROOT.glob("examples/*.*"))]
    assert command("examples", "sird").stdout == (ROOT / "examples" / "sird.rare").read_text("utf-8")
    assert "did you mean tandem" in command("examples", "tandom").stderr


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("sw", "sweep"),
        ("run MODEL --only l", "later"),
        ("run MODEL --set c", "capital="),
        ("run MODEL --method sp", "splitting"),
    ],
)
def test_completion(tmp_path, monkeypatch, typed, offered):
    monkeypatch.chdir(written(tmp_path, RUIN, "MODEL").parent)
    words = {
        "_RARELANG_COMPLETE": "bash_complete",
        "COMP_WORDS": f"rarelang {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert CliRunner().invoke(main, env=words, prog_name="rarelang").stdout == f"plain,{offered}\n"
    assert "_RARELANG_COMPLETE" in command("completion", "zsh").stdout


def test_a_long_run_shows_its_estimate_only_on_a_terminal(tmp_path):
    model = written(tmp_path, RUIN)
    assert re.search(r"3\.6\d+e-5 ± [\d.]+%", on_a_terminal("run", model, *LONG_RUN))
    piped = subprocess.run([sys.executable, "-m", "rarelang", "run", model, *LONG_RUN], capture_output=True)
    assert (piped.stderr, b"\x1b" in piped.stdout) == (b"", False)


def test_no_color(tmp_path):
    model, green = written(tmp_path, RUIN), "\x1b[32m"
    assert green in on_a_terminal("run", model, "--only", "ever")
    assert green not in on_a_terminal("run", model, "--only", "ever", NO_COLOR="1")
