"""What scouts add to the time from a model to a 1% answer, for each estimate of the examples.

Each is a fresh process on one thread with no cache. Its peer is the same process less the time of the search. The
target is 15% at the median, and nothing where a proof covers the plan. Run it as `python benchmarks/scouting.py`.
"""

from __future__ import annotations

import json
import statistics
import sys
import time
from typing import Any

from measuring import EXAMPLES, at_most, heading, process, row

import rarelang

TARGET = 0.15


def timed_run(example: str, name: str) -> None:
    """In the child process."""
    from rarelang.queries.scouting import earning

    searched, seconds = earning.searched, []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        found = searched(*arguments)
        seconds.append(time.perf_counter() - began)
        return found

    earning.searched = timed
    result = rarelang.load(EXAMPLES / f"{example}.rare").run(only=name, seed=1, threads=1, rel_error=0.01)[name]
    was_scouted = "rarelang.queries.scouting.judging" in sys.modules
    print(json.dumps([sum(seconds), was_scouted, result.method, result.status]))


def main() -> None:
    heading("estimate", "method", "status", "scouted", "whole (s)", "added")
    added: dict[bool, list[float]] = {True: [], False: []}
    for path in sorted(EXAMPLES.glob("*.rare")):
        for name in rarelang.load(path).estimates:
            child = process([sys.executable, __file__, path.stem, name])
            seconds, was_scouted, method, status = json.loads(child.output)
            added[was_scouted].append(share := seconds / (child.seconds - seconds))
            row(f"{path.stem} {name}", method, status, "yes" if was_scouted else "no", child.seconds, f"{share:.1%}")
    print(f"\nmedian of all: {at_most(added[True] + added[False], TARGET)}")
    for label, shares in (("scouted", added[True]), ("proved or plain", added[False])):
        print(f"{len(shares)} {label}: median {statistics.median(shares):.1%}, most {max(shares):.1%}")


if __name__ == "__main__":
    timed_run(*sys.argv[1:]) if sys.argv[1:] else main()
