"""Stein's operator applied to a radial kernel k = f(|t − t′|²). Under the model, all of this has mean zero."""

import torch
from torch import Tensor

from relfit.core.tiles import Matrix, Tile
from relfit.kernels import Kernel, RadialKernel
from relfit.stein.models import Scored


def stein_matrix(data: Scored, kernel: RadialKernel) -> Matrix:
    """h = k s·s′ + s·∇′k + s′·∇k + tr ∇∇′k, by matrix products alone."""
    points, scores = data.points - data.points.mean(0), data.scores
    diagonal = (scores * points).sum(1)
    forward, backward = torch.cat([scores, points], 1), torch.cat([points, scores], 1)

    def tile(rows: slice, columns: slice) -> Tensor:
        squared = Tile.between(points[rows], points[columns]).squared_distances
        drift = (forward[rows] @ backward[columns].T).sub_(diagonal[rows, None]).sub_(diagonal[columns])
        return _stein_kernel(kernel, squared, scores[rows] @ scores[columns].T, drift, points.shape[1])

    return tile


def stein_pairs(left: Scored, right: Scored, kernel: RadialKernel) -> Tensor:
    """h for row i of one sample with row i of the other."""
    gaps = left.points - right.points
    drift = ((right.scores - left.scores) * gaps).sum(1)
    return _stein_kernel(kernel, gaps.square().sum(1), (left.scores * right.scores).sum(1), drift, gaps.shape[1])


def _stein_kernel(kernel: RadialKernel, squared: Tensor, score_products: Tensor, drift: Tensor, width: int) -> Tensor:
    """`drift` is (s′ − s)·(t − t′)."""
    value, slope, curvature = kernel.derivatives(squared)
    return (value * score_products).addcmul_(slope, drift - width, value=2).addcmul_(curvature, squared, value=-4)


def stein_features(data: Scored, kernel: RadialKernel, locations: Tensor) -> Tensor:
    """τ = (k(t, v) s(t) + ∇k(t, v)) / √(dJ), as (n, J·d)."""
    gaps = data.points[:, None] - locations  # (n, J, d)
    value, slope, _ = kernel.derivatives(gaps.square().sum(2, keepdim=True))
    return (value * data.scores[:, None] + 2 * slope * gaps).flatten(1) / locations.numel() ** 0.5


def conditioned(matrix: Matrix, x: Tensor, kernel: Kernel) -> Matrix:
    """KCSD's kernel, k(x, x′) h(y, y′)."""
    return lambda rows, columns: kernel.evaluate(Tile.between(x[rows], x[columns])) * matrix(rows, columns)


def localised(matrix: Matrix, responses: Tensor, width: int) -> Matrix:
    """FSCD's kernel: h(y, y′) / d_y, times the mean of k(x, v) k(x′, v) over the locations."""
    scaled = responses / (responses.shape[1] * width) ** 0.5
    return lambda rows, columns: (scaled[rows] @ scaled[columns].T) * matrix(rows, columns)
