"""Pairs of rows a tile at a time, so that memory never grows with n²."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

CPU_TILE = 640
GPU_TILE = 4096
_LARGE_PRODUCT = 2**24


def tile_side(like: Tensor) -> int:
    return CPU_TILE if like.device.type == "cpu" else GPU_TILE


def row_blocks(count: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, count)) for start in range(0, count, side)]


def tile_grid(rows: int, columns: int, side: int, *, symmetric: bool = False) -> Iterator[tuple[slice, slice]]:
    """Every tile, row by row; of a symmetric matrix, those on and above the diagonal."""
    for row_block in row_blocks(rows, side):
        for column_block in row_blocks(columns, side):
            if not symmetric or column_block.start >= row_block.start:
                yield row_block, column_block


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T. On a CPU, large float32 ones go as a 1 × 1 convolution.

    Torch gives convolutions to oneDNN and products to MKL, which on AMD processors runs at half the speed.
    """
    if left.device.type != "cpu" or left.dtype != torch.float32 or left.numel() * len(right) < _LARGE_PRODUCT:
        return left @ right.T
    image = left.contiguous()[None, :, None].permute(0, 3, 1, 2)  # channels last, without a copy
    return torch.conv2d(image, right.contiguous()[:, :, None, None])[0, :, :, 0].T


class Points:
    """Rows relative to a centre near them. Far from the origin, float32 products would lose their distances."""

    def __init__(self, rows: Tensor, centre: Tensor) -> None:
        self.centre = centre
        self.offsets = rows - centre

    @cached_property
    def squared_norms(self) -> Tensor:
        if self.offsets.requires_grad:  # a norm has no derivative at zero
            return self.offsets.square().sum(1)
        return torch.linalg.vector_norm(self.offsets, dim=1).square()

    @cached_property
    def along_centre(self) -> Tensor:
        """(x − c)·c + |c|²/2, so that x·y is the offsets' product plus this for each side."""
        return (self.offsets @ self.centre).double() + self.centre.double().square().sum() / 2


class Tile:
    """All pairs of two blocks of rows. One matrix product serves every kernel that is evaluated on it."""

    def __init__(self, left: Points, right: Points) -> None:
        self.left, self.right = left, right
        self.dimension = left.offsets.shape[1]
        self._products = row_products(left.offsets, right.offsets)

    @classmethod
    def between(cls, left: Tensor, right: Tensor) -> "Tile":
        centre = right.detach().mean(0)
        return cls(Points(left, centre), Points(right, centre))

    @cached_property
    def squared_distances(self) -> Tensor:
        distances = torch.add(self.left.squared_norms[:, None], self._products, alpha=-2)
        return distances.add_(self.right.squared_norms).clamp_min_(0)

    @cached_property
    def dot_products(self) -> Tensor:
        """x·y about the origin, in float64."""
        return (
            self._products.to(torch.float64, copy=True)
            .add_(self.left.along_centre[:, None])
            .add_(self.right.along_centre)
        )


def tiles_between(
    left: Tensor, right: Tensor, *, symmetric: bool = False, share: slice = slice(None)
) -> Iterator[tuple[slice, slice, Tile]]:
    """The tiles of two samples. `share` picks some of them, for one of several processes."""
    centre = right.mean(0)
    left_rows, left_points = None, None
    for rows, columns in list(tile_grid(len(left), len(right), tile_side(left), symmetric=symmetric))[share]:
        if left_points is None or rows != left_rows:
            left_rows, left_points = rows, Points(left[rows], centre)
        on_diagonal = symmetric and rows == columns
        yield rows, columns, Tile(left_points, left_points if on_diagonal else Points(right[columns], centre))


@dataclass
class BlockSums:
    """All that a U-statistic and its variance need of a kernel matrix, in float64."""

    rows: Tensor
    columns: Tensor
    squares: Tensor
    symmetric: bool
    skips_diagonal: bool

    @classmethod
    def zeros(cls, left: Tensor, right: Tensor, *, symmetric: bool, skip_diagonal: bool) -> "BlockSums":
        rows, columns, squares = (left.new_zeros(n, dtype=torch.float64) for n in (len(left), len(right), ()))
        return cls(rows, rows if symmetric else columns, squares, symmetric, skip_diagonal)

    def add(self, rows: slice, columns: slice, values: Tensor) -> None:
        values = values.double()
        if self.skips_diagonal and rows == columns:
            values.fill_diagonal_(0)
        mirrored = self.symmetric and rows != columns
        self.rows[rows] += values.sum(1)
        if mirrored or not self.symmetric:
            self.columns[columns] += values.sum(0)
        self.squares += (2 if mirrored else 1) * torch.dot(values.flatten(), values.flatten())

    def row_means(self) -> Tensor:
        return self.rows / (len(self.columns) - self.skips_diagonal)

    def column_means(self) -> Tensor:
        return self.columns / (len(self.rows) - self.skips_diagonal)

    def centred_mean_square(self) -> Tensor:
        """The mean square of the matrix after its row and column means are taken out."""
        mean_square = self.squares / (len(self.rows) * (len(self.columns) - self.skips_diagonal))
        spreads = sum(means.var(correction=self.skips_diagonal) for means in (self.row_means(), self.column_means()))
        return (mean_square - self.row_means().mean().square() - spreads).clamp_min(0)


def quadratic_forms(
    matrix: Callable[[slice, slice], Tensor], weights: Tensor, dtype: torch.dtype, *, skip_diagonal: bool
) -> tuple[Tensor, Tensor]:
    """wᵀ M w for each column w of `weights` (n, resamples), and M's row sums. M is symmetric, given by tiles.

    `dtype` is that of the products with the weights, which are most of the work. Tiles add up in float64.
    """
    forms, row_sums = (weights.new_zeros(length, dtype=torch.float64) for length in reversed(weights.shape))
    for rows, columns in tile_grid(len(weights), len(weights), tile_side(weights) // 2, symmetric=True):
        values = matrix(rows, columns).double()
        if rows != columns:
            row_sums[columns] += values.sum(0)
        elif skip_diagonal:
            values.fill_diagonal_(0)
        row_sums[rows] += values.sum(1)
        weighted = row_products(values.to(dtype), weights[columns].T.to(dtype)).mul_(weights[rows])
        forms += (1 if rows == columns else 2) * weighted.sum(0).double()
    return forms, row_sums
