"""The squared maximum mean discrepancy (MMD). With the cubic kernel it is the kernel Inception distance (KID).

For a model's rows x₁…x_m and the reference's z₁…z_l, let μ_P(t) and μ_R(t) be the means of k(x_i, t) and of
k(z_k, t), leaving out t itself. Then

    MMD² = mean μ_P(x_i) − 2 mean μ_R(x_i) + mean μ_R(z_k)
    a_i  = 2 (μ_P(x_i) − μ_R(x_i))                the influence of x_i
    b_k  = 2 (μ_R(z_k) − μ_P(z_k))                the influence of z_k
    w    = 2 ζ_xx / (m (m − 1)) + 4 ζ_xz / (m l)  the second-order variance

where ζ is the mean square of a kernel matrix less its row and column means. The terms in μ_R(z_k) are the same
for every model, so a relative test leaves them out and never forms the reference's own matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from feature_extractors import ALONE, Processes
from relfit.core.estimate import Estimate
from relfit.core.sets import Samples
from relfit.core.tile_sums import BlockSums, sum_tiles
from relfit.core.tiles import Tile, tile_maker
from relfit.discrepancies.measurement import Measurement, MeasureOptions
from relfit.kernels import Kernel, Polynomial, choose_kernel, default_kernel

_SLOPE_ROWS = 256


@dataclass(frozen=True)
class Mmd:
    """The MMD under several kernels at once: they share the matrix products, which are most of the cost."""

    kernels: Sequence[Kernel]
    processes: Processes = ALONE
    on_pairs: Callable[[int], object] = lambda count: None  # told of progress

    def estimates(self, model: Tensor, reference: Tensor, *, paired_rows: bool = False) -> list[Estimate]:
        """Without the reference's own term, which cancels between two models."""
        own, cross = self.own_sums(model), self.cross_sums(model, reference, paired_rows=paired_rows)
        return [
            _refined(estimate(*sums), kernel, model, reference)
            for kernel, *sums in zip(self.kernels, own, cross, strict=True)
        ]

    def own_sums(self, sample: Tensor) -> list[BlockSums]:
        return self._sums(sample, None, skip_diagonal=True)

    def cross_sums(self, model: Tensor, reference: Tensor, *, paired_rows: bool = False) -> list[BlockSums]:
        return self._sums(model, reference, skip_diagonal=paired_rows)

    def _sums(self, left: Tensor, right: Tensor | None, *, skip_diagonal: bool) -> list[BlockSums]:
        tile_at = tile_maker(left, left if right is None else right)

        def kernel_values(rows: slice, columns: slice) -> list[Tensor]:
            tile = tile_at(rows, columns)
            return [kernel.evaluate(tile) for kernel in self.kernels]

        return sum_tiles(
            kernel_values,
            len(self.kernels),
            left,
            right,
            skip_diagonal=skip_diagonal,
            visit=lambda block: self.on_pairs(block.copies * block.values[0].numel()),
            processes=self.processes,
        )


def kernel_of(metric: str, samples: Sequence[Tensor], given: object = None) -> Kernel:
    return Polynomial() if metric == "kid" else choose_kernel(given, samples, default_kernel)


def measure(samples: Samples, metrics: Sequence[str], options: MeasureOptions) -> list[Measurement]:
    kernels, reference = [kernel_of(metric, samples.all, options.kernel) for metric in metrics], samples.reference
    pairs = sum(len(model) * (len(model) + len(reference)) for model in samples.models.values())
    pairs += options.whole_distances * len(reference) ** 2
    with options.progress.bar("Kernel sums", pairs // options.processes.size, "pairs", delay=1) as bar:
        bar.unit_scale = True
        mmd = Mmd(kernels, options.processes, bar.update)
        estimates = {
            name: mmd.estimates(model, reference, paired_rows=samples.paired == "all")
            for name, model in samples.models.items()
        }
        own = mmd.own_sums(reference) if options.whole_distances else None
    return [
        Measurement(
            {name: each[index] for name, each in estimates.items()},
            samples.paired,
            kernel,
            offset=float(own[index].row_means().mean()) if own else 0.0,
        )
        for index, kernel in enumerate(kernels)
    ]


def estimate(own: BlockSums, cross: BlockSums) -> Estimate:
    model_count, reference_count = len(cross.rows), len(cross.columns)
    return Estimate(
        value=own.row_means().mean() - 2 * cross.row_means().mean(),
        model_influence=2 * (own.row_means() - cross.row_means()),
        reference_influence=-2 * cross.column_means(),
        second_order=_second_order(own) + 4 * cross.centred_mean_square() / (model_count * reference_count),
    )


def _refined(plain: Estimate, kernel: Kernel, model: Tensor, reference: Tensor) -> Estimate:
    """With what a test needs besides. The slope is 4/m times the kernel's eigenvalue along the influences."""
    assert plain.model_influence is not None
    stride = -(-len(model) // _SLOPE_ROWS)
    rows = plain.model_influence.argsort()[stride // 2 :: stride]
    influence = plain.model_influence[rows] - plain.model_influence[rows].mean()
    values = kernel.evaluate(Tile.between(model[rows], model[rows])).double()
    centred = (values - values.mean(0) - values.mean(1, keepdim=True) + values.mean()).fill_diagonal_(0)
    eigenvalue = influence @ centred @ influence / (len(rows) * influence.square().sum()).clamp_min(1e-300)
    return replace(
        plain,
        variance_slope=4 * eigenvalue.clamp_min(0) / len(model),
        rounding_error=max(kernel.rounding_error(model), kernel.rounding_error(reference)),
    )


def with_reference_term(partial: Estimate, reference: BlockSums) -> Estimate:
    """The whole squared MMD, for a figure that stands alone. Not for `relative_test`."""
    return replace(
        partial,
        value=partial.value + reference.row_means().mean(),
        reference_influence=partial.reference_influence + 2 * reference.row_means(),
        second_order=partial.second_order + _second_order(reference),
    )


def _second_order(own: BlockSums) -> Tensor:
    count = len(own.rows)
    return 2 * own.centred_mean_square() / (count * (count - 1))
