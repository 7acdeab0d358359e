"""Counted work, its shares, and the flags that end a run."""

import sys
import threading

import numpy as np
import pytest

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import variable
from rarelang.ir.maths import total
from rarelang.support import budget
from rarelang.support.apart import run_apart
from rarelang.support.budget import Budget, Halt, Halted, OverBudget
from rarelang.support.deadline import Deadline, has_stray_worker
from rarelang.support.lazy import lazy


def test_a_share_ends_alone_and_gives_back_what_it_did_not_use():
    with budget.in_force(whole := Budget(Halt(), 100)):
        with pytest.raises(OverBudget), budget.share(0.5):
            budget.spend(30)
            budget.spend(30)
        assert whole.left == 70
        with budget.uncounted():
            budget.spend(1e30)
        budget.spend(70)


def test_a_flag_within_another_ends_only_a_part():
    whole = Halt()
    (part := Halt(within=whole)).set()
    with pytest.raises(OverBudget):
        part.check()
    whole.set()
    with pytest.raises(Halted):
        part.check()


def test_an_array_function_holds_only_what_it_still_needs():
    x, points = variable("x"), np.ones(300_000)
    terms = [x * k for k in range(2, 42)]
    with budget.in_force(Budget(Halt(), most_bytes=5 * points.nbytes)):
        assert Function([x], [total(terms)])(points)[0][0] == sum(range(2, 42))
        with pytest.raises(OverBudget, match="memory"):
            Function([x], terms)(points)


def test_a_task_that_watches_no_flag_is_ended():
    def spin():
        while True:
            pass

    with pytest.raises(Halted):
        Deadline(0.05).supervise(spin)
    assert not has_stray_worker()


@pytest.mark.skipif(sys.platform == "win32", reason="the script is not tried there")
def test_a_script_apart_answers_or_is_killed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import sys, time\ntime.sleep(float(sys.argv[1]))\nprint(sys.stdin.read().upper(), end='')")
    assert run_apart(str(script), ["0"], b"abc") == b"ABC"
    assert run_apart(str(script), ["no number"], b"") is None
    with pytest.raises(OverBudget):
        run_apart(str(script), ["3600"], b"", seconds=0.05)


def test_a_lazy_value_that_is_being_found_blocks_no_other():
    entered, release = threading.Event(), threading.Event()

    class Holder:
        def __init__(self, waits):
            self.waits = waits

        @lazy
        def value(self):
            entered.set()
            return release.wait(30) if self.waits else release.is_set()

    (thread := threading.Thread(target=lambda: Holder(True).value)).start()
    entered.wait()
    assert Holder(False).value is False
    release.set()
    thread.join()
