"""The limit states of `surfaces`, where a rare switch moves one draw and a common one scales the other."""

from __future__ import annotations

import itertools

import numpy as np
from families.surfaces import ERROR, JOINS, LAWS, TERMS, grid

__all__ = ["ERROR", "random_model"]


def random_model(seed: int) -> tuple[str, str, float]:
    rng, (first_score, second_score, mass) = np.random.default_rng(seed), grid()
    while True:
        (first, u), (second, v) = (LAWS[k] for k in rng.integers(len(LAWS), size=2))
        (left, f), (right, g) = (TERMS[k] for k in rng.choice(len(TERMS), 2, replace=False))
        text, join = JOINS[rng.integers(len(JOINS))]
        rare, shift = 10.0 ** -int(rng.integers(2, 7)), round(rng.uniform(-3, 3), 1)
        common, factor = round(rng.uniform(0.1, 0.9), 1), round(rng.uniform(0.8, 1.2), 2)
        cases = []
        for storm, wet in itertools.product((0, 1), repeat=2):
            x, y = u(first_score) + shift * storm, v(second_score) * factor**wet
            cases.append(((rare if storm else 1 - rare) * (common if wet else 1 - common), join(f(x, y), g(x, y))))
        level = float(f"{cases[0][1][first_score**2 + second_score**2 < rng.uniform(5, 6.5) ** 2].max():.3g}")
        truth, near = (
            sum(chance * float(mass[values > edge].sum()) for chance, values in cases)
            for edge in (level, level + 0.01 * abs(level))
        )
        if 1e-12 < truth < 1e-5 and near > 0.2 * truth:
            model = f"""
                u ~ {first}; v ~ {second}; storm ~ Bernoulli({rare:g}); wet ~ Bernoulli({common})
                let x = u + {shift} * storm
                let y = {factor} * v if wet == 1 else v
                estimate p = prob({text.format(left, right)} > {level})"""
            return text[:3], model, truth
