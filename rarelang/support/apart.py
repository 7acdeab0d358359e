"""Runs a script in a process of its own, for a long call to a library that could not otherwise be stopped."""

from __future__ import annotations

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from rarelang.support import budget

_POLL = 0.02  # seconds


def run_apart(script: str, arguments: Sequence[str], given: bytes, seconds: float = math.inf) -> bytes | None:
    """What the script writes for that input, or None where no such process can run.

    It is killed when the run is cut, or after `seconds`, which raises `OverBudget`.
    """
    command, end = [sys.executable, "-P", script, *arguments], time.monotonic() + seconds
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as output:
            source.write(given)
            source.seek(0)
            child = subprocess.Popen(command, stdin=source, stdout=output, stderr=subprocess.DEVNULL, env=environment)
            status = _awaited(child, end)
            output.seek(0)
            return None if status else output.read() or None
    except OSError:
        return None


def _awaited(child: subprocess.Popen[bytes], end: float) -> int:
    try:
        while child.poll() is None:
            time.sleep(_POLL)
            budget.current().halt.check()
            if time.monotonic() > end:
                raise budget.OverBudget
    finally:
        child.kill()
        child.wait()
    if child.returncode < 0:  # by Ctrl-C, which is about to reach this process too, or else for want of memory
        time.sleep(5 * _POLL)
        budget.current().halt.check()
        raise MemoryError
    return child.returncode
