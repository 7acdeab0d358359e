"""A progress bar on standard error, with the estimate so far. Short runs and pipes never see it."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from rarelang.report.numbers import from_log10
from rarelang.sampling.rounds import Goal
from rarelang.sampling.summary import Summary

_DELAY = 0.8  # seconds


class Bar:
    """One that shows nothing."""

    prefix = ""  # which point of a sweep is under way

    def begin(self, name: str) -> Callable[[Summary], None] | None:
        """Returns what to tell the figure so far."""
        return None


class _Shown(Bar):
    def __init__(self, goal: Goal, max_time: float) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        self._goal, self._max_time = goal, max_time
        texts = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[summary]}"))
        columns = (next(texts), BarColumn(20), TimeElapsedColumn(), next(texts))
        self.display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task: Any = None

    def begin(self, name: str) -> Callable[[Summary], None]:
        if self._task is not None:
            self.display.remove_task(self._task)
        task = self._task = self.display.add_task(self.prefix + name, total=None, summary="planning")
        began = time.monotonic()

        def show(summary: Summary) -> None:
            done = max(self._share_done(summary), (time.monotonic() - began) / self._max_time)
            if task == self._task:
                self.display.update(task, total=1.0, completed=min(done, 0.99), summary=_so_far(summary))

        return show

    def _share_done(self, summary: Summary) -> float:
        if self._goal.samples is not None:
            return summary.samples / self._goal.samples
        return ((self._goal.rel_error or 0) / summary.rel_error) ** 2 if summary.rel_error > 0 else 0.0


def _so_far(summary: Summary) -> str:
    if not (summary.hits and math.isfinite(summary.log_value) and math.isfinite(summary.rel_error)):
        return f"no estimate yet, {summary.samples:,} paths"
    value = "-" * (summary.value < 0) + from_log10(summary.log_value / math.log(10), 4)
    return f"{value} ± {100 * summary.rel_error:.2g}%, {summary.samples:,} paths"


@contextlib.contextmanager
def progress_bar(is_wanted: bool, goal: Goal, max_time: float) -> Iterator[Bar]:
    if not (is_wanted and ((sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules)):
        yield Bar()
        return
    bar = _Shown(goal, max_time)
    timer = threading.Timer(_DELAY, bar.display.start)
    timer.start()
    try:
        yield bar
    finally:
        timer.cancel()
        timer.join()
        if bar.display.live.is_started:
            bar.display.stop()
