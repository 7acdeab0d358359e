"""`auto` on random models of four families, against answers that are computed without sampling.

It prints each run that is not right and `ok`. Run it as `python benchmarks/random_models.py`.
"""

from __future__ import annotations

import argparse
import math
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from families import drifts, regimes, surfaces, switches

import rarelang

FAMILIES = {"regimes": regimes, "drifts": drifts, "surfaces": surfaces, "switches": switches}


def judge(family: str, seed: int) -> tuple[str, str]:
    kind, text, truth = FAMILIES[family].random_model(seed)
    result = rarelang.loads(text).run(seed=seed, threads=1, rel_error=0.02, max_time=10)["p"]
    is_near = abs((result.value or 0) - truth) < 5 * math.hypot(result.std_error or 0, FAMILIES[family].ERROR * truth)
    outcome = result.status if result.status != "ok" else "right" if is_near else "WRONG"
    names = ", ".join(warning.partition(":")[0] for warning in result.warnings)
    return outcome, f"{seed:>5} {outcome:<11}{kind:<15}{result.method:<13}{(result.value or 0) / truth:>8.3f}  {names}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="for each family")
    parser.add_argument("--family", choices=FAMILIES, action="append")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    os.environ["RARELANG_CACHE"] = "off"
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.workers) as pool:
        for family in options.family or FAMILIES:
            outcomes: Counter[str] = Counter()
            for outcome, line in pool.map(partial(judge, family), seeds):
                outcomes[outcome] += 1
                if outcome != "right":
                    print(line, flush=True)
            print(
                f"{family}: {', '.join(f'{count} {outcome}' for outcome, count in outcomes.most_common())}", flush=True
            )


if __name__ == "__main__":
    main()
