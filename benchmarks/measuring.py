"""What the benchmarks share: whole processes, tables, and the check that two answers agree."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

os.environ["RARELANG_CACHE"] = "off"  # every plan is derived, unless a benchmark gives a cache of its own

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
IMPORTS = [sys.executable, "-c", "import numpy, scipy.optimize, sympy"]


class Process(NamedTuple):
    seconds: float
    megabytes: float
    output: str

    @property
    def estimates(self) -> list[dict[str, Any]]:
        return json.loads(self.output)["estimates"]


def process(command: Sequence[Any], cache: Any = "off") -> Process:
    began = time.perf_counter()
    environment = os.environ | {"RARELANG_CACHE": str(cache)}
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment) as child:
        output = child.stdout.read()
        peak = os.wait4(child.pid, 0)[2].ru_maxrss
    return Process(time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3), output)


def rarelang_command(verb: str, model: str | Path, *options: Any) -> list[Any]:
    path = EXAMPLES / f"{model}.rare" if isinstance(model, str) else model
    return [sys.executable, "-m", "rarelang", verb, path, "--json", *options]


def peer_seconds() -> float:
    return statistics.median(process(IMPORTS).seconds for _ in range(3))


def require_agreement(what: str, first: tuple[float, float], second: tuple[float, float]) -> None:
    """Each is a value and its standard error."""
    if not abs(first[0] - second[0]) < 5 * math.hypot(first[1], second[1]):
        raise SystemExit(f"the answers for {what} differ: {first[0]:g} and {second[0]:g}")


def row(*cells: Any) -> None:
    print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def heading(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def at_least(ratios: Iterable[float], target: float) -> str:
    median = statistics.median(ratios)
    return f"{median:.3g} ({'target' if median >= target else 'MISSES'} {target:g})"


def at_most(ratios: Iterable[float], target: float) -> str:
    median = statistics.median(ratios)
    return f"{median:.3g} ({'target' if median <= target else 'MISSES'} {target:g})"
