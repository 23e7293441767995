"""Pairs of rows a tile at a time, so that memory never grows with n²."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from feature_extractors import ALONE, Processes

CPU_TILE = 512  # which stays in the processor's cache
GPU_TILE = 4096
_CPU_STACK = 7  # tiles that one matrix product makes, since a tall one runs faster
PANEL = 128  # columns of a triangular or symmetric matrix that are worked on together
_LARGE_PRODUCT = 2**24


class Stack(NamedTuple):
    """Tiles that lie one above the other."""

    rows: list[slice]
    columns: slice


def stack_height(like: Tensor) -> int:
    return _CPU_STACK if like.device.type == "cpu" else 1


def tile_side(like: Tensor) -> int:
    return CPU_TILE if like.device.type == "cpu" else GPU_TILE


def row_blocks(count: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, count)) for start in range(0, count, side)]


def tile_stacks(rows: int, columns: int, side: int, height: int, *, symmetric: bool) -> list[Stack]:
    """Every tile, in stacks of up to `height`; of a symmetric matrix, those on and above the diagonal."""
    blocks, stacks = row_blocks(rows, side), []
    for first in range(0, len(blocks), height):
        for column_block in row_blocks(columns, side):
            wanted = [
                each for each in blocks[first : first + height] if not symmetric or each.start <= column_block.start
            ]
            stacks += [Stack(wanted, column_block)] if wanted else []
    return stacks


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T. On a CPU, large float32 ones go as a 1 × 1 convolution.

    Torch gives convolutions to oneDNN and products to MKL, which on AMD processors runs at half the speed.
    """
    if left.device.type != "cpu" or left.dtype != torch.float32 or left.numel() * len(right) < _LARGE_PRODUCT:
        return left @ right.T
    image = left.contiguous()[None, :, None].permute(0, 3, 1, 2)  # channels last, without a copy
    return torch.conv2d(image, right.contiguous()[:, :, None, None])[0, :, :, 0].T


def scatter(blocks: Iterable[Tensor], onto: Tensor | None = None) -> Tensor:
    """The sum of blockᵀ block, for little more than half the work of plain products."""
    total = onto
    for block in blocks:
        total = block.new_zeros(block.shape[1], block.shape[1]) if total is None else total
        for panel in row_blocks(len(total), PANEL):
            total[panel, : panel.stop].addmm_(block[:, panel].T, block[:, : panel.stop])
    assert total is not None
    for panel in row_blocks(len(total), PANEL):
        total[: panel.start, panel] = total[panel, : panel.start].T
    return total


class Points:
    """Rows relative to a centre near them. Far from the origin, float32 products would lose their distances."""

    def __init__(self, rows: Tensor, centre: Tensor, out: Tensor | None = None) -> None:
        self.centre = centre
        self.offsets = torch.sub(rows, centre, out=out)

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

    def __init__(self, left: Points, right: Points, products: Tensor | None = None) -> None:
        self.left, self.right = left, right
        self.dimension = left.offsets.shape[1]
        self.products = row_products(left.offsets, right.offsets) if products is None else products  # of the offsets

    @classmethod
    def between(cls, left: Tensor, right: Tensor) -> "Tile":
        centre = right.detach().mean(0)
        return cls(Points(left, centre), Points(right, centre))

    @cached_property
    def squared_distances(self) -> Tensor:
        distances = torch.add(self.left.squared_norms[:, None], self.products, alpha=-2)
        return distances.add_(self.right.squared_norms).clamp_min_(0)

    @cached_property
    def dot_products(self) -> Tensor:
        """x·y about the origin, in float64."""
        return self.affine_dot_products(1, 0)

    def affine_dot_products(self, scale: float, shift: float) -> Tensor:
        """A new tensor of scale x·y + shift."""
        rows = (scale * self.left.along_centre + shift)[:, None]
        return torch.add(rows, self.products.double(), alpha=scale).add_(self.right.along_centre, alpha=scale)


def tile_maker(left: Tensor, right: Tensor) -> Callable[[Stack], Iterator[Tile]]:
    """Gives the tiles of any stack. It keeps the last stack's rows, which the next one mostly has too."""
    centre, side = right.mean(0), tile_side(left)

    @lru_cache(maxsize=1)
    def rows_from(start: int) -> tuple[Tensor, list[Points]]:
        rows = left[start : start + side * stack_height(left)]
        offsets = torch.empty_like(rows, memory_format=torch.contiguous_format)
        return offsets, [Points(rows[block], centre, offsets[block]) for block in row_blocks(len(rows), side)]

    def tiles(stack: Stack) -> Iterator[Tile]:
        (offsets, blocks), columns = rows_from(stack.rows[0].start), Points(right[stack.columns], centre)
        products = row_products(offsets[: stack.rows[-1].stop - stack.rows[0].start], columns.offsets)
        return (Tile(rows, columns, part) for rows, part in zip(blocks, products.split(side), strict=False))

    return tiles


def tiles_between(
    left: Tensor,
    right: Tensor,
    *,
    symmetric: bool = False,
    units: tuple[Tensor, Tensor] | None = None,
    processes: Processes = ALONE,
) -> Iterator[tuple[slice, slice, Tile]]:
    """This process's share of the tiles, each with its rows and columns.

    With the `units` of the left rows and of the right ones, the rows of one unit are infinitely far apart.
    """
    tiles = tile_maker(left, right)
    stacks = tile_stacks(len(left), len(right), tile_side(left), stack_height(left), symmetric=symmetric)
    for stack in (stacks[index] for index in processes.share(len(stacks))):
        for rows, tile in zip(stack.rows, tiles(stack), strict=True):
            if units is not None:
                tile.squared_distances.masked_fill_(units[0][rows, None] == units[1][stack.columns], torch.inf)
            yield rows, stack.columns, tile
