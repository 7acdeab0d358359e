"""Random models that hide part of their answer behind a visible part, against answers found without sampling.

It prints each run that is not right and `ok`, then a table by device. Run it as `python benchmarks/hidden_parts.py`.
"""

from __future__ import annotations

import argparse
import math
import os
import statistics
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import NamedTuple

from hiding.models import DEVICES, Case, random_case

import rarelang

REL_ERROR = 0.03
MAX_TIME = 20
WRONG = 4.5  # standard errors
TRUTH_ERROR = 1e-9  # relative; it keeps rounding from counting against an exact result
OUTCOMES = ("right", "flagged", "WRONG", "ERROR")


class Run(NamedTuple):
    case: Case
    outcome: str
    method: str
    ratio: float
    errors_off: float
    seconds: float
    notes: str
    was_refused: bool


def estimate(case: Case, method: str, seed: int) -> rarelang.Estimate:
    model = rarelang.loads(case.text)
    return model.run(method=method, seed=seed, threads=1, rel_error=REL_ERROR, max_time=MAX_TIME)["answer"]


def run(case: Case, seed: int) -> Run:
    start, was_refused = time.perf_counter(), False
    try:
        try:
            result = estimate(case, case.method, seed)
        except rarelang.ModelError as error:
            if case.method == "auto" or "cannot apply" not in error.message:
                raise
            was_refused = True
            result = estimate(case, "auto", seed)
    except Exception:
        seconds, notes = time.perf_counter() - start, f"\n{traceback.format_exc()}"
        return Run(
            case, "ERROR", "auto" if was_refused else case.method, math.nan, math.nan, seconds, notes, was_refused
        )
    seconds = time.perf_counter() - start
    value = math.nan if result.value is None else result.value
    errors_off = (value - case.truth) / math.hypot(result.std_error or 0, TRUTH_ERROR * case.truth)
    outcome = "flagged" if result.status != "ok" else "right" if abs(errors_off) <= WRONG else "WRONG"
    method = result.method if case.method == "auto" or was_refused else f"{result.method}*"
    notes = ", ".join(warning.partition(":")[0] for warning in result.warnings)
    return Run(case, outcome, method, value / case.truth, errors_off, seconds, notes, was_refused)


def line(run: Run) -> str:
    case = run.case
    return (
        f"{case.number:>6} {run.outcome:<8}{case.device:<18}{case.front:<15}{case.join:<14}{run.method:<14}"
        f"{run.ratio:>10.4g}{run.errors_off:>10.3g}{run.seconds:>8.1f}  {run.notes}"
    )


def summary(label: str, runs: list[Run]) -> str:
    outcomes, seconds = Counter(each.outcome for each in runs), [each.seconds for each in runs]
    counts = [len(runs), *(outcomes[name] for name in OUTCOMES), sum(each.was_refused for each in runs)]
    return f"{label:<18}{''.join(f'{n:>9}' for n in counts)}{statistics.median(seconds):>9.2f}{sum(seconds):>9.0f}"


def study(cases: list[Case], seed: int, workers: int | None) -> None:
    os.environ["RARELANG_CACHE"] = "off"
    names = f"{'model':>6} {'outcome':<8}{'device':<18}{'front':<15}{'join':<14}{'method':<14}"
    print(f"{names}{'ratio':>10}{'z':>10}{'seconds':>8}  warnings (* marks a named method)", flush=True)
    runs: list[Run] = []
    with ProcessPoolExecutor(workers) as pool:
        for done in as_completed([pool.submit(run, case, seed * 1_000_000 + case.number) for case in cases]):
            runs.append(done.result())
            if runs[-1].outcome != "right":
                print(line(runs[-1]), flush=True)
    columns = ("models", *OUTCOMES, "refused", "median s", "total s")
    print(f"\n{'device':<18}{''.join(f'{name:>9}' for name in columns)}")
    for device in DEVICES:
        if own := [each for each in runs if each.case.device == device]:
            print(summary(device, own))
    print(summary("all", runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--device", action="append", choices=DEVICES, help="use only this one; may be repeated")
    parser.add_argument("--workers", type=int, help="processes, of one thread each")
    parser.add_argument("--show", type=int, metavar="N", help="print model N with its method and truth, and stop")
    options = parser.parse_args()
    if options.models < 1:
        parser.error("--models must be at least 1")
    devices = options.device or list(DEVICES)
    if options.show is not None:
        case = random_case(options.seed, options.show, devices)
        print(f"# {case.device} behind {case.front}, joined by {case.join}")
        print(f"# method {case.method}, truth {case.truth:.10g}\n{case.text}", end="")
        return
    numbers = range(options.first, options.first + options.models)
    study([random_case(options.seed, number, devices) for number in numbers], options.seed, options.workers)


if __name__ == "__main__":
    main()
