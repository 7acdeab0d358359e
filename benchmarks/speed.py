"""rarelang beside NumPy, numba and OpenTURNS, in turn and on one thread. Each ratio is the median over the rounds.

Run it as `python benchmarks/speed.py [PART ...]`, after `pip install -e ".[benchmark]"`.
"""

from __future__ import annotations

import argparse
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import (
    EXAMPLES,
    IMPORTS,
    at_least,
    at_most,
    heading,
    process,
    rarelang_command,
    require_agreement,
    row,
)

import rarelang

ROUNDS = 7
BATCHES = (4096, 16_384, 65_536, 262_144)

# The parameter makes hits common enough to compare. Then the paths in a round, and the targets against NumPy and numba.
PLAIN = {
    "sird": ({"capacity": 0.3322}, 2**16, 6, 3),
    "ar1_exit": ({"b": 9}, 2**18, 6, 3),
    "tandem": ({"K": 11}, 2**20, 3, 1),
    "heston": ({"gain": 1.08}, 2**18, 3, 1),
}
TILTED = [
    *((name, "tilt") for name in ("gaussian_sum", "heston", "sprt", "one_sided_chain")),
    ("tandem", "doob"),
    ("sird", "duo"),
    ("sird", "likely-paths"),
    ("ar1_exit", "mixture"),
]
OPENTURNS = {"gaussian_sum": ("a", 1), "ar1_exit": ("b", 10), "sird": ("c", 10)}


def estimator_of(name: str, method: str, params: dict[str, float] | None = None) -> rarelang.Estimator:
    estimator = rarelang.load(EXAMPLES / f"{name}.rare", params).compile(method=method)
    estimator.run(samples=4096)
    return estimator


def nanoseconds(result: rarelang.Estimate) -> float:
    return result.seconds["sample"] / result.steps * 1e9


