"""Pairs of rows a tile at a time, so that memory never grows with n². `sum_tiles` is the one loop that sums them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import ALONE, Processes

CPU_TILE = 512  # which stays in the processor's cache
GPU_TILE = 4096
_CPU_STACK = 7  # tiles that one matrix product makes, since a tall one runs faster
PANEL = 128  # columns of a triangular or symmetric matrix that are worked on together
_LARGE_PRODUCT = 2**24
Matrix = Callable[[slice, slice], Tensor]  # from rows and columns to a new tensor of those entries
_TOTALS = ("squares", "related", "related_count")


def tile_side(like: Tensor) -> int:
    return CPU_TILE if like.device.type == "cpu" else GPU_TILE


def row_blocks(count: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, count)) for start in range(0, count, side)]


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
    return mirror_panels(total)


def mirror_panels(matrix: Tensor) -> Tensor:
    """Completes, in place, a symmetric matrix of which the panels on and below the diagonal are filled in."""
    for panel in row_blocks(len(matrix), PANEL):
        matrix[: panel.start, panel] = matrix[panel, : panel.start].T
    return matrix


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


def tiles_between(
    left: Tensor,
    right: Tensor | None = None,
    *,
    units: tuple[Tensor, Tensor] | None = None,
    processes: Processes = ALONE,
) -> Iterator[tuple[slice, slice, Tile]]:
    """This process's share of the tiles, each with its rows and columns.

    Without `right` they are those of a sample against itself, on and above the diagonal. With the `units` of the left
    rows and of the right ones, the rows of one unit are infinitely far apart.
    """
    symmetric, right = right is None, left if right is None else right
    centre, side = right.mean(0), tile_side(left)
    bands = row_blocks(len(left), side * (_CPU_STACK if left.device.type == "cpu" else 1))
    stacks = [(band, columns) for band in bands for columns in row_blocks(len(right), side)]
    if symmetric:
        stacks = [(band, columns) for band, columns in stacks if band.start <= columns.start]
    held = None
    for index in processes.share(len(stacks)):
        band, columns = stacks[index]
        if band != held:  # the next stack mostly has these rows too
            held, offsets = band, torch.empty_like(left[band], memory_format=torch.contiguous_format)
            blocks = [Points(left[band][block], centre, offsets[block]) for block in row_blocks(len(offsets), side)]
        others = Points(right[columns], centre)
        products = row_products(offsets[: columns.stop - band.start] if symmetric else offsets, others.offsets)
        for start, points, part in zip(range(band.start, band.stop, side), blocks, products.split(side), strict=False):
            rows, tile = slice(start, start + len(part)), Tile(points, others, part)
            if units is not None:
                tile.squared_distances.masked_fill_(units[0][rows, None] == units[1][columns], torch.inf)
            yield rows, columns, tile


class Block(NamedTuple):
    """One tile of each of several matrices, in float64, with any skipped diagonal at zero."""

    rows: slice
    columns: slice
    values: Sequence[Tensor]
    mirrored: bool  # it stands for its transpose too, which is never visited

    @property
    def copies(self) -> int:
        return 2 if self.mirrored else 1

    @property
    def size(self) -> int:
        """The entries that it stands for."""
        return self.copies * (self.rows.stop - self.rows.start) * (self.columns.stop - self.columns.start)


class MatrixMeans(NamedTuple):
    """The means of a kernel matrix's rows and columns, and the variance that single entries add to its mean."""

    rows: Tensor
    columns: Tensor
    pair_variance: Tensor  # as if all the entries were distinct; in a symmetric matrix it is twice that
    if_kept: Tensor  # what the mean would gain from the entries of partners and of one group, which are left out
    mates: float  # how many of those a row has, on average


@dataclass
class BlockSums:
    """All that a U-statistic and its variance need of a kernel matrix, in float64."""

    rows: Tensor
    columns: Tensor
    squares: Tensor
    row_counts: Tensor  # how many entries went into each row's sum
    column_counts: Tensor
    related: Tensor  # the sum of the entries that were left out, apart from each row's with itself
    related_count: Tensor
    blocks: int = 1  # if only so many blocks on the matrix's diagonal were summed

    @classmethod
    def of_blocks(cls, blocks: Sequence["BlockSums"], rows: np.ndarray, columns: np.ndarray) -> "BlockSums":
        """`rows` and `columns` have each one's place among those of all the blocks."""
        places = {"rows": rows, "row_counts": rows, "columns": columns, "column_counts": columns}
        joined = {key: torch.cat([getattr(block, key) for block in blocks])[order] for key, order in places.items()}
        added = {key: torch.stack([getattr(block, key) for block in blocks]).sum() for key in _TOTALS}
        return cls(**joined, **added, blocks=len(blocks))

    def means(self, *, symmetric: bool = False) -> MatrixMeans:
        entries = len(self.rows) * (len(self.columns) / self.blocks - symmetric)
        spread = self.centred_mean_square() / entries
        return MatrixMeans(self.row_means(), self.column_means(), spread, self.if_kept(), self.mates())

    def if_kept(self) -> Tensor:
        total, count = self.rows.sum(), self.row_counts.sum()
        return (self.related - self.related_count * total / count) / (count + self.related_count)

    def mates(self) -> float:
        return float(self.related_count) * self.blocks / len(self.rows)

    def row_means(self) -> Tensor:
        return weighted_means(self.rows, self.row_counts)

    def column_means(self) -> Tensor:
        return weighted_means(self.columns, self.column_counts)

    def centred_mean_square(self) -> Tensor:
        """The mean square of the matrix after its row and column means are taken out."""
        leaves_some_out = int(self.row_counts.sum() < len(self.rows) * len(self.columns))
        spreads = sum(means.var(correction=leaves_some_out) for means in (self.row_means(), self.column_means()))
        return (self.squares / self.row_counts.sum() - self.row_means().mean().square() - spreads).clamp_min(0)


