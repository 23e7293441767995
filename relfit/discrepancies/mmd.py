"""The squared maximum mean discrepancy. With the cubic kernel it is KID."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from feature_extractors.runtime.processes import ALONE, Processes
from relfit.core.estimate import Estimate
from relfit.core.tiles import BlockSums, Tile, tiles_between
from relfit.kernels import Kernel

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
        return self._sums(sample, sample, symmetric=True, skip_diagonal=True)

    def cross_sums(self, model: Tensor, reference: Tensor, *, paired_rows: bool = False) -> list[BlockSums]:
        return self._sums(model, reference, symmetric=False, skip_diagonal=paired_rows)

    def _sums(self, left: Tensor, right: Tensor, *, symmetric: bool, skip_diagonal: bool) -> list[BlockSums]:
        sums = [BlockSums.zeros(left, right, symmetric=symmetric, skip_diagonal=skip_diagonal) for _ in self.kernels]
        share = slice(self.processes.rank, None, self.processes.size)
        for rows, columns, tile in tiles_between(left, right, symmetric=symmetric, share=share):
            for kernel, block in zip(self.kernels, sums, strict=True):
                block.add(rows, columns, kernel.evaluate(tile))
            mirrored = symmetric and rows != columns
            self.on_pairs((rows.stop - rows.start) * (columns.stop - columns.start) * (2 if mirrored else 1))
        for block in sums:
            block.rows, block.squares = self.processes.add_up(block.rows), self.processes.add_up(block.squares)
            block.columns = block.rows if symmetric else self.processes.add_up(block.columns)
        return sums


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
