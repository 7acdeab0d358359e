"""Two draws of any laws, and a limit state with corners, waves or several lobes. Answers come from a fine grid."""

from __future__ import annotations

import numpy as np
from scipy import special

# Each law as a function of a normal score.
LAWS = [
    ("Normal(0, 1)", lambda z: z),
    ("Normal(2, 0.5)", lambda z: 2 + 0.5 * z),
    ("Exponential(mean = 0.4)", lambda z: -0.4 * special.log_ndtr(-z)),
    ("LogNormal(0, 0.4)", lambda z: np.exp(0.4 * z)),
    ("Gumbel(0, 0.4)", lambda z: -0.4 * np.log(-special.log_ndtr(z))),
    ("Weibull(1.5, 1)", lambda z: (-special.log_ndtr(-z)) ** (1 / 1.5)),
    ("Uniform(-1, 3)", lambda z: 4 * special.ndtr(z) - 1),
    ("Pareto(8, 1)", lambda z: np.exp(-special.log_ndtr(-z) / 8)),
]
TERMS = [
    ("x + y", lambda x, y: x + y),
    ("x - 2 * y", lambda x, y: x - 2 * y),
    ("0.5 * x * y", lambda x, y: 0.5 * x * y),
    ("abs(x - y)", lambda x, y: np.abs(x - y)),
    ("y + 1.5 * sin(2 * x)", lambda x, y: y + 1.5 * np.sin(2 * x)),
    ("0.2 * x^2 - y", lambda x, y: 0.2 * x**2 - y),
    ("sqrt(x^2 + y^2)", lambda x, y: np.hypot(x, y)),
    ("(3 * y if x > 3 else y)", lambda x, y: np.where(x > 3, 3 * y, y)),
    ("x / (0.3 + y^2)", lambda x, y: x / (0.3 + y**2)),
]
JOINS = [("max({}, {})", np.maximum), ("min({}, {})", np.minimum), ("{} + {}", np.add)]
SPACING = 0.012
ERROR = 1e-3  # of an answer, from the grid


def grid() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two normal scores, and the mass of each cell."""
    axis = np.arange(-9, 9, SPACING)
    across, along = np.meshgrid(axis, axis, sparse=True)
    mass = np.exp(-(across**2 + along**2) / 2) * SPACING**2 / (2 * np.pi)
    cosine, sine = np.cos(0.41), np.sin(0.41)  # turned, so that no straight edge runs along the grid
    return cosine * across + sine * along, cosine * along - sine * across, mass


def random_model(seed: int) -> tuple[str, str, float]:
    rng, (across, along, mass) = np.random.default_rng(seed), grid()
    while True:
        (first, x), (second, y) = (LAWS[k] for k in rng.integers(len(LAWS), size=2))
        x, y = x(across), y(along)
        (left, f), (right, g) = (TERMS[k] for k in rng.choice(len(TERMS), 2, replace=False))
        text, join = JOINS[rng.integers(len(JOINS))]
        values, distance = join(f(x, y), g(x, y)), rng.uniform(4.5, 6.5)
        level = float(f"{values[across**2 + along**2 < distance**2].max():.3g}")
        truth, near = (float(mass[values > edge].sum()) for edge in (level, level + 0.01 * abs(level)))
        if 1e-12 < truth < 1e-5 and near > 0.2 * truth:  # not at the end of the range, where the grid is too coarse
            return (
                text[:3],
                f"x ~ {first}; y ~ {second}\nestimate p = prob({text.format(left, right)} > {level})",
                truth,
            )
