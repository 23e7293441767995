"""The squared maximum mean discrepancy (MMD). With the cubic kernel it is the kernel Inception distance (KID).

For a model's rows x₁…x_m and the reference's z₁…z_l, let μ_P(t) and μ_R(t) be the means of k(x_i, t) and of
k(z_k, t), leaving out t itself. Then

    MMD² = mean μ_P(x_i) − 2 mean μ_R(x_i) + mean μ_R(z_k)
    a_i  = 2 (μ_P(x_i) − μ_R(x_i))                the influence of x_i
    b_k  = 2 (μ_R(z_k) − μ_P(z_k))                the influence of z_k
    w    = 2 ζ_xx / (m (m − 1)) + 4 ζ_xz / (m l)  the second-order variance

where ζ is the mean square of a kernel matrix less its row and column means. The terms in μ_R(z_k) are the same
for every model, so a relative test leaves them out and never forms the reference's own matrix. Pairs of rows
that share a group are left out of every mean; `mended` says what is done with them.

Where whole distances are wanted, a large reference is cut into random blocks of a few thousand rows, and
μ_R(z_k) is the mean over z_k's own block. That is unbiased and linear in l, and adds only to the second-order
variance. The blocks grow with the models, so that it stays of the size of the rest of that.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from feature_extractors import ALONE, Processes
from relfit.core.class_average import ByModel, estimate_by_class
from relfit.core.estimate import MODEL, DistanceReading, Estimate, Influence, as_root
from relfit.core.readings import mended, needs_whole_distances
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.tiles import BlockSums, MatrixMeans, Tile, sum_tiles, tiles_between
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.kernels import Kernel, Polynomial, choose_kernel, default_kernel

_SLOPE_ROWS = 256
_LEAST_BLOCK = 2500

TileVisitor = Callable[[slice, slice, Tile], object]


@dataclass(frozen=True)
class Mmd:
    """The MMD under several kernels at once: they share the matrix products, which are most of the cost."""

    kernels: Sequence[Kernel]
    processes: Processes = ALONE
    on_pairs: Callable[[int], object] = lambda count: None  # told of progress

    def estimates(self, samples: Samples, own_term: Sequence[BlockSums] | None) -> list[ByModel]:
        """For each kernel. Without the reference's `own_term` they are right up to it, as tests need."""
        by_kernel, real_groups = [ByModel() for _ in self.kernels], samples.groups_of(samples.reference_name)
        for name, model in samples.models.items():
            groups = samples.groups_of(name)
            shared = None if groups is None or real_groups is None else (groups, real_groups)
            within = self.own_sums(model, groups)
            across = self._sums(model, samples.reference, samples.paired == "all", shared)
            for index, kernel in enumerate(self.kernels):
                plain = estimate(within[index].means(symmetric=True), across[index].means())
                real = None if own_term is None else own_term[index].means(symmetric=True)
                by_kernel[index][name] = with_reference_term(refined(plain, kernel, model, samples.reference), real)
        return by_kernel

    def reference_sums(self, samples: Samples) -> list[BlockSums]:
        reference, groups = samples.reference, samples.groups_of(samples.reference_name)
        count = _block_count(samples)
        if count == 1:
            return self.own_sums(reference, groups)
        blocks = np.array_split(Shuffle(0).order(len(reference)), count)
        sums = [self.own_sums(reference[rows], None if groups is None else groups[rows]) for rows in blocks]
        places = np.concatenate(blocks).argsort()
        return [BlockSums.of_blocks(of_kernel, places, places) for of_kernel in zip(*sums, strict=True)]

    def own_sums(self, sample: Tensor, groups: Tensor | None = None, see: TileVisitor | None = None) -> list[BlockSums]:
        return self._sums(sample, None, True, None if groups is None else (groups, groups), see)

    def cross_sums(self, model: Tensor, reference: Tensor, see: TileVisitor | None = None) -> list[BlockSums]:
        return self._sums(model, reference, False, None, see)

    def _sums(
        self,
        left: Tensor,
        right: Tensor | None,
        skip_diagonal: bool,
        groups: tuple[Tensor, Tensor] | None,
        see: TileVisitor | None = None,
    ) -> list[BlockSums]:
        """`see` gets each tile after the kernels, so that other work can share its matrix product."""

        def kernel_values() -> Iterator[tuple[slice, slice, list[Tensor]]]:
            for rows, columns, tile in tiles_between(left, right, processes=self.processes):
                yield rows, columns, [kernel.evaluate(tile) for kernel in self.kernels]
                if see is not None:
                    see(rows, columns, tile)

        return sum_tiles(
            kernel_values(),
            len(self.kernels),
            left,
            right,
            skip_diagonal=skip_diagonal,
            groups=groups,
            visit=lambda block: self.on_pairs(block.size),
            processes=self.processes,
        )


