"""Null distributions of degenerate Stein statistics. All resamples take one product with each tile."""

import numpy as np
import torch
from torch import Tensor

from relfit.core.tiles import Matrix, quadratic_forms

# Below this, multinomial weights reject too often (up to 9% at α = 5%), so independent signs stand in for them.
_FEW_ROWS = 200


def multinomial(matrix: Matrix, like: Tensor, resamples: int, rng: np.random.Generator) -> tuple[float, Tensor]:
    """The U-statistic of independent rows, and draws from its null distribution."""
    count = len(like)
    weights = np.empty((resamples, count), np.int8)
    if count < _FEW_ROWS:
        weights[:] = 2 * rng.integers(2, size=weights.shape) - 1
    else:
        for row in weights:
            row[:] = np.bincount(rng.integers(count, size=count), minlength=count) - 1
    return _resampled(matrix, weights, like, skip_diagonal=True)


def wild(
    matrix: Matrix, like: Tensor, resamples: int, flip_probability: float, rng: np.random.Generator
) -> tuple[float, Tensor]:
    """The V-statistic of a chain, and draws from its null distribution by signs that rarely flip."""
    count = len(like)
    weights = np.empty((resamples, count), np.int8)
    for row in weights:
        row[:] = 1 - 2 * (np.cumsum(rng.random(count) < flip_probability) % 2)
    return _resampled(matrix, weights, like, skip_diagonal=False)


def _resampled(matrix: Matrix, weights: np.ndarray, like: Tensor, *, skip_diagonal: bool) -> tuple[float, Tensor]:
    """The mean of the matrix, and its weighted mean under each row of `weights`."""
    columns, pairs = torch.from_numpy(weights).to(like.device).T, len(like) * (len(like) - skip_diagonal)
    forms, row_sums = quadratic_forms(matrix, columns, torch.float32, skip_diagonal=skip_diagonal)
    return float(row_sums.sum()) / pairs, forms / pairs
