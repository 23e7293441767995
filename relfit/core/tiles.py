"""Pairs of rows a tile at a time, so that memory never grows with n²."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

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


def tile_maker(left: Tensor, right: Tensor) -> Callable[[slice, slice], Tile]:
    """Gives the tile of any rows and columns. It keeps the last rows, since tiles are walked row by row."""
    centre = right.mean(0)

    @lru_cache(maxsize=1)
    def left_points(start: int, stop: int) -> Points:
        return Points(left[start:stop], centre)

    def tile(rows: slice, columns: slice) -> Tile:
        points = left_points(rows.start, rows.stop)
        return Tile(points, points if left is right and rows == columns else Points(right[columns], centre))

    return tile


def tiles_between(left: Tensor, right: Tensor, *, symmetric: bool = False) -> Iterator[tuple[slice, slice, Tile]]:
    tile = tile_maker(left, right)
    for rows, columns in tile_grid(len(left), len(right), tile_side(left), symmetric=symmetric):
        yield rows, columns, tile(rows, columns)
