"""Precision, recall, density and coverage, from nearest neighbours found in tiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from feature_extractors import check_positive_integer
from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.neighbours import Nearest
from relfit.core.tiles import Tile, tiles_between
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
    model, real = Balls(x, neighbours), Balls(reference, neighbours)
    for balls, sample in ((model, x), (real, reference)):
        for tile in tiles_between(sample):
            balls.see(*tile)
    overlap = Overlap(model, real)
    for tile in tiles_between(x, reference):
        overlap.see(*tile)
    return overlap.shares()


class Balls(Nearest):
    """Show it the tiles of a sample against itself, on and above the diagonal."""

    def see(self, rows: slice, columns: slice, tile: Tile) -> None:
        if rows == columns:
            tile.squared_distances.fill_diagonal_(torch.inf)
        else:
            self.offer(columns, rows, tile.squared_distances.T)
        self.offer(rows, columns, tile.squared_distances)

    def squared_radii(self, closed: bool) -> Tensor:
        """A point exactly on a ball's surface stays on one side of it, whichever way its distance was rounded."""
        radii = self.squared_distances[:, -1]
        limits = torch.finfo(radii.dtype)
        slack = ROUNDING_STEPS * limits.eps
        return radii * (1 + slack) + limits.tiny if closed else radii * (1 - slack)


class Overlap:
    """Show it the tiles of the model's sample against the reference."""

    def __init__(self, model: Balls, reference: Balls, closed: bool = False) -> None:
        self._model, self._reference = model.squared_radii(closed), reference.squared_radii(closed)
        self._neighbours = model.count
        self._holding_balls = torch.zeros_like(self._model, dtype=torch.int64)
        self._covered, self._recalled = self._reference.new_zeros(2, len(self._reference), dtype=torch.bool)

    def see(self, rows: slice, columns: slice, tile: Tile) -> None:
        in_real_ball = tile.squared_distances < self._reference[columns]
        self._holding_balls[rows] += in_real_ball.sum(1)
        self._covered[columns] |= in_real_ball.any(0)
        self._recalled[columns] |= (tile.squared_distances < self._model[rows, None]).any(0)

    def shares(self) -> PrecisionRecall:
        held = self._holding_balls
        shares = (held > 0, self._recalled, held.double() / self._neighbours, self._covered)
        return PrecisionRecall(*(float(share.double().mean()) for share in shares))