def by_peer(loop: Callable[..., tuple[int, int]], level: float, paths: int, batch: int, seed: int) -> tuple[float, int]:
    """Nanoseconds per step, and hits."""
    rng, began = np.random.Generator(np.random.SFC64(seed)), time.perf_counter()
    hits, steps = np.sum([loop(rng, batch, level) for _ in range(paths // batch)], axis=0)
    return (time.perf_counter() - began) / steps * 1e9, hits


def steps() -> None:
    from peers import with_numba, with_numpy

    heading("plain steps", "ours, ns", "NumPy, ns", "numba, ns", "× NumPy", "× numba")
    for name, (params, paths, *targets) in PLAIN.items():
        estimator, level = estimator_of(name, "naive", params), float(*params.values())
        loops = [getattr(module, name) for module in (with_numpy, with_numba)]
        by_peer(loops[1], level, 8, 8, 0)
        batch = min((each for each in BATCHES if each <= paths), key=lambda n: by_peer(loops[0], level, paths, n, 0)[0])
        rounds = []
        for seed in range(ROUNDS):
            ours = estimator.run(samples=8 * paths, seed=seed, threads=1)
            peers = [by_peer(loop, level, paths, size, seed) for loop, size in zip(loops, (batch, paths), strict=True)]
            for _, hits in peers:
                require_agreement(name, (ours.value, ours.std_error), (hits / paths, math.sqrt(hits) / paths))
            rounds.append([nanoseconds(ours), *(cost for cost, _ in peers)])
        costs = np.array(rounds).T
        row(
            name,
            *map(median, costs),
            *(at_least(cost / costs[0], t) for cost, t in zip(costs[1:], targets, strict=True)),
        )


def tilt() -> None:
    heading("tilted steps", "method", "plain, ns", "tilted, ns", "× plain")
    for name, method in TILTED:
        both = [estimator_of(name, each) for each in ("naive", method)]
        paths = [int(1e7 * 4096 / each.run(samples=4096, seed=0).steps) for each in both]
        runs = [
            each.run(samples=n, seed=seed, threads=1)
            for seed in range(ROUNDS)
            for each, n in zip(both, paths, strict=True)
        ]
        plain, tilted = np.reshape([nanoseconds(each) for each in runs], (ROUNDS, 2)).T
        row(name, f"`{method}`", median(plain), median(tilted), at_most(tilted / plain, 2))


def seconds_alone(paths: int) -> float:
    return estimator_of("sird", "naive", PLAIN["sird"][0]).run(samples=paths, threads=1).seconds["sample"]


def idle_load() -> float:
    """The share of a core that schedulers in this process take when they have no task."""
    began = time.process_time()
    time.sleep(5)
    return (time.process_time() - began) / 5


def scaling() -> None:
    """Two processes that share nothing show what the machine can give."""
    from distributed import Client, LocalCluster

    estimator, paths = estimator_of("sird", "naive", PLAIN["sird"][0]), 12_000_000
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as apart,
        LocalCluster(n_workers=1, **local) as one,
        LocalCluster(n_workers=2, **local) as two,
        Client(one) as alone,
        Client(two) as pair,
    ):
        places = [{"threads": 1}, {"threads": 2}, {"client": alone}, {"client": pair}]
        short = [[estimator.run(samples=8, **place).seconds["sample"] for place in places] for _ in range(ROUNDS)]
        rounds, per_task, idle = [], [], idle_load()
        for seed in range(5):
            runs = [estimator.run(samples=paths, seed=seed, **place) for place in places[:3]]
            began, tasks = time.process_time(), two.scheduler.n_tasks
            runs.append(estimator.run(samples=paths, seed=seed, client=pair))
            spent = time.process_time() - began - idle * runs[-1].seconds["sample"]
            per_task.append(spent / (two.scheduler.n_tasks - tasks))
            if len({each.value for each in runs}) > 1:
                raise SystemExit("threads and workers gave different figures")
            rounds.append([*(each.seconds["sample"] for each in runs), max(apart.map(seconds_alone, [paths // 2] * 2))])
    seconds = np.array(rounds).T
    heading("a long run of `sird`", "one, s", "two, s", "× one")
    for label, (first, second) in (("threads", seconds[:2]), ("workers", seconds[2:4])):
        row(label, median(first), median(second), at_least(first / second, 1.8))
    row("processes that share nothing", median(seconds[0]), median(seconds[4]), median(seconds[0] / seconds[4]))
    projection(median(each[3] for each in short), median(per_task), paths / median(seconds[2]))


def projection(round_trip: float, per_task: float, paths_per_second: float) -> None:
    """Each round costs a round trip, and the scheduling of two tasks a worker. Rounds grow as in `sampling.rounds`."""
    print(
        f"\nA round trip takes {1e3 * round_trip:.0f} ms, and a task {1e3 * per_task:.0f} ms of client and scheduler."
    )
    heading("one worker", "rounds", "100 workers, projected s", "× one")
    for label, seconds in (("a minute", 60), ("an hour", 3600), ("a day", 86_400)):
        rounds = 5 + max(math.ceil(math.log2(seconds * paths_per_second / 1e7)), 0)
        projected = seconds / 100 + rounds * (round_trip + 200 * per_task)
        row(label, rounds, f"{projected:.0f}", f"{seconds / projected:.0f}")


def answer() -> None:
    titles = ("OpenTURNS, s", "plan + sample, s", "×", "with kernel builds, s", "×", "whole process, s", "×")
    heading("to 1%, empty cache", *titles)
    for name, (case, whole_target) in OPENTURNS.items():
        command = rarelang_command("run", name, "--threads", 1, "--seed")
        ours = [process([*command, seed]) for seed in range(3)]
        peer = process([sys.executable, Path(__file__).parent / "peers" / "with_openturns.py", case])
        ours += [process([*command, seed]) for seed in range(3, ROUNDS)]
        theirs, results = json.loads(peer.output), [each.estimates[0] for each in ours]
        for each in results:
            error = theirs["estimate"] * theirs["rel_error"]
            require_agreement(name, (each["value"], each["std_error"]), (theirs["estimate"], error))
        work = median(each["seconds"]["plan"] + each["seconds"]["sample"] for each in results)
        built, whole = median(sum(each["seconds"].values()) for each in results), median(each.seconds for each in ours)
        cpu = theirs["cpu_seconds"]
        row(
            name,
            cpu,
            work,
            at_least([cpu / work], 50),
            built,
            cpu / built,
            whole,
            at_least([peer.seconds / whole], whole_target),
        )


def startup() -> None:
    command, rounds = rarelang_command("run", "cramer_lundberg", "--threads", 1, "--seed", 1), []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = process(command, cache), process(command, cache)
        if [each["value"] for each in cold.estimates] != [each["value"] for each in warm.estimates]:
            raise SystemExit("the cache changed a figure")
        rounds.append([process(IMPORTS).seconds, cold.seconds, warm.seconds])
    imports, cold, warm = np.array(rounds).T
    heading("`cramer_lundberg`, whole process", "seconds", "the imports, s", "× the imports")
    row("cold", median(cold), median(imports), at_most(cold / imports, 2))
    row("warm", median(warm), median(imports), at_most(warm / imports, 1))


def sweep() -> None:
    one = rarelang_command("run", "cramer_lundberg", "--seed", 1)
    twenty = rarelang_command("sweep", "cramer_lundberg", "--seed", 1, "--vary", "capital=10:200:10")
    single, whole = np.array([[process(each).seconds for each in (one, twenty)] for _ in range(ROUNDS)]).T
    heading("`cramer_lundberg`, empty cache", "one run, s", "the sweep, s", "× one run")
    row("20 points", median(single), median(whole), at_most(whole / single, 5))


def memory() -> None:
    heading("peak memory", "paths", "MB", "MB at ten times the paths", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        (far := Path(folder) / "far.rare").write_text("z ~ Normal(0, 1)\nestimate q = quantile(z, 0.9999999)")
        (middle := Path(folder) / "middle.rare").write_text("z ~ Normal(0, 1)\nestimate q = quantile(z, 0.5)")
        cases = {
            "`heston`": ("heston", 1e6),
            "`var_garch`, a quantile": ("var_garch", 5e5, "--only", "var"),
            "a median": (middle, 1e7),
            "a far quantile by `naive`": (far, 2e6, "--method", "naive"),
        }
        for label, (model, paths, *options) in cases.items():
            command = rarelang_command("run", model, "--threads", 1, "--seed", 1, *options, "--samples")
            small, large = (process([*command, count]).megabytes for count in (paths, 10 * paths))
            row(label, f"{paths:,.0f}", small, large, at_most([large / small], 1.1))


PARTS = {part.__name__: part for part in (memory, startup, sweep, answer, steps, tilt, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    for name in parser.parse_args().parts or PARTS:
        PARTS.get(name, lambda: parser.error("there is no such part"))()
