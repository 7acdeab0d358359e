"""Steps per second of plain paths on one thread, beside the same epidemic vectorised by hand in NumPy.

The peer runs at several batch sizes and keeps its best. Run it as `python benchmarks/plain_paths.py`.
"""

from __future__ import annotations

import math
import statistics
import time
from pathlib import Path

import numpy as np

import rarelang

MODEL = Path(__file__).resolve().parents[1] / "examples" / "sird.rare"
PATHS, ROUNDS, BATCHES = 98_304, 5, (2048, 8192, 32_768)
CAPACITY = 0.3322  # a little below the example's, so that both see enough hits to be compared
POPULATION, DAYS = 5_000_000, 99


def by_hand(rng: np.random.Generator, count: int) -> int:
    """The number of paths that overflow."""
    well, ill, recovered = np.full(count, POPULATION - 100.0), np.full(count, 100.0), np.zeros(count)
    peak, flows, rates = ill.copy(), np.empty((3, count)), np.empty((3, count))
    for _ in range(DAYS):
        np.divide(0.319 * well * ill, well + ill + recovered, out=rates[0])
        np.multiply(ill, 0.1, out=rates[1])
        np.multiply(ill, 0.00147, out=rates[2])
        rng.standard_normal(out=flows)
        flows *= np.sqrt(rates)
        flows += rates
        well -= flows[0]
        recovered += flows[1]
        ill += flows[0] - flows[1] - flows[2]
        np.maximum(ill, 0, out=ill)
        np.maximum(peak, ill, out=peak)
    return int((peak >= CAPACITY * POPULATION).sum())


def peer(seed: int, batch: int) -> tuple[float, float]:
    """Nanoseconds per step, and the share of paths that overflow."""
    rng, began = np.random.Generator(np.random.SFC64(seed)), time.perf_counter()
    hits = sum(by_hand(rng, batch) for _ in range(PATHS // batch))
    return (time.perf_counter() - began) / (PATHS * DAYS) * 1e9, hits / PATHS


def main() -> None:
    estimator = rarelang.load(MODEL, {"capacity": CAPACITY}).compile(method="naive")
    ratios = []
    print(f"{'rarelang, ns':>14}{'NumPy, ns':>12}{'ratio':>8}{'rarelang, p':>14}{'NumPy, p':>12}")
    for seed in range(ROUNDS):
        ours = estimator.run(samples=4 * PATHS, seed=seed, threads=1)
        our_time = ours.seconds["sample"] / ours.steps * 1e9
        peer_time, share = min(peer(seed, batch) for batch in BATCHES)
        if ours.value is None or abs(ours.value - share) > 5 * math.sqrt(1.25 * ours.value / PATHS):
            raise SystemExit(f"the answers differ: {ours.value} and {share}")
        ratios.append(peer_time / our_time)
        print(f"{our_time:>14.1f}{peer_time:>12.1f}{ratios[-1]:>8.1f}{ours.value:>14.5f}{share:>12.5f}")
    print(f"median ratio {statistics.median(ratios):.1f}; the target is 4")


if __name__ == "__main__":
    main()
