"""Cutting grids of samples, as torchvision's `save_image` and StyleGAN write them, into their tiles."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feature_extractors.errors import Caveat, InputError, UnreadableImage
from feature_extractors.feature_set import rows_by_part
from feature_extractors.images.decode import from_bytes_array
from feature_extractors.images.pixel_values import GivenRange
from feature_extractors.sources.base import (
    ImageSource,
    Opened,
    Payload,
    check_image_count,
    has_image_suffix,
    payload_picture,
    row_names,
)
from feature_extractors.sources.detection import open_source

FEWEST_IMAGES = 20  # of a set that is not made of grids
OF_REAL_IMAGES = re.compile(r"(^|[/_-])reals?(?![a-z])[^/]*$")  # which trainers write beside their samples

TileSize = tuple[int, int]  # height and width

MOST_PADDING = 12
_MOST_TILES = 100_000
_FLAT = 8  # the most that the levels of a gutter or a blank cell vary, as a standard deviation. JPEG ripples them.
_SEAM, _NO_SEAM = 1.5, 1.1  # the step across a line, over that across the lines near it


def open_grids(source: Any, title: str, value_range: GivenRange | None, size: TileSize, *, is_real: bool) -> Opened:
    """Images that are larger than a tile are cut. Real ones may simply be large, so they are cut only if few."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    is_one_file = path is not None and has_image_suffix(path.name) and path.is_file()
    opened = open_source([source] if is_one_file else source, title, value_range)
    if not isinstance(opened, ImageSource) or (is_real and len(opened) >= FEWEST_IMAGES):
        return opened
    if path and is_one_file:
        opened.title = str(path.parent)
    return opened if all(picture.shape[:2] == size for picture in opened.first_pictures(1)) else Tiles(opened, size)


class Tiles(ImageSource):
    """The third tile of fakes.png is called fakes.png#02."""

    def __init__(self, grids: ImageSource, size: TileSize) -> None:
        self._grids, self._size = grids, size
        self._latest: tuple[int, list[np.ndarray]] = (-1, [])  # most sets are one grid, which is read several times
        self.title, self.path, self.value_range = grids.title, grids.path, grids.value_range
        self.warnings, self.classes, self.keeps_order = list(grids.warnings), [], True
        real = [row for row, name in enumerate(grids.names) if OF_REAL_IMAGES.search(name)]
        passed_over = real if len(real) < len(grids) else []
        self._counts = [0 if row in passed_over else len(self._tiles(row)) for row in range(len(grids))]
        check_image_count(self.title, sum(self._counts))
        self.names = [
            f"{name}#{row}" for name, n in zip(grids.names, self._counts, strict=True) for row in row_names(n)
        ]
        if passed_over:
            text = f"{self.title}: passed over {grids.names[real[0]]}, which is named as a grid of real images."
            self.warnings.append(Caveat(text, "real grids", self.title, serious=False))

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for grid, start, grid_rows in rows_by_part(rows, self._counts):
            tiles = self._tiles(grid)
            yield from ((start + row, from_bytes_array(tiles[row])) for row in grid_rows)

    def _tiles(self, grid: int) -> list[np.ndarray]:
        latest = self._latest  # another thread may replace it
        if latest[0] != grid:
            ((_, payload),) = self._grids.read([grid])
            try:
                self._latest = latest = grid, _tiles_of(payload_picture(payload), self._size)
            except UnreadableImage as error:
                raise InputError(
                    f"Cannot cut {self._grids.locate(grid)} into tiles of {self._size[1]} × {self._size[0]}: {error}. "
                    "If it is a grid, give the side of its tiles with --tile."
                ) from error
        return latest[1]


class Layout(NamedTuple):
    size: TileSize
    padding: int
    margin: int  # the padding again, or none

    def starts(self, length: int, axis: int) -> range:
        """Of the tiles along an axis of that length. Empty if they do not fill it."""
        pitch = self.size[axis] + self.padding
        fits = (length - 2 * self.margin + self.padding) % pitch == 0
        return range(self.margin, length - self.margin, pitch) if fits else range(0)

    def gutters(self, grid: np.ndarray) -> np.ndarray:
        """All the pixels between and around the tiles."""
        inside = [np.zeros(length, bool) for length in grid.shape[:2]]
        for axis, flags in enumerate(inside):
            flags[np.add.outer(self.starts(len(flags), axis), np.arange(self.size[axis]))] = True
        return grid[~np.outer(*inside)]


def _layouts_that_fit(height: int, width: int, size: TileSize) -> list[Layout]:
    """By the sizes alone. Those with padding come first."""
    layouts = [Layout(size, padding, margin) for padding in range(1, MOST_PADDING + 1) for margin in (padding, 0)]
    return [layout for layout in [*layouts, Layout(size, 0, 0)] if layout.starts(height, 0) and layout.starts(width, 1)]


def _tiles_of(grid: np.ndarray, size: TileSize) -> list[np.ndarray]:
    """Row by row, without the blank cells that fill up the last row."""
    height, width = grid.shape[:2]
    if (height, width) == size:
        return [grid]
    fitting = _layouts_that_fit(height, width, size)
    layout = next((fit for fit in fitting if not fit.padding or _is_flat(fit.gutters(grid))), None)
    if layout is None or not (layout.padding or _seams_agree(grid, size)):
        cause = "show seams in other places" if layout else "cannot be cut that way, with or without padding"
        raise UnreadableImage(f"its {width} × {height} pixels {cause}")
    tops, lefts = layout.starts(height, 0), layout.starts(width, 1)
    if len(tops) * len(lefts) > _MOST_TILES:
        raise UnreadableImage(f"that gives {len(tops) * len(lefts):,} tiles, more than the limit of {_MOST_TILES:,}")
    tiles = [grid[top : top + size[0], left : left + size[1]] for top in tops for left in lefts]
    blank = next((count for count, tile in enumerate(reversed(tiles)) if not _is_flat(tile)), len(tiles))
    return tiles[: len(tiles) - blank] if blank < len(lefts) else tiles


def _is_flat(pixels: np.ndarray) -> bool:
    return bool(pixels.reshape(-1, pixels.shape[-1]).std(0).max() <= _FLAT)


def _seams_agree(grid: np.ndarray, size: TileSize) -> bool:
    """Not if the tiles are plainly half or twice as wide. Digits on black show no seams at all, and pass."""
    rows = grid[:: max(1, len(grid) // 256)].astype(np.int16)
    steps, side = np.abs(np.diff(rows, axis=1, prepend=rows[:, :1])).mean((0, 2)), size[1]

    def seam(pitch: int) -> float:
        """At its odd multiples. Upsampling and JPEG leave lines 2, 4 or 8 pixels apart."""
        lines, offsets = np.arange(pitch, len(steps), 2 * pitch), [offset for offset in (2, 4, 8) if offset < pitch]
        if not (len(lines) and offsets):
            return 1.0
        around = np.max([steps[lines + sign * offset].mean() for offset in offsets for sign in (-1, 1)])
        return float(steps[lines].mean() / max(around, 1))

    return seam(side // 2) < _SEAM and (seam(2 * side) < _SEAM or seam(side) > _NO_SEAM)


def is_padded_grid(picture: np.ndarray, size: TileSize) -> bool:
    layouts = _layouts_that_fit(picture.shape[0], picture.shape[1], size)
    has_several = picture.shape[0] * picture.shape[1] >= 4 * size[0] * size[1]
    return has_several and any(layout.padding and _is_flat(layout.gutters(picture)) for layout in layouts)
