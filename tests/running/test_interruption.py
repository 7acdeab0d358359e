"""Ctrl-C and the deadline."""

import json
import math
import os
import signal
import subprocess
import sys

import pytest
from commands import command
from plain_runs import ROOT, assert_close
from scipy import stats

import rarelang
from rarelang.methods.tilting import single as tilt
from rarelang.support.deadline import has_stray_worker

RUIN = ROOT / "examples" / "cramer_lundberg.rare"
RUN = [sys.executable, "-m", "rarelang", "run", RUIN, "--only", "ever", "--seed", "1", "--json"]
TRUTH = 0.8 * math.exp(-20)

PRESS_CTRL_C = """
import os, signal
from rarelang.cli.main import main
from rarelang.planning import execution

judge = execution.wants_more
def press(*arguments, **options):
    execution.wants_more = judge
    os.kill(os.getpid(), signal.SIGINT)
    return judge(*arguments, **options)
execution.wants_more = press
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs POSIX signals")
def test_ctrl_c_prints_what_there_is():
    done = subprocess.run([sys.executable, "-c", PRESS_CTRL_C, *RUN[3:], "--rel-error", "1e-7"], capture_output=True)
    (result,) = json.loads(done.stdout)["estimates"]
    assert (done.returncode, done.stderr, result["status"]) == (130, b"", "imprecise")
    assert result["warnings"][0].startswith("interrupted")
    assert_close(result | {"status": "ok"}, TRUTH)


def spin(*arguments, **options):
    while True:  # as a library might, it looks at no flag
        pass


def test_a_method_that_is_stuck_leaves_plain_paths_and_is_named(monkeypatch):
    monkeypatch.setattr(tilt, "steer", spin)
    result = rarelang.loads("x ~ Normal(0, 1); estimate p = prob(x > 3)").run(max_time=4, seed=1, rel_error=0.05)["p"]
    assert_close(result, stats.norm.sf(3))
    assert result.warnings[0].startswith("planning-cut: planning gave up on tilt (out of time)")
    assert not has_stray_worker()


AFTER_A_CUT = """
import os, sys, threading, rarelang

large = "walk S = 0; step { g ~ Gamma(2, scale = 1, size = 3000); S += sum(g^1.5) }; estimate p = prob(S at 9 > 1e5)"
rarelang.loads(large).run(max_time=float(sys.argv[1]))
assert threading.active_count() == 1, threading.enumerate()
try:
    os.waitpid(-1, os.WNOHANG)
    raise AssertionError("a process was left")
except ChildProcessError:
    pass
child = os.fork()
result = rarelang.loads("x ~ Normal(0, 1); estimate p = prob(x > 5)").run(seed=1)["p"]
assert (result.status, result.method) == ("ok", "tilt")
sys.exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("seconds", [0.6, 3])
def test_a_run_that_is_cut_leaves_nothing_working_and_blocks_nothing(seconds):
    command = [sys.executable, "-c", AFTER_A_CUT, str(seconds)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"RARELANG_CACHE": "off"})
    assert (done.returncode, done.stderr) == (0, "")


def test_the_time_covers_loading(monkeypatch):
    monkeypatch.setattr("rarelang.api.elaborate", spin)
    done = command("run", RUIN, "--max-time", 0.1, "--json")
    results = json.loads(done.stdout)["estimates"]
    assert (done.exit_code, [each["name"] for each in results]) == (3, ["ever", "in_time"])
    assert results[0]["interval"] == [0, 1]
    assert "while loading the model" in results[0]["warnings"][0]


def test_the_deadline_holds_inside_one_long_path():
    text = "walk S = 0; step { x ~ Normal(0, 1); S += x }; estimate p = prob(S at 1e14 > 0)"
    (result,) = rarelang.loads(text).run(max_time=0.5).estimates
    assert result.warnings[0].startswith("no-samples")
