"""Cutting grids of samples, as torchvision's `save_image` and StyleGAN write them, into their tiles."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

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
from feature_extractors.sources.grid_layouts import FLAT, Layout, Profile, TileSize, given_layout

FEWEST_IMAGES = 20  # of a set that is not made of grids
OF_REAL_IMAGES = re.compile(r"(^|[/_-])reals?(?![a-z])[^/]*$")  # which trainers write beside their samples

_MOST_TILES = 100_000
_MOST_IF_BLANK = 8  # levels, as a standard deviation. JPEG ripples a blank cell.


@dataclass(frozen=True)
class Grids:
    """Pictures of a run, with the layout that its grids of that `shape` have been found to have."""

    source: Any
    layout: Layout
    shape: TileSize

    def open(self, title: str, value_range: GivenRange | None) -> "Tiles":
        pictures = open_pictures(self.source, title, value_range)
        if not isinstance(pictures, ImageSource):
            raise InputError(f"{title}: holds features, where the other checkpoints have grids of images.")
        return Tiles(pictures, self.layout.size, {self.shape: self.layout})


def open_pictures(source: Any, title: str, value_range: GivenRange | None) -> Opened:
    """Unlike `open_source`, it takes the path of a single image."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    is_one_file = path is not None and has_image_suffix(path.name) and path.is_file()
    opened = open_source([source] if is_one_file else source, title, value_range)
    if path and is_one_file and isinstance(opened, ImageSource):
        opened.title = str(path.parent)
    return opened


def made_by_the_model(pictures: ImageSource) -> list[int]:
    """The rows that are not named as real images, or all if there are none."""
    rows = range(len(pictures))
    return [row for row in rows if not OF_REAL_IMAGES.search(pictures.names[row])] or list(rows)


def open_grids(source: Any, title: str, value_range: GivenRange | None, size: TileSize, *, is_real: bool) -> Opened:
    """Images that are larger than a tile are cut. Real ones may simply be large, so they are cut only if few."""
    opened = open_pictures(source, title, value_range)
    if not isinstance(opened, ImageSource) or (is_real and len(opened) >= FEWEST_IMAGES):
        return opened
    return opened if all(picture.shape[:2] == size for picture in opened.first_pictures(1)) else Tiles(opened, size, {})


class Tiles(ImageSource):
    """The third tile of fakes.png is called fakes.png#02."""

    def __init__(self, grids: ImageSource, size: TileSize, layouts: dict[TileSize, Layout]) -> None:
        """The `layouts` are those that are known, by the grids' shapes. The first grid of another shape settles its."""
        self._grids, self._size, self._layouts = grids, size, layouts
        self._latest: tuple[int, list[np.ndarray]] = (-1, [])  # most sets are one grid, which is read several times
        self.title, self.path, self.value_range = grids.title, grids.path, grids.value_range
        self.warnings, self.classes, self.keeps_order = list(grids.warnings), [], True
        passed_over = sorted(set(range(len(grids))) - set(made_by_the_model(grids)))
        self._counts = [0 if row in passed_over else len(self._tiles(row)) for row in range(len(grids))]
        check_image_count(self.title, sum(self._counts))
        self.names = [
            f"{name}#{row}" for name, n in zip(grids.names, self._counts, strict=True) for row in row_names(n)
        ]
        if passed_over:
            text = f"{self.title}: passed over {grids.names[passed_over[0]]}, which is named as a grid of real images."
            self.warnings.append(Caveat(text, "real grids", self.title, serious=False))

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for grid, start, grid_rows in rows_by_part(rows, self._counts):
            tiles = self._tiles(grid)
            yield from ((start + row, from_bytes_array(tiles[row])) for row in grid_rows)

    def _tiles(self, grid: int) -> list[np.ndarray]:
        latest = self._latest  # another thread may replace it
        if latest[0] != grid:
            ((_, payload),) = self._grids.read([grid])
            title = self._grids.locate(grid)
            try:
                picture = payload_picture(payload)
            except UnreadableImage as error:
                raise InputError(f"Cannot read {title}: {error}.") from error
            try:
                self._latest = latest = grid, _tiles_of(picture, self._layout_of(picture))
            except UnreadableImage as error:
                raise InputError(
                    f"Cannot cut {title} into tiles of {self._size[1]} × {self._size[0]}: {error}."
                ) from error
        return latest[1]

    def _layout_of(self, picture: np.ndarray) -> Layout:
        shape = picture.shape[0], picture.shape[1]
        if shape not in self._layouts:
            self._layouts[shape] = given_layout([Profile(picture)], self._size)
        return self._layouts[shape]


def _tiles_of(grid: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """Row by row, without the blank cells that fill up the last row."""
    tops, lefts = layout.starts(grid.shape[0], 0), layout.starts(grid.shape[1], 1)
    if len(tops) * len(lefts) > _MOST_TILES:
        raise UnreadableImage(f"that gives {len(tops) * len(lefts):,} tiles, more than the limit of {_MOST_TILES:,}")
    height, width = layout.size
    tiles = [grid[top : top + height, left : left + width] for top in tops for left in lefts]
    most_if_blank = min(_MOST_IF_BLANK, FLAT * _spread(tiles[0]))
    blank = sum(1 for _ in takewhile(lambda tile: _spread(tile) <= most_if_blank, reversed(tiles[-len(lefts) :])))
    return tiles[: len(tiles) - blank] if blank < len(lefts) else tiles


def _spread(tile: np.ndarray) -> float:
    return float(tile.std((0, 1)).max())
