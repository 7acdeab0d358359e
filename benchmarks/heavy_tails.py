"""The CV on the two models of Murthy, Juneja and Blanchet, and the time that heavy-tailed cases take to reach 1%.

Each time is also a ratio to the import of NumPy, scipy.optimize and sympy in the same run.
The target is 3 s for each case.
Run it as `python benchmarks/heavy_tails.py`; it prints two Markdown tables.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from measuring import EXAMPLES, heading, peer_seconds, row

import rarelang

TARGET = 3.0  # seconds
SAMPLES = 100_000

# The paper's CV per pair of paths: as printed, and as recomputed where the print is too low.
PAPER = {
    ("heavy_modulated", 100): (0.16, 0.445),
    ("heavy_modulated", 500): (0.14, 0.281),
    ("heavy_modulated", 1000): (0.12, 0.237),
    ("heavy_laplace", 100): (1.97, None),
    ("heavy_laplace", 500): (0.66, None),
    ("heavy_laplace", 1000): (0.53, None),
}

OWN_LAWS = {
    "own density": """
        dist Triangle(w) { support [0, w]; density(x) = 2 * (w - x) / w^2 }
        walk S = 0
        step { x ~ Triangle(1); S += x }
        estimate p = prob(S at 10 > 8.5)""",
    "very heavy own tail": """
        dist Burr(c, k) { support [0, inf]; tail(x) = (1 + x^c)^(-k) }
        x ~ Burr(4.14855, 0.0661853)
        estimate p = prob(x > 1e20)""",
}

Loader = Callable[[], rarelang.Model]


def example(name: str, **params: Any) -> Loader:
    return partial(rarelang.load, EXAMPLES / f"{name}.rare", params)


def timed_cases() -> Iterator[tuple[str, Loader, str]]:
    for name, n in PAPER:
        yield f"{name}, n = {n}", example(name, n=n), "auto"
    yield "heavy_modulated, n = 100, forced", example("heavy_modulated", n=100), "big-jump"
    yield "heavy_modulated, infinite variance", example("heavy_modulated", n=100, b=1e5, alpha=[1.5, 4]), "auto"
    for name, text in OWN_LAWS.items():
        yield name, partial(rarelang.loads, text), "auto"


def cv_per_path(load: Loader, method: str) -> float:
    result = load().run(method=method, samples=SAMPLES, seed=1)["p"]
    return (result.rel_error or math.nan) * math.sqrt(result.samples)


def show_cvs() -> None:
    heading("model", "n", "conditional, per path", "big-jump, per path", "paper, per pair", "paper, recomputed")
    for (name, n), (printed, recomputed) in PAPER.items():
        ours = [f"{cv_per_path(example(name, n=n), method):.3f}" for method in ("conditional", "big-jump")]
        row(name, n, *ours, printed, recomputed or "")


def show_times() -> None:
    peer = peer_seconds()
    print(f"Peer: importing numpy, scipy.optimize and sympy takes {peer:.3f} s.\n")
    heading("case", "method", "status", "seconds to 1%", "/ peer", f"within {TARGET:g} s")
    for name, load, method in timed_cases():
        began = time.perf_counter()
        result = load().run(method=method, rel_error=0.01, seed=1)["p"]
        seconds = time.perf_counter() - began
        is_met = seconds < TARGET and result.status == "ok"
        row(name, result.method, result.status, f"{seconds:.2f}", f"{seconds / peer:.2f}", "yes" if is_met else "no")


def main() -> None:
    show_times()  # first, so that no kernel is compiled already
    print()
    show_cvs()


if __name__ == "__main__":
    main()
