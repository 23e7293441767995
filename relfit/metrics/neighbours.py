"""Precision, recall, density and coverage, from nearest neighbours found in tiles."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from feature_extractors import check_positive_integer, uncounted
from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.tiles import tiles_between
from relfit.kernels import ROUNDING_STEPS

NEIGHBOURS = 5


class PrecisionRecall(NamedTuple):
    """Each point has a ball that reaches its k-th nearest neighbour in its own sample."""

    precision: float  # the share of the model's samples inside some real ball
    recall: float  # the share of real samples inside some ball of the model's
    density: float  # how many real balls hold a model's sample, on average, over k
    coverage: float  # the share of real balls that hold some sample of the model's


@isolated()
def precision_recall(x: Features, reference: Features, *, neighbours: int = NEIGHBOURS) -> PrecisionRecall:
    """The fidelity and the diversity of a sample, from nearest neighbours, as the prdc package defines them.

    All four figures move with the sample sizes, so compare them only at equal sizes.

    Args:
        x, reference: The model's features and the real ones, (n, d).
        neighbours: Each row's ball reaches this many other rows of its own sample.

    Returns:
        `precision` and `density`, which fall if the model invents, and `recall` and `coverage`, which fall if it
        omits.

    Source:
        Naeem et al., "Reliable Fidelity and Diversity Metrics for Generative Models", 2020.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> narrow = relfit.precision_recall(0.3 * x, y)
        >>> narrow.precision > 0.9 > 0.5 > narrow.recall
        True
    """
    check_positive_integer("neighbours", neighbours)
    x, reference = as_samples({"x": x, "reference": reference}, min_count=neighbours + 1)
    return overlap(x, reference, squared_radii(reference, neighbours), neighbours)


def squared_radii(sample: Tensor, neighbours: int) -> Tensor:
    nearest = sample.new_full((len(sample), neighbours), torch.inf)

    def offer(rows: slice, squared: Tensor) -> None:
        nearest[rows] = torch.cat([nearest[rows], squared], 1).topk(neighbours, largest=False).values

    for rows, columns, tile in tiles_between(sample, sample, symmetric=True):
        if rows == columns:
            tile.squared_distances.fill_diagonal_(torch.inf)
        else:
            offer(columns, tile.squared_distances.T)
        offer(rows, tile.squared_distances)
    # A point exactly on a ball's surface is outside it, whichever way its distance was rounded.
    return nearest[:, -1] * (1 - ROUNDING_STEPS * torch.finfo(sample.dtype).eps)


def overlap(model: Tensor, reference: Tensor, reference_radii: Tensor, neighbours: int) -> PrecisionRecall:
    model_radii = squared_radii(model, neighbours)
    holding_balls = model.new_zeros(len(model), dtype=torch.int64)
    covered, recalled = reference.new_zeros(2, len(reference), dtype=torch.bool)
    for rows, columns, tile in tiles_between(model, reference):
        in_real_ball = tile.squared_distances < reference_radii[columns]
        holding_balls[rows] += in_real_ball.sum(1)
        covered[columns] |= in_real_ball.any(0)
        recalled[columns] |= (tile.squared_distances < model_radii[rows, None]).any(0)
    shares = (holding_balls > 0, recalled, holding_balls.double() / neighbours, covered)
    return PrecisionRecall(*(float(share.double().mean()) for share in shares))


class Nearest(NamedTuple):
    squared_distances: Tensor
    rows: Tensor


def nearest_rows(
    left: Tensor, right: Tensor | None = None, on_pairs: Callable[[int], object] = uncounted
) -> tuple[Nearest, Nearest]:
    """Each left row's nearest right row, and each right row's nearest left one. Without `right`, among the others."""

    def unknown(sample: Tensor) -> Nearest:
        return Nearest(sample.new_full((len(sample),), torch.inf), sample.new_zeros(len(sample), dtype=torch.int64))

    def offer(best: Nearest, own: slice, others: slice, closest: tuple[Tensor, Tensor]) -> None:
        closer = closest[0] < best.squared_distances[own]
        best.rows[own] = torch.where(closer, closest[1] + others.start, best.rows[own])
        best.squared_distances[own] = torch.minimum(closest[0], best.squared_distances[own])

    of_left = unknown(left)
    of_right = of_left if right is None else unknown(right)
    for rows, columns, tile in tiles_between(left, left if right is None else right, symmetric=right is None):
        squared = tile.squared_distances
        if right is None and rows == columns:
            squared.fill_diagonal_(torch.inf)
        offer(of_left, rows, columns, squared.min(1))
        offer(of_right, columns, rows, squared.min(0))
        on_pairs(squared.numel())
    return of_left, of_right
