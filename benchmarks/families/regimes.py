"""Regime-switching walks with rare jumps and rare regimes. The answers come from exact recursions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import splu

EVENTS = ("above", "both sides", "window", "in a regime", "passage", "either barrier", "race", "late passage")
EVENTS += ("ever", "endless race")
ERROR = 1e-9  # of an answer
REACH = 700  # of the lattice, on either side


class Walk(NamedTuple):
    switch: np.ndarray
    sizes: np.ndarray
    chances: np.ndarray  # of each size, by the regime after the switch
    noise: float
    steps: int

    def after_a_step(self, mass: np.ndarray) -> np.ndarray:
        mass = self.switch.T @ mass
        return sum(self.chances[:, [i]] * np.roll(mass, size, axis=1) for i, size in enumerate(self.sizes))

    @property
    def text(self) -> str:
        noise = f"; z ~ Normal(0, {self.noise}); S += z" if self.noise else ""
        return (
            f"let switch = {self.switch.tolist()}\nlet chances = {self.chances.tolist()}\n"
            f"let sizes = {self.sizes.tolist()}\nlatent r = 0\nwalk S = 0\n"
            f"step {{ r ~ Categorical(switch[r]); k ~ Categorical(chances[r]); S += sizes[k]{noise} }}\n"
        )


def _chances(rng: np.random.Generator, shape: tuple[int, int], common: np.ndarray) -> np.ndarray:
    kinds = [rng.uniform(0.1, 1, shape), 10 ** rng.uniform(-9, -2, shape), np.zeros(shape)]
    weights = np.where(common, kinds[0], np.choose(rng.choice(3, shape, p=[0.25, 0.5, 0.25]), kinds))
    return weights / weights.sum(axis=1, keepdims=True)


def random_walk(rng: np.random.Generator, has_noise: bool) -> Walk:
    regimes = int(rng.integers(1, 4))
    sizes = np.array([-1, 1, rng.integers(2, 16), -rng.integers(2, 16)])
    switch = _chances(rng, (regimes, regimes), np.eye(regimes, dtype=bool))
    chances = _chances(rng, (regimes, 4), np.abs(sizes) == 1)
    return Walk(switch, sizes, chances, float(rng.choice([0.3, 1.5])) * has_noise, int(rng.choice([10, 25, 45])))


def _ever(walk: Walk, level: int, depth: int) -> float:
    """The chance of reaching `level` before -`depth`."""
    count, regimes = level + depth - 1, len(walk.switch)
    moves = [(size, walk.switch * walk.chances[:, i]) for i, size in enumerate(walk.sizes)]
    inside = sum(sparse.kron(sparse.csr_array(np.eye(count, k=size)), move) for size, move in moves)
    exits = sum(np.kron(np.arange(count) + size >= count, move.sum(axis=1)) for size, move in moves)
    system = sparse.csc_matrix(sparse.eye(count * regimes) - inside)
    # With no pivoting, elimination keeps every sign, so tiny chances stay accurate.
    return float(splu(system, permc_spec="NATURAL", diag_pivot_thresh=0).solve(exits)[(depth - 1) * regimes])


def question(walk: Walk, kind: str, level: int) -> tuple[str, float]:
    """The rest of the model's text, and its answer."""
    n, last, points = walk.steps, len(walk.switch) - 1, np.arange(-REACH, REACH + 1)
    mass = np.outer(np.eye(last + 1)[0], points == 0)
    if EVENTS.index(kind) < 4:
        for _ in range(n):
            mass = walk.after_a_step(mass)
        edge, spread = level + 0.5, walk.noise * n**0.5 or 1e-9
        above, below = (stats.norm.sf((edge - side * points) / spread) for side in (1, -1))
        event, chance = {
            "above": (f"S at {n} > {edge}", above),
            "both sides": (f"abs(S at {n}) > {edge}", above + below),
            "window": (f"{edge} < S at {n} < {edge + 3}", above - stats.norm.sf((edge + 3 - points) / spread)),
            "in a regime": (f"S at {n} > {edge} and r at {n} == {last}", np.outer(np.eye(last + 1)[last], above)),
        }[kind]
        return f"estimate p = prob({event})", float((mass * chance).sum())
    if kind == "endless race":
        return f"stop t = first(S >= {level})\nstop u = first(S <= -4)\nestimate p = prob(t < u)", _ever(walk, level, 4)
    if kind == "ever":
        near, far = _ever(walk, level, 300), _ever(walk, level, 600)
        is_settled = np.all(walk.chances @ walk.sizes < -0.1) and abs(far - near) < 1e-5 * far
        return f"stop t = first(S >= {level})\nestimate p = prob(t < inf)", far if is_settled else 1.0
    wins = (points >= level) | ((points <= -level) & (kind == "either barrier"))
    total, ends = 0.0, wins | ((points <= -4) & (kind == "race"))
    for time in range(1, n + 1):
        mass = walk.after_a_step(mass)
        total += mass[:, wins].sum() * (kind != "late passage" or time > n // 2)
        mass[:, ends] = 0
    stops = f"stop t = first({'abs(S)' if kind == 'either barrier' else 'S'} >= {level})\n"
    also = {"race": " and t < first_loss", "late passage": f" and t > {n // 2}"}.get(kind, "")
    return f"{stops}stop first_loss = first(S <= -4)\nestimate p = prob(t <= {n}{also})", float(total)


def random_model(seed: int) -> tuple[str, str, float]:
    """The kind of event, the text, and an answer from 1e-15 to 1e-4."""
    rng, kind = np.random.default_rng(seed), EVENTS[seed % len(EVENTS)]
    while True:
        walk = random_walk(rng, EVENTS.index(kind) < 4 and rng.random() < 0.6)
        rest, truth = question(walk, kind, int(rng.integers(5, 90)))
        if 1e-15 < truth < 1e-4:
            return kind, walk.text + rest, truth
