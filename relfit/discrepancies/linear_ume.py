"""Rel-UME as an unbiased estimate of the squared MMD, in linear time.

With K the kernel between the J locations, a row's whitened responses are φ(t) = (K + λ)^−½ (k(t, v₁), …, k(t, v_J)).
Then k̂(s, t) = φ(s)·φ(t) is Nyström's approximation of k, and its means over all pairs of rows take linear time. What
the locations do not span differs from model to model, so it must not be dropped. Each kernel mean of the MMD is

    the mean of k̂ over all pairs  +  the mean of k − k̂ over the pairs within random blocks

Given the rows, its expectation over the blocks is the mean of k over all pairs. That holds for any locations, so they
need not be held out. Blocks that hold one in c of the N pairs raise the mean's second-order variance from ζ(k)/N to

    (ζ(k) + (c − 1) ζ(k − k̂)) / N

where ζ is the mean square of a kernel matrix less its row and column means.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from relfit.core.class_average import ByModel, estimate_by_class
from relfit.core.readings import mended, needs_whole_distances
from relfit.core.sets import Samples, fewest_units
from relfit.core.splits import Shuffle, one_of_each_group
from relfit.core.tiles import (
    BlockSums,
    MatrixMeans,
    row_blocks,
    row_products,
    sum_tiles,
    tiles_between,
    weighted_means,
)
from relfit.discrepancies import mmd
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.kernels import Kernel, choose_kernel, default_kernel

_MOST_LOCATIONS = 600  # which keeps the time linear in n
_BLOCK_ROWS = (50, 512)  # between these, a block has about as many rows as there are locations
_RIDGE = 1e-4  # λ, as a share of K's mean eigenvalue
_ROWS_AT_ONCE = 2048


def location_count(samples: Samples) -> int:
    """A tenth of the smallest set from each set, up to a limit."""
    return min(_MOST_LOCATIONS, len(samples.named) * max(1, fewest_units(samples) // 10))


def random_locations(samples: Samples, count: int, shuffle: Shuffle) -> Tensor:
    """From all the sets alike, since what a model invents is not in the reference."""
    shares = zip(samples.reference_first.items(), np.array_split(np.arange(count), len(samples.named)), strict=True)
    return torch.cat([rows[one_of_each_group(samples, name, shuffle)[: len(share)]] for (name, rows), share in shares])


def measure(samples: Samples, metrics: Sequence[str], options: MeasureOptions) -> list[Measurement]:
    locations = random_locations(samples, location_count(samples), options.shuffle)
    return [measure_at(samples, locations, options)]


def measure_at(samples: Samples, locations: Tensor, options: MeasureOptions) -> Measurement:
    kernel, generator = choose_kernel(options.kernel, samples.all, default_kernel), options.shuffle.generator()
    eigenvalues, axes = torch.linalg.eigh(kernel.columns(locations.double(), locations.double()))
    ridged = eigenvalues.clamp_min(0) + _RIDGE * eigenvalues.mean().clamp_min(1e-300)
    approximation = _Approximation(kernel, locations, (axes / ridged.sqrt()).T.to(locations).contiguous())
    is_whole = options.whole_distances or needs_whole_distances(samples)

    def estimator(part: Samples) -> list[ByModel]:
        # Partners share their blocks. Other sets must not, since rows at one place may be alike, as in sorted sets.
        of_models, is_paired = Shuffle(generator), part.paired == "all"
        real = approximation.whitened(part, part.reference_name, of_models if is_paired else Shuffle(generator))
        own_term, by_model = approximation.means(real) if is_whole else None, {}
        for name, rows in part.models.items():
            model = approximation.whitened(part, name, of_models)
            plain = mmd.estimate(approximation.means(model), approximation.means(model, real, is_paired))
            by_model[name] = mmd.with_reference_term(mmd.refined(plain, kernel, rows, part.reference), own_term)
        return [by_model]

    (estimates,) = estimate_by_class(samples, estimator)
    return Measurement(mended(estimates, samples) if is_whole else estimates, kernel, locations)


class _Whitened(NamedTuple):
    rows: Tensor
    responses: Tensor  # φ, (n, J)
    groups: Tensor | None
    order: np.ndarray  # a random one, in which the rows are cut into blocks

    def at(self, places: np.ndarray) -> tuple[Tensor, Tensor]:
        """Those rows and their responses. `index_select` copies whole rows, which is faster than indexing."""
        index = torch.from_numpy(places).to(self.rows.device)
        return self.rows.index_select(0, index), self.responses.index_select(0, index)


@dataclass(frozen=True, eq=False)
class _Approximation:
    kernel: Kernel
    locations: Tensor
    whitener: Tensor

    def whitened(self, samples: Samples, name: str, shuffle: Shuffle) -> _Whitened:
        rows = samples.named[name]
        responses = row_products(self.kernel.columns(rows, self.locations).to(rows), self.whitener)
        return _Whitened(rows, responses, samples.groups_of(name), shuffle.order(len(rows)))

    def means(self, left: _Whitened, other: _Whitened | None = None, is_paired: bool = False) -> MatrixMeans:
        """Sums the kernel between two sets, or within one. A row never meets itself, its partner or its group."""
        right, skips_partners = other or left, other is None or is_paired
        groups = None if left.groups is None or right.groups is None else (left.groups, right.groups)
        count = math.ceil(min(len(left.rows), len(right.rows)) / np.clip(len(self.locations), *_BLOCK_ROWS))
        blocks = zip(np.array_split(left.order, count), np.array_split(right.order, count), strict=True)
        sums = [self._block_sums(left, other, rows, columns, skips_partners, groups) for rows, columns in blocks]
        places = left.order.argsort(), right.order.argsort()
        whole, rest = (BlockSums.of_blocks(of_blocks, *places) for of_blocks in zip(*sums, strict=True))
        approximate = _approximate_means(left, right, skips_partners)
        rows = approximate + rest.row_means()
        columns = rows if other is None else _approximate_means(right, left, skips_partners) + rest.column_means()
        spread = whole.centred_mean_square() + (count - 1) * rest.centred_mean_square()
        entries, if_kept, mates = len(rows) * (len(columns) - (other is None)), rest.if_kept(), whole.mates()
        if groups or is_paired:
            with_mates = _approximate_means(left._replace(groups=None), right, other is None)
            crowding = count if is_paired else 1  # partners always share a block
            if_kept, mates = (with_mates - approximate).mean() + if_kept / crowding, mates / crowding
        return MatrixMeans(rows, columns, spread / entries, if_kept, mates)

    def _block_sums(
        self,
        left: _Whitened,
        other: _Whitened | None,
        rows: np.ndarray,
        columns: np.ndarray,
        skip_diagonal: bool,
        groups: tuple[Tensor, Tensor] | None,
    ) -> list[BlockSums]:
        """The sums of the kernel k, and of what its approximation k̂ misses."""
        x, of_x = left.at(rows)
        y, of_y = (None, of_x) if other is None else other.at(columns)

        def matrices() -> Iterator[tuple[slice, slice, list[Tensor]]]:
            for down, across, tile in tiles_between(x, y):
                values = self.kernel.evaluate(tile)
                yield down, across, [values, values - row_products(of_x[down], of_y[across])]

        own_groups = groups and (groups[0][rows], groups[1][columns])
        return sum_tiles(matrices(), 2, x, y, skip_diagonal=skip_diagonal, groups=own_groups)


def _approximate_means(left: _Whitened, right: _Whitened, skips_partners: bool) -> Tensor:
    """Each left row's mean of k̂ with the right rows that it may meet."""
    blocks, counts = row_blocks(len(left.rows), _ROWS_AT_ONCE), left.rows.new_full([len(left.rows)], len(right.rows))
    total = torch.stack([part.double().sum(0) for part in right.responses.split(_ROWS_AT_ONCE)]).sum(0)
    sums, left_out = torch.cat([left.responses[rows].double() @ total for rows in blocks]), None
    if left.groups is not None and right.groups is not None:
        distinct, ids = torch.cat([left.groups, right.groups]).unique(return_inverse=True)
        ours, theirs = ids.split([len(left.groups), len(right.groups)])
        left_out = right.responses.new_zeros(len(distinct), len(total)).index_add_(0, theirs, right.responses)[ours]
        counts -= theirs.bincount(minlength=len(distinct))[ours]
    elif skips_partners:
        left_out, counts = right.responses, counts - 1
    if left_out is not None:
        sums -= torch.cat([(left.responses[rows] * left_out[rows]).sum(1) for rows in blocks])
    return weighted_means(sums, counts.double())
