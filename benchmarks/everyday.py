"""Whole processes to a 1% answer on the models in `practice/`, on one thread with no cache, beside an earlier commit.

Run it in a clone as `python benchmarks/everyday.py [--against COMMIT] [--match TEXT]`.
"""

from __future__ import annotations

import argparse
import compileall
import contextlib
import math
import subprocess
import tempfile
import tomllib
from pathlib import Path
from statistics import median
from typing import Any

from measuring import Process, at_least, at_most, heading, process, rarelang_command, require_agreement, row

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "benchmarks" / "practice"
RELEASE = "5f41018"
MAX_TIME, QUICK, ROUNDS = 30, 4.0, 3  # a case that takes under QUICK seconds is timed in that many rounds


def timed(tree: Path, case: dict[str, Any], seed: int) -> Process:
    settings = [word for name, value in case.get("set", {}).items() for word in ("--set", f"{name}={value}")]
    options = ["--only", case["estimate"], "--threads", 1, "--seed", seed, "--max-time", MAX_TIME, *settings]
    with contextlib.chdir(tree):
        return process(rarelang_command("run", MODELS / f"{case['model']}.rare", *options))


def compared(case: dict[str, Any], earlier: Path) -> tuple[float, float]:
    """The median seconds there and here."""
    rounds = [(timed(earlier, case, 1), timed(ROOT, case, 1))]
    if min(each.seconds for each in rounds[0]) < QUICK and rounds[0][0].seconds < 2 * QUICK:
        rounds += [(timed(earlier, case, seed), timed(ROOT, case, seed)) for seed in range(2, ROUNDS + 1)]
    truth = case["truth"], case["truth"] * case.get("truth_error", 1e-5)
    for result in (now.estimates[0] for _, now in rounds):
        if result["status"] == "ok":
            require_agreement(case["model"], (result["value"], result["std_error"]), truth)
    before, after = (median(each.seconds for each in side) for side in zip(*rounds, strict=True))
    old, new = (each.estimates[0] for each in rounds[0])
    name = " ".join([case["model"], case["estimate"], *(f"{key}={x}" for key, x in case.get("set", {}).items())])
    row(name, old["status"], before, new["method"], new["status"], after)
    return before, after if all(now.estimates[0]["status"] == "ok" for _, now in rounds) else math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE)
    parser.add_argument("--match", default="")
    options = parser.parse_args()
    cases = tomllib.loads((MODELS / "cases.toml").read_text(encoding="utf-8"))["cases"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", options.against], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for tree in (Path(folder), ROOT):
            compileall.compile_dir(tree / "rarelang", quiet=1)
        heading("estimate", options.against, "s", "method", "status", "s")
        before, after = zip(*(compared(x, Path(folder)) for x in cases if options.match in x["model"]), strict=True)
    heading(f"median at {options.against}, s", "median, s", "×", "the slowest, × the median")
    row(
        median(before),
        median(after),
        at_least([median(before) / median(after)], 2),
        at_most([max(after) / median(after)], 8),
    )


if __name__ == "__main__":
    main()
