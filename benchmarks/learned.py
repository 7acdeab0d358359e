"""The learned methods: their CV beside that of Fuh, Jia and Kou, and the time that they take to reach an error.

Each time is that of a whole process with no cache, and also a ratio to a peer of the same run:
a fresh process that imports NumPy, scipy.optimize and sympy. The targets are 10 s for each case and 2 s for the median.
Run it as `python benchmarks/learned.py`.
"""

from __future__ import annotations

import math
import statistics
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from measuring import EXAMPLES, heading, peer_seconds, process, rarelang_command, row

import rarelang

CASE_TARGET, MEDIAN_TARGET = 10.0, 2.0  # seconds
CV_SAMPLES = 100_000
METHODS = ("duo", "duo-ce", "auto")

EASY_TANDEM = {"arrival": 0.1, "service": [0.6, 0.3]}


class Column(NamedTuple):
    """Of the paper's Tables 1 to 3: the plain estimate, and how many times smaller Duo-V's standard deviation is."""

    example: str
    params: dict[str, Any]
    chance: float
    reduction: float

    @property
    def cv(self) -> float:
        return math.sqrt((1 - self.chance) / self.chance) / self.reduction


PAPER = [
    Column("heston", {"gain": 1.08}, 1.79e-2, 4.33),
    Column("heston", {"gain": 1.12}, 1.47e-3, 11.33),
    Column("heston", {"gain": 1.15}, 1.83e-4, 24.72),
    Column("heston", {"gain": 1.18}, 2.11e-5, 60.13),
    Column("tandem", {"K": 5, **EASY_TANDEM}, 1.59e-2, 12.82),
    Column("tandem", {"K": 7, **EASY_TANDEM}, 1.80e-3, 34.78),
    Column("tandem", {"K": 9, **EASY_TANDEM}, 2.01e-4, 98.44),
    Column("tandem", {"K": 11, **EASY_TANDEM}, 2.29e-5, 287.96),
    Column("tandem", {"K": 7}, 4.70e-2, 4.43),
    Column("tandem", {"K": 11}, 4.86e-3, 10.12),
    Column("tandem", {"K": 15}, 4.26e-4, 24.13),
    Column("tandem", {"K": 19}, 3.36e-5, 59.98),
    Column("sird", {"capacity": 0.3325}, 3.56e-2, 2.71),
    Column("sird", {"capacity": 0.3329}, 1.99e-3, 7.88),
    Column("sird", {"capacity": 0.3331}, 3.11e-4, 16.60),
    Column("sird", {"capacity": 0.3333}, 3.69e-5, 40.27),
]

# Problems RP111, RP110 and RP63 of the otbenchmark collection.
STATIC = {
    "four_lobes": "z ~ Normal(0, 1, size = 2)\nestimate p = prob(abs(z[0] * z[1]) > 12.5)",
    "misleading_slope": """
        z ~ Normal(0, 1, size = 2)
        let u = 0.85 - 0.1 * z[0] if z[0] <= 3.5 else 4 - z[0]
        let v = 2.3 - z[1] if z[1] <= 2 else 0.5 - 0.1 * z[1]
        estimate p = prob(min(u, v) < 0)""",
    "hundred_inputs": """
        a ~ Normal(0, 1)
        z ~ Normal(0, 1, size = 99)
        estimate p = prob(0.1 * dot(z, z) - 4.5 - a < 0)""",
}


class Case(NamedTuple):
    model: str
    params: dict[str, Any] = {}
    method: str = "auto"
    estimate: str = "p"
    rel_error: float = 0.01


CASES = [
    Case("heston", {"gain": 1.08}, "duo"),
    *(Case("heston", method=method) for method in METHODS),
    Case("tandem", {"K": 11, **EASY_TANDEM}, "duo"),
    Case("tandem", {"K": 11}, "duo"),
    Case("tandem"),
    Case("tandem", {"K": 100}),
    Case("tandem", {"K": 100, **EASY_TANDEM}),
    Case("tandem", {"K": 50}, "splitting", rel_error=0.03),
    Case("sird", {"capacity": 0.3329}, "duo"),
    Case("sird", method="duo"),
    Case("sird"),
    Case("var_garch", {"loss": -0.25}),
    Case("var_garch"),
    Case("var_garch", estimate="covar", rel_error=0.001),
    Case("var_garch", {"q": 1e-6}, estimate="var", rel_error=0.001),
    Case("var_garch", {"distress_level": -0.15}, estimate="mean_return"),
    Case("switching_ar", {"b": 80}),
    Case("switching_ar"),
    Case("ar1_exit"),
    Case("ar1_exit", method="splitting", rel_error=0.03),
    *map(Case, STATIC),
]


def label(model: str, params: dict[str, Any]) -> str:
    return " ".join([model, *(f"{name}={value}" for name, value in params.items())])


def our_cv(column: Column, method: str) -> str:
    model = rarelang.load(EXAMPLES / f"{column.example}.rare", params=column.params)
    result = model.run(method=method, samples=CV_SAMPLES, seed=1)["p"]
    if result.status != "ok" or result.rel_error is None:
        return result.status
    return f"{result.rel_error * math.sqrt(result.samples):.2f}"


def timed(case: Case, folder: Path) -> tuple[float, dict[str, Any]]:
    file = EXAMPLES / f"{case.model}.rare"
    if case.model in STATIC:
        file = folder / file.name
        file.write_text(STATIC[case.model])
    command = rarelang_command("run", file, "--seed", 1, "--only", case.estimate, "--method", case.method)
    done = process(
        [*command, "--rel-error", case.rel_error, *(f"--set={n}={value}" for n, value in case.params.items())]
    )
    return done.seconds, done.estimates[0]


def against(seconds: float, peer: float, target: float) -> list[str]:
    return [f"{seconds:.2f}{'' if seconds <= target else f' (over {target:g})'}", f"{seconds / peer:.2f}"]


def show_variances() -> None:
    heading("CV per path", "the paper's Duo-V", *(f"`{method}`" for method in METHODS))
    for column in PAPER:
        row(*[label(column.example, column.params), f"{column.cv:.2f}", *(our_cv(column, each) for each in METHODS)])


def show_times() -> None:
    peer, times = peer_seconds(), []
    print(f"The peer, importing numpy, scipy.optimize and sympy, takes {peer:.2f} s.\n")
    heading("case", "estimate", "asked for", "ran", "error", "status", "seconds", "/ peer")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            seconds, result = timed(case, Path(folder))
            times.append(seconds)
            what = [label(case.model, case.params), case.estimate, case.method, result["method"]]
            row(*[*what, f"{case.rel_error:.1%}", result["status"], *against(seconds, peer, CASE_TARGET)])
    row(*["median", *[""] * 5, *against(statistics.median(times), peer, MEDIAN_TARGET)])


if __name__ == "__main__":
    show_variances()
    print()
    show_times()
