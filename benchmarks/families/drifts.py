"""One continuous state with a nonlinear drift, noise that follows it, and perhaps a floor. Answers come from a grid."""

from __future__ import annotations

import numpy as np
from scipy import special

EVENTS = ("at the end", "passage", "either barrier", "running maximum", "late passage", "passage, then back")
ERROR = 1e-3  # of an answer, from the grid
EDGES = np.linspace(-30, 30, 2401)
POINTS = (EDGES[1:] + EDGES[:-1]) / 2

DRIFTS = [
    ("{a} * x", lambda x, a: a * x),
    ("{a} * x + 0.8 * sin(x)", lambda x, a: a * x + 0.8 * np.sin(x)),
    ("0.5 * x + 3 * {a} * tanh(x)", lambda x, a: 0.5 * x + 3 * a * np.tanh(x)),
    ("({a} if x > 1 else -0.6) * x", lambda x, a: np.where(x > 1, a, -0.6) * x),
    ("max(x, 0) - {a}", lambda x, a: np.maximum(x, 0) - a),
    ("-{a} * x", lambda x, a: -a * x),
    ("{a} * x / (1 + 0.01 * x^2)", lambda x, a: a * x / (1 + 0.01 * x**2)),
]
SPREADS = [
    ("1", np.ones_like),
    ("sqrt(0.6 + 0.1 * abs(x))", lambda x: np.sqrt(0.6 + 0.1 * np.abs(x))),
    ("(1.4 if x < -2 else 0.8)", lambda x: np.where(x < -2, 1.4, 0.8)),
    ("sqrt(0.6 + min(0.05 * x^2, 3))", lambda x: np.sqrt(0.6 + np.minimum(0.05 * x**2, 3))),
]
NOISES = [  # each is symmetric, and is given by its lower tail
    ("Normal(0, 1)", special.ndtr),
    ("Normal(0, 1)", special.ndtr),
    ("Laplace(0, 0.6)", lambda z: 0.5 * np.exp(z / 0.6)),
    (
        "Mixture([0.999, 0.001], [Normal(0, 1), Normal(0, 2)])",
        lambda z: 0.999 * special.ndtr(z) + 0.001 * special.ndtr(z / 2),
    ),
]


def _moves(mean: np.ndarray, spread: np.ndarray, lower_tail) -> np.ndarray:
    scores = (EDGES - mean[:, None]) / spread[:, None]
    return np.diff(-np.sign(scores) * lower_tail(-np.abs(scores))) + np.diff(np.sign(scores)) / 2


def _question(first: np.ndarray, moves: np.ndarray, kind: str, level: float, n: int) -> tuple[str, float]:
    beyond = (np.abs(POINTS) if kind == "either barrier" else POINTS) > level
    plain, waiting, passed, chances = first, first * ~beyond, first * beyond, [first[beyond].sum()]
    for _ in range(n - 1):
        plain, waiting, passed = np.array([plain, waiting, passed]) @ moves
        chances.append(waiting[beyond].sum())
        waiting, passed = waiting * ~beyond, passed + waiting * beyond
    stop = f"stop t = first({'abs(x)' if kind == 'either barrier' else 'x'} > {level})\n"
    event, truth = {
        "at the end": (f"x at {n} > {level}", plain[beyond].sum()),
        "running maximum": (f"peak at {n} > {level}", sum(chances)),
        "late passage": (f"{n // 2} < t <= {n}", sum(chances[n // 2 :])),
        "passage, then back": (f"t <= {n} and x at {n} < 0", passed[POINTS < 0].sum()),
    }.get(kind, (f"t <= {n}", sum(chances)))
    return f"{stop}estimate p = prob({event})", float(truth)


def random_model(seed: int) -> tuple[str, str, float]:
    rng, kind = np.random.default_rng(seed), EVENTS[seed % len(EVENTS)]
    while True:
        (drift, mean), (spread, sd), (noise, tail) = (
            each[rng.integers(len(each))] for each in (DRIFTS, SPREADS, NOISES)
        )
        a, n = float(rng.choice([0.5, 0.7, 0.9])), int(rng.choice([8, 20, 50]))
        first, moves = (_moves(mean(x, a), sd(x), tail) for x in (np.zeros(1), POINTS))
        step = f"step {{ z ~ {noise}; x = {drift.format(a=a)} + {spread} * z; peak = max(peak, x) }}\n"
        for level in rng.permutation(np.arange(7, 20))[:4]:
            rest, truth = _question(first[0], moves, kind, int(level), n)
            if 1e-15 < truth < 1e-5:
                return kind, f"latent x = 0; latent peak = 0\n{step}{rest}", truth
