"""Ctrl-C and the deadline."""

import json
import math
import signal
import subprocess
import sys
import threading

import pytest
from plain_runs import ROOT, assert_close

import rarelang
from rarelang.methods.tilting import single as tilt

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


def test_the_deadline_holds_while_a_planner_is_stuck(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(tilt, "steer", lambda *arguments: release.wait())
    try:
        result = rarelang.load(RUIN).run(only="ever", max_time=1)["ever"]
    finally:
        release.set()
        for thread in threading.enumerate():
            if thread.name == "rarelang planner":
                thread.join()
    assert (result.value, result.interval, result.status) == (None, (0, 1), "unreliable")


def test_the_deadline_holds_inside_one_long_path():
    text = "walk S = 0; step { x ~ Normal(0, 1); S += x }; estimate p = prob(S at 1e14 > 0)"
    (result,) = rarelang.loads(text).run(max_time=0.5).estimates
    assert result.warnings[0].startswith("no-samples")
