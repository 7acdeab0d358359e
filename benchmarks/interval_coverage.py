"""How often an `ok` interval holds the truth, and how many wrong results of bad plans are caught.

Each run has its own seed and makes its own plan. Run it as `python benchmarks/interval_coverage.py`.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

from known_models import GAUSSIAN, KNOWN, OVERFLOW, QUEUE, Known, normal

import rarelang
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr, constant
from rarelang.kernel.moves import Tilt
from rarelang.kernel.policy import Policy
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem

REL_ERROR = 0.02
WRONG = 5.0  # standard errors

_ONE_SIDE = Known("", "tilt", GAUSSIAN, "prob(S at 25 > 25)", normal.sf(5), samples=20_000)
_TWO_SIDES = Known("", "tilt", GAUSSIAN, "prob(abs(S at 25) > 25)", 2 * normal.sf(5), samples=20_000)
_OVERFLOW = Known("", "splitting", QUEUE, "prob(full < empty)", OVERFLOW, samples=400_000)

# With a number, that tilt replaces the compiler's, and comes with no verdict to warn of it.
BAD_PLANS = [
    (_TWO_SIDES._replace(name="one tilt, two sides"), None),
    (_TWO_SIDES._replace(name="the same, with no verdict"), 1.0),
    (_ONE_SIDE._replace(name="a tilt overdone by half"), 1.5),
    (_ONE_SIDE._replace(name="a tilt overdone twice"), 2.0),
    (_OVERFLOW._replace(name="a score that points away", prelude=f"{QUEUE}\nscore -jobs"), None),
    (
        _TWO_SIDES._replace(
            name="a score for one side", method="splitting", prelude=f"{GAUSSIAN}\nscore S", samples=400_000
        ),
        None,
    ),
]


class Run(NamedTuple):
    is_ok: bool
    covers: bool
    errors_off: float
    method: str


@contextlib.contextmanager
def tilted_by(theta: float | None) -> Iterator[None]:
    def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
        policy = Policy(moves={site.target: Tilt(constant(theta or 0)) for site in problem.sites})
        verdict = Verdict("undetermined", "the tilt was set by hand")
        return Candidate(Strategy("tilt", (policy,), verdict, steps_per_path=25))

    with contextlib.nullcontext() if theta is None else mock.patch("rarelang.methods.tilting.single.steer", steer):
        yield


def run(known: Known, theta: float | None, seed: int) -> Run:
    goal = {"samples": known.samples} if known.samples else {"rel_error": REL_ERROR}
    with tilted_by(theta):
        try:
            model = rarelang.loads(known.text)
            result = model.run(only="answer", method=known.method, seed=seed, threads=1, **goal)[known.result]
        except rarelang.ModelError:
            return Run(False, False, math.nan, "refused")
    low, high = result.interval
    gap = abs((result.value or 0) - known.truth)
    covers = low is not None and high is not None and low <= known.truth <= high
    errors_off = gap / result.std_error if result.std_error else math.inf if gap else 0.0
    return Run(result.status == "ok", covers, errors_off, result.method)


def summary(label: str, runs: list[Run]) -> str:
    ok = [each for each in runs if each.is_ok]
    coverage = sum(each.covers for each in ok) / max(len(ok), 1)
    worst = max((each.errors_off for each in ok), default=math.nan)
    return f"{label:<36}{len(runs):>6}{len(runs) - len(ok):>9}{coverage:>10.1%}{worst:>10.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each model; a bad plan gets a fifth as many")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--match", default="", help="only models with this in their name or method")
    options = parser.parse_args()
    os.environ["RARELANG_CACHE"] = "off"
    with ProcessPoolExecutor(options.workers) as pool:
        print(f"{'model':<36}{'runs':>6}{'flagged':>9}{'coverage':>10}{'worst z':>10}  methods")
        by_auto: list[Run] = []
        forced: list[Run] = []
        for number, known in enumerate(KNOWN):
            if options.match in f"{known.name} {known.method}":
                seeds = range(number * options.runs, (number + 1) * options.runs)
                runs = list(pool.map(partial(run, known, None), seeds))
                (by_auto if known.method == "auto" else forced).extend(runs)
                methods = ", ".join(sorted({each.method for each in runs}))
                print(f"{summary(f'{known.name} ({known.method})', runs)}  {methods}", flush=True)
        print(f"\n{summary('auto', by_auto)}\n{summary('all', by_auto + forced)}")

        print(f"\n{'bad plan':<36}{'runs':>6}{'wrong':>9}{'caught':>10}{'ok':>10}")
        for known, theta in BAD_PLANS:
            if options.match in f"bad plan {known.name}":
                runs = list(pool.map(partial(run, known, theta), range(max(options.runs // 5, 1))))
                wrong = [each for each in runs if each.errors_off > WRONG]
                caught, ok = sum(not each.is_ok for each in wrong), sum(each.is_ok for each in runs)
                print(f"{known.name:<36}{len(runs):>6}{len(wrong):>9}{caught:>10}{ok:>10}", flush=True)


if __name__ == "__main__":
    main()
