"""Loading a model within the time of its first estimate."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Collection
from typing import TypeVar

from rarelang.report.results import Estimate, Results
from rarelang.running.estimate import UNPLANNED, nothing
from rarelang.support.budget import Halted
from rarelang.support.deadline import Deadline

T = TypeVar("T")

_ESTIMATE = re.compile(
    r"#.*|\bestimate\s+(\w+)\s*=\s*(?:(prob|expect|quantile|shortfall|contribution|derivative|long_run_rate)\b)?"
)


def loaded_within(seconds: float, load: Callable[[], T]) -> tuple[T | None, float]:
    """What `load` returns, or None if the time runs out first; and the seconds that it took."""
    began, deadline = time.monotonic(), Deadline(seconds)
    try:
        found = deadline.supervise(load)
    except Halted:
        found = None
    if deadline.was_interrupted:
        raise KeyboardInterrupt
    return found, time.monotonic() - began


def unloaded(file: str, text: str, only: Collection[str], method: str, seed: int) -> Results:
    """The results of a model that did not load in time. Even its parsing may not have ended, so its text is scanned."""
    seconds = dict.fromkeys(("compile", "plan", "sample"), 0.0)
    estimates = (
        Estimate.of(
            name, kind or "derived", nothing(kind, "loading the model"), method, UNPLANNED, 0, math.nan, seconds
        )
        for name, kind in _ESTIMATE.findall(text)
        if name and (name in only or not only)
    )
    return Results(file, {}, seed, tuple(estimates))
