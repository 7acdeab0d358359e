"""Batches of non-negative matrices, held as logs."""

from __future__ import annotations

import numpy as np

from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.ir.maths import NEVER


def apply_to(log_matrix: Array, log_vector: Array) -> Array:
    """The log of M r, for each matrix and its vector."""
    if log_matrix.shape[-1] == 1:
        return log_matrix[..., 0] + log_vector
    return np.maximum(log_sum_exp(log_matrix + log_vector[..., None, :]), NEVER)


def _squared(logs: Array) -> Array:
    rows, columns = logs.max(axis=-1, keepdims=True), logs.max(axis=-2, keepdims=True)
    scaled, is_open = np.exp(logs - rows) @ np.exp(logs - columns), (logs > NEVER / 2).astype(float)
    squared = np.log(scaled) + rows + columns
    # Under a steep tilt, a way that is open can underflow. It would then look impossible, so it is summed in logs.
    lost = np.argwhere((scaled < 1e-290) & (is_open @ is_open > 0))
    for some in np.array_split(lost, 1 + len(lost) * logs.shape[-1] // 1_000_000):
        matrix, row, column = some.T
        squared[matrix, row, column] = log_sum_exp(logs[matrix, row] + logs[matrix, :, column])
    return np.maximum(squared, NEVER)


def apply_power(log_matrix: Array, powers: Array, log_vector: Array) -> Array:
    """M^power r, with a power for each matrix."""
    if log_matrix.shape[-1] == 1:
        return np.where(powers[:, None] > 0, powers[:, None] * log_matrix[..., 0], 0) + log_vector
    left = powers.astype(np.int64)
    while left.any():
        log_vector = np.where((left & 1)[:, None] == 1, apply_to(log_matrix, log_vector), log_vector)
        left, log_matrix = left >> 1, _squared(log_matrix)
    return log_vector


def _by_formula(matrix: Array) -> Array:
    """For two states. Of the two forms of the eigenvector, each row takes the one that does not cancel."""
    (a, b), (c, d) = matrix.transpose(1, 2, 0)
    half = (a - d) / 2
    spread = np.abs(half) + np.sqrt(half**2 + b * c)
    is_tied = (spread == 0) & (b == 0)
    vector = np.where(half > 0, [spread, c], np.where(is_tied, [c == 0, np.ones_like(c)], [b, spread])).T
    return vector / vector.sum(axis=-1, keepdims=True)


def _by_squaring(matrix: Array) -> Array:
    """Squaring never subtracts, so it is accurate for entries of any size.

    Adding a multiple of the identity keeps the eigenvector, and makes the powers of a periodic chain converge.
    """
    twice = np.einsum("nij,nj->ni", matrix, matrix.sum(axis=-1)).max(axis=-1)
    power = matrix + 0.1 * np.sqrt(twice)[:, None, None] * np.eye(matrix.shape[-1])
    vector = np.ones(matrix.shape[:-1])
    for turn in range(60):
        power = power @ power
        sums = np.einsum("nij->ni", power)
        size = np.einsum("ni->n", sums)[:, None]
        power /= size[..., None]
        previous, vector = vector, sums / size
        if turn > 3 and not np.any(np.abs(vector - previous) > 1e-14 * vector + 1e-200):
            break
    return vector


def perron(log_matrix: Array) -> tuple[Array, Array]:
    """The log of each matrix's Perron root, and of its right eigenvector, scaled to a largest entry of 1."""
    if log_matrix.shape[-1] == 1:
        return log_matrix[..., 0, 0], np.zeros(log_matrix.shape[:-1])
    scale = log_matrix.max(axis=(-2, -1), keepdims=True)
    matrix = np.exp(log_matrix - scale)
    vector = _by_formula(matrix) if matrix.shape[-1] == 2 else _by_squaring(matrix)
    root = np.einsum("nij,nj->n", matrix, vector)
    log_root = np.log(root) + scale[:, 0, 0]
    return np.where(np.isnan(log_root), np.inf, log_root), np.log(vector / vector.max(axis=-1, keepdims=True))


def reachable(log_matrix: Array) -> Array:
    """[i, j]: whether state j can follow state i, after any number of steps."""
    reaches = (log_matrix > NEVER / 2) | np.eye(len(log_matrix), dtype=bool)
    for _ in range(len(log_matrix).bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    return reaches
