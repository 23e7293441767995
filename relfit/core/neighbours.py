"""The search for nearest neighbours, a tile at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from feature_extractors import ALONE, Processes, uncounted
from relfit.core.tiles import row_products, tiles_between


class Nearest:
    """For each row of a sample, the `count` nearest of the rows that it has been offered, the nearest first."""

    def __init__(self, sample: Tensor, count: int = 1) -> None:
        self.count = count
        self.squared_distances = sample.new_full((len(sample), count), torch.inf)
        self.rows = torch.zeros_like(self.squared_distances, dtype=torch.int64)

    def offer(self, block: slice, columns: slice, squared: Tensor) -> None:
        """A tile of squared distances, from a `block` of the sample to those `columns`."""
        if self.count == 1:  # twice as fast as `topk`
            closest, places = squared.min(1, keepdim=True)
        else:
            closest, places = squared.topk(min(self.count, squared.shape[1]), largest=False)
        self.merge(block, closest, places + columns.start)

    def merge(self, block: slice, squared: Tensor, rows: Tensor) -> None:
        """Of equally near rows, the earlier offer stays."""
        ordered, places = torch.cat([self.squared_distances[block], squared], 1).sort(stable=True)
        self.rows[block] = torch.cat([self.rows[block], rows], 1).gather(1, places[:, : self.count])
        self.squared_distances[block] = ordered[:, : self.count]


def nearest_rows(
    left: Tensor,
    right: Tensor,
    units: tuple[Tensor, Tensor] | None = None,
    count: int = 1,
    on_pairs: Callable[[int], object] = uncounted,
    processes: Processes = ALONE,
) -> Nearest:
    """Each left row's nearest right rows. With the `units` of both sides, those of its own unit do not count."""
    nearest = Nearest(left, count)
    for rows, columns, tile in tiles_between(left, right, units=units, processes=processes):
        nearest.offer(rows, columns, tile.squared_distances)
        on_pairs(tile.products.numel())
    if processes.size > 1:
        shares = processes.gather((nearest.squared_distances.cpu(), nearest.rows.cpu()))
        nearest = Nearest(left, count)
        for squared, neighbours in shares:
            nearest.merge(slice(None), squared.to(left), neighbours.to(left.device))
    return nearest


def most_alike(centres: Tensor, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same on the unit sphere, as cosines and rows. For many neighbours, one selection beats merging the tiles'."""
    return row_products(centres, points).topk(min(count, len(points)))
