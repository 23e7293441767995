"""Moving a location on the unit sphere from one photograph to its subject. A photograph has much else in it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.sets import Samples
from relfit.core.tiles import row_products
from relfit.kernels import Kernel

_NEIGHBOURS = 0.006  # as a share of the rows
_STEPS = 6
_SAME_PLACE = 0.9  # the kernel's value between two locations


def among_their_like(candidates: Tensor, training: Samples) -> Tensor:
    """Each at the centre of its nearest rows."""
    rows = torch.cat(training.all)
    nearest = row_products(candidates, rows).topk(max(1, round(_NEIGHBOURS * len(rows)))).indices
    return normalize(rows[nearest].mean(1))


def climbed(locations: Tensor, too_many: Sequence[bool], training: Samples, kernel: Kernel) -> Tensor:
    """A few steps towards where the first model differs most from the second and the reference together.

    The difference is that of the mean kernel values' roots, whose noise is about the same everywhere. That of the
    means themselves would lead to wherever rows are dense.
    """
    signs = locations.new_tensor([1 if many else -1 for many in too_many])[:, None]
    worse, others = training.all[0], torch.cat(training.all[1:])

    def slope(rows: Tensor) -> Tensor:
        columns = kernel.columns(rows, locations)
        return columns.T @ rows / (len(rows) * columns.sum(0)).sqrt()[:, None]

    for _ in range(_STEPS):
        locations = normalize(locations + signs * normalize(slope(worse) - slope(others)))
    return locations


def first_at_same_place(locations: Tensor, too_many: Sequence[bool], kernel: Kernel) -> list[int]:
    """For each location, the first that has climbed to its place for the same reason. That may be itself."""
    reasons = locations.new_tensor(too_many)
    have_met = (kernel.columns(locations, locations) > _SAME_PLACE) & (reasons == reasons[:, None])
    return have_met.fill_diagonal_(True).int().argmax(1).tolist()