def weighted_means(sums: Tensor, counts: Tensor) -> Tensor:
    """Their mean is that of all the entries. A row with fewer entries has less influence on it, and stays nearer."""
    mean = sums.sum() / counts.sum()
    return mean + (sums - mean * counts) / counts.mean()


def sum_tiles(
    tiles: Iterable[tuple[slice, slice, Iterable[Tensor]]],
    count: int,
    left: Tensor,
    right: Tensor | None = None,
    *,
    skip_diagonal: bool,
    groups: tuple[Tensor, Tensor] | None = None,
    visit: Callable[[Block], object] = lambda block: None,
    processes: Processes = ALONE,
) -> list[BlockSums]:
    """The sums of `count` matrices, which have a row for each row of `left` and a column for each of `right`.

    The `tiles` are this process's share, each with its rows, its columns and its entries in every matrix. All the
    `processes` get the whole sums. Without `right` the matrices are symmetric, and only the tiles on and above the
    diagonal are given. `visit` sees each block once, for sums of the caller's own.
    With the `groups` of the rows and of the columns, entries within one group are left out.
    """
    symmetric, height = right is None, len(left)
    width = height if right is None else len(right)
    row_sums, column_sums, squares, related = (
        left.new_zeros(count, *n, dtype=torch.float64) for n in ([height], [width], [], [])
    )
    for rows, columns, entries in tiles:
        block = Block(rows, columns, [tile.double() for tile in entries], symmetric and rows != columns)
        within = None if groups is None else groups[0][rows, None] == groups[1][columns]
        for matrix, values in enumerate(block.values):
            if symmetric and skip_diagonal and rows == columns:
                values.fill_diagonal_(0)
            if within is not None:
                related[matrix] += block.copies * torch.where(within, values, 0).sum()
                values.masked_fill_(within, 0)
            elif skip_diagonal and rows == columns:
                related[matrix] += values.trace()
                values.fill_diagonal_(0)
            row_sums[matrix, rows] += values.sum(1)
            if block.mirrored or not symmetric:
                (row_sums if symmetric else column_sums)[matrix, columns] += values.sum(0)
            squares[matrix] += block.copies * torch.dot(values.flatten(), values.flatten())
        visit(block)
    row_sums, squares, related = map(processes.add_up, (row_sums, squares, related))
    column_sums = row_sums if symmetric else processes.add_up(column_sums)
    left_out = [squares.new_full([n], skip_diagonal) for n in (height, width)]
    if groups is not None:
        left_out = [_matches(*groups), _matches(*reversed(groups))]
    counts = (width - left_out[0]).double(), (height - left_out[1]).double()
    related_count = left_out[0].sum().double() - (height if symmetric and skip_diagonal else 0)
    return [
        BlockSums(row_sums[matrix], column_sums[matrix], squares[matrix], *counts, related[matrix], related_count)
        for matrix in range(count)
    ]


def _matches(groups: Tensor, others: Tensor) -> Tensor:
    ordered = others.sort().values
    return torch.searchsorted(ordered, groups, right=True) - torch.searchsorted(ordered, groups)


def sum_symmetric(
    matrices: Sequence[Matrix],
    like: Tensor,
    visit: Callable[[Block], object],
    *,
    skip_diagonal: bool = True,
    processes: Processes = ALONE,
) -> list[BlockSums]:
    """In smaller tiles, for matrices whose every tile takes several float64 temporaries."""
    places = list(combinations_with_replacement(row_blocks(len(like), tile_side(like) * 5 // 8), 2))
    share = (places[index] for index in processes.share(len(places)))
    tiles = ((rows, columns, [matrix(rows, columns) for matrix in matrices]) for rows, columns in share)
    return sum_tiles(tiles, len(matrices), like, skip_diagonal=skip_diagonal, visit=visit, processes=processes)


def quadratic_forms(
    matrix: Matrix, weights: Tensor, dtype: torch.dtype, *, skip_diagonal: bool, processes: Processes = ALONE
) -> tuple[Tensor, Tensor]:
    """wᵀ M w for each column w of `weights` (n, resamples), and the row sums of the symmetric M.

    `dtype` is that of the products with the weights, which are most of the work. Tiles add up in float64.
    """
    forms = weights.new_zeros(weights.shape[1], dtype=torch.float64)

    def add(block: Block) -> None:
        weighted = row_products(block.values[0].to(dtype), weights[block.columns].T.to(dtype))
        forms.add_(weighted.mul_(weights[block.rows]).sum(0).double(), alpha=block.copies)

    (sums,) = sum_symmetric([matrix], weights, add, skip_diagonal=skip_diagonal, processes=processes)
    return processes.add_up(forms), sums.rows


def off_diagonal_product(matrix: Matrix, vectors: Tensor) -> Tensor:
    """M @ vectors, for a symmetric M with its diagonal left out."""
    product = torch.zeros_like(vectors)

    def add(block: Block) -> None:
        product[block.rows] += block.values[0] @ vectors[block.columns]
        if block.mirrored:
            product[block.columns] += block.values[0].T @ vectors[block.rows]

    sum_symmetric([matrix], vectors, add)
    return product
