"""The tiles of a source whose images are grids of samples."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.errors import Caveat, InputError, UnreadableImage
from feature_extractors.images.decode import from_bytes_array
from feature_extractors.images.grids import TileSize, tiles_of
from feature_extractors.images.pixel_values import GivenRange
from feature_extractors.sources.base import (
    ImageSource,
    Payload,
    check_image_count,
    has_image_suffix,
    payload_picture,
    row_names,
    rows_by_part,
)
from feature_extractors.sources.detection import Opened, open_source

FEWEST_IMAGES = 20  # of a set that is not made of grids
OF_REAL_IMAGES = re.compile(r"(^|[/_-])reals?(?![a-z])[^/]*$")  # which trainers write beside their samples


def open_grids(source: Any, title: str, value_range: GivenRange | None, size: TileSize, *, is_real: bool) -> Opened:
    """Images that are larger than a tile are cut. Real ones may simply be large, so they are cut only if few."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    is_one_file = path is not None and has_image_suffix(path.name) and path.is_file()
    opened = open_source([source] if is_one_file else source, title, value_range)
    if not isinstance(opened, ImageSource) or (is_real and len(opened) >= FEWEST_IMAGES):
        return opened
    if path and is_one_file:
        opened.title = str(path.parent)
    return opened if all(each.shape[:2] == size for each in opened.first_pictures(1)) else Tiles(opened, size)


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
        for grid, start, own in rows_by_part(rows, self._counts):
            tiles = self._tiles(grid)
            yield from ((start + row, from_bytes_array(tiles[row])) for row in own)

    def _tiles(self, grid: int) -> list[np.ndarray]:
        if (latest := self._latest)[0] != grid:
            ((_, payload),) = self._grids.read([grid])
            try:
                self._latest = latest = grid, tiles_of(payload_picture(payload), self._size)
            except UnreadableImage as error:
                raise InputError(
                    f"Cannot cut {self._grids.locate(grid)} into tiles of {self._size[1]} × {self._size[0]}: {error}. "
                    "If it is a grid, give the side of its tiles with --tile."
                ) from error
        return latest[1]
