"""Where the tiles lie in a grid of samples, as torchvision's `save_image` and StyleGAN write one."""

from typing import NamedTuple

import numpy as np

from feature_extractors.errors import UnreadableImage

TileSize = tuple[int, int]  # height and width

MOST_PADDING = 12
_MOST_TILES = 100_000
_FLAT = 8  # the most that the levels of a gutter or a blank cell vary, as a standard deviation. JPEG ripples them.
_SEAM, _NO_SEAM = 1.5, 1.1  # the step across a line, over that across the lines near it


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


def layouts_that_fit(height: int, width: int, size: TileSize) -> list[Layout]:
    """By the sizes alone. Those with padding come first."""
    layouts = [Layout(size, each, margin) for each in range(1, MOST_PADDING + 1) for margin in (each, 0)]
    return [each for each in [*layouts, Layout(size, 0, 0)] if each.starts(height, 0) and each.starts(width, 1)]


def tiles_of(grid: np.ndarray, size: TileSize) -> list[np.ndarray]:
    """Row by row, without the blank cells that fill up the last row."""
    height, width = grid.shape[:2]
    if (height, width) == size:
        return [grid]
    fitting = layouts_that_fit(height, width, size)
    layout = next((each for each in fitting if not each.padding or _is_flat(each.gutters(grid))), None)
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
        lines, offsets = np.arange(pitch, len(steps), 2 * pitch), [each for each in (2, 4, 8) if each < pitch]
        if not (len(lines) and offsets):
            return 1.0
        around = np.max([steps[lines + sign * each].mean() for each in offsets for sign in (-1, 1)])
        return float(steps[lines].mean() / max(around, 1))

    return seam(side // 2) < _SEAM and (seam(2 * side) < _SEAM or seam(side) > _NO_SEAM)