def _block_count(samples: Samples) -> int:
    return max(1, len(samples.reference) // max(_LEAST_BLOCK, *(len(model) // 4 for model in samples.models.values())))


def measure(samples: Samples, metrics: Sequence[str], options: MeasureOptions) -> list[Measurement]:
    kernels = [
        Polynomial() if metric == "kid" else choose_kernel(options.kernel, samples.all, default_kernel)
        for metric in metrics
    ]
    reference, is_whole = samples.reference, options.whole_distances or needs_whole_distances(samples)
    pairs = sum(len(model) * (len(model) + len(reference)) for model in samples.models.values())
    pairs += len(reference) ** 2 // _block_count(samples) if is_whole else 0
    total = None if samples.labels else pairs // options.processes.size
    with options.progress.bar("Kernel sums", total, "pairs") as bar:
        bar.unit_scale = True
        mmd = Mmd(kernels, options.processes, bar.update)

        by_kernel = estimate_by_class(
            samples, lambda part: mmd.estimates(part, mmd.reference_sums(part) if is_whole else None)
        )
    return [
        Measurement(mended(estimates, samples) if is_whole else estimates, kernel)
        for estimates, kernel in zip(by_kernel, kernels, strict=True)
    ]


def estimate(within: MatrixMeans, cross: MatrixMeans) -> Estimate:
    second_order = torch.cat([as_root(2 * within.pair_variance), as_root(4 * cross.pair_variance)])
    return Estimate.of_distance(
        within.rows.mean() - 2 * cross.rows.mean(),
        Influence(2 * (within.rows - cross.rows), second_order=second_order),
        Influence(-2 * cross.columns),
        readings={DistanceReading.FIXED_LIST: within.if_kept - 2 * cross.if_kept}
        if within.mates or cross.mates
        else {},
    )


def refined(plain: Estimate, kernel: Kernel, model: Tensor, reference: Tensor) -> Estimate:
    """Adds the rounding error, and the variance's slope: 4/m times the kernel's eigenvalue along the influences."""
    of_model, stride = plain.influences[MODEL], -(-len(model) // _SLOPE_ROWS)
    rows = of_model.rows.argsort()[stride // 2 :: stride]
    influence = of_model.rows[rows] - of_model.rows[rows].mean()
    values = kernel.evaluate(Tile.between(model[rows], model[rows])).double()
    centred = (values - values.mean(0) - values.mean(1, keepdim=True) + values.mean()).fill_diagonal_(0)
    eigenvalue = influence @ centred @ influence / (len(rows) * influence.square().sum()).clamp_min(1e-300)
    sloped = replace(of_model, variance_slope=4 * eigenvalue.clamp_min(0) / len(model))
    rounding_error = max(kernel.rounding_error(model), kernel.rounding_error(reference))
    return replace(plain, influences={**plain.influences, MODEL: sloped}, rounding_error=rounding_error)


def with_reference_term(partial: Estimate, reference: MatrixMeans | None) -> Estimate:
    """The whole squared MMD, if the reference's own means are given. Their terms cancel between two models."""
    if reference is None:
        return partial
    influence = Influence(2 * reference.rows, second_order=as_root(2 * reference.pair_variance))
    # In a fixed list, a row's mates also stand in for its pair with itself.
    readings = (
        {DistanceReading.FIXED_LIST: reference.if_kept * (1 + 1 / max(1, reference.mates))} if reference.mates else {}
    )
    return partial + Estimate.of_distance(reference.rows.mean(), None, influence, readings=readings)
