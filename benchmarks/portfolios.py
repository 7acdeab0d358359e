"""Loan books at their real size: beside a sampler written by hand, and as the names grow. One thread, no cache."""

from __future__ import annotations

import compileall
import json
import os
import statistics
import sys
from pathlib import Path

from measuring import Process, at_least, at_most, heading, process, rarelang_command, require_agreement, row

HERE = Path(__file__).resolve().parent
ROUNDS, PEER_ROUNDS = 5, 15
NAMES = (1000, 10_000, 100_000)


def run(book: str, seed: int, *options: str) -> Process:
    model = HERE / "books" / f"{book}.rare"
    return process(rarelang_command("run", model, "--only", "p", "--threads", 1, "--seed", seed, *options))


def beside_the_peer() -> None:
    heading("to 1%, whole process", "by hand in NumPy, s", "rarelang, s", "×")
    pairs = [
        (process([sys.executable, HERE / "peers" / "glasserman_li.py"]), run("gl10", seed))
        for seed in range(PEER_ROUNDS)
    ]
    for peer, ours in pairs:
        theirs, found = json.loads(peer.output), ours.estimates[0]
        require_agreement("gl10", (theirs["estimate"], theirs["std_error"]), (found["value"], found["std_error"]))
    medians = [statistics.median(each.seconds for each in side) for side in zip(*pairs, strict=True)]
    row("gl10", *medians, at_least((peer.seconds / ours.seconds for peer, ours in pairs), 3))


def before_the_first_path(done: Process) -> float:
    return done.seconds - done.estimates[0]["seconds"]["sample"]


def as_the_names_grow() -> None:
    heading("names", "whole process, s", "× the row above", "before the first path, s", "× the first row", "MB")
    rounds = [[run("large_book", seed, "--set", f"n={n}", "--max-time", "300") for n in NAMES] for seed in range(3)]
    if any(done.estimates[0]["status"] != "ok" for runs in rounds for done in runs):
        raise SystemExit("a run of large_book is not ok")
    for place, names in enumerate(NAMES):
        growth = [runs[place].seconds / runs[place - 1].seconds for runs in rounds]
        delay = [before_the_first_path(runs[place]) / before_the_first_path(runs[0]) for runs in rounds]
        row(
            f"{names:,}",
            statistics.median(runs[place].seconds for runs in rounds),
            at_most(growth, 10) if place else "",
            statistics.median(before_the_first_path(runs[place]) for runs in rounds),
            at_most(delay, 2) if place == 1 else statistics.median(delay),
            at_most([max(runs[place].megabytes for runs in rounds)], 500),
        )


if __name__ == "__main__":
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    compileall.compile_dir(HERE.parent / "rarelang", quiet=1)  # as pip does when it installs
    beside_the_peer()
    as_the_names_grow()
