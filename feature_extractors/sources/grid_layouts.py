"""Whether pictures of one size are grids of samples, and where their tiles lie.

A padded grid shows by its flat gutters. An unpadded one shows by the seams between its tiles or, if its samples lie on
a plain ground as digits do, by a brightness that repeats from tile to tile.
The pictures vote, so that a blocky or dim one follows the rest.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from feature_extractors.errors import UnreadableImage

TileSize = tuple[int, int]  # height and width

MOST_PADDING = 12
FLAT = 0.3  # of the picture's standard deviation. JPEG ripples a gutter.
_SEAM, _NO_SEAM = 1.5, 1.1  # the step across a line, over that across the lines near it
_REPEATS = 0.6  # of the variance between lines
_SMALLEST_TILE = 8
_FEWEST_TILES, _MANY_TILES, _MOST_ACROSS = 4, 16, 32
_WHITE = 250
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Layout(NamedTuple):
    size: TileSize
    padding: int
    margin: int  # the padding again, or none

    def starts(self, length: int, axis: int) -> range:
        """Of the tiles along an axis of that length. Empty if they do not fill it."""
        pitch = self.size[axis] + self.padding
        fits = (length - 2 * self.margin + self.padding) % pitch == 0
        return range(self.margin, length - self.margin, pitch) if fits else range(0)

    def count(self, shape: TileSize) -> int:
        return len(self.starts(shape[0], 0)) * len(self.starts(shape[1], 1))

    def between_tiles(self, length: int, axis: int) -> np.ndarray:
        """Flags the gutters' lines."""
        flags = np.ones(length, bool)
        flags[np.add.outer(self.starts(length, axis), np.arange(self.size[axis]))] = False
        return flags


class Profile:
    """A picture's brightness, line by line along each axis. JPEG smears colours much further than brightness."""

    def __init__(self, picture: np.ndarray) -> None:
        brightness = picture @ _LUMA if picture.shape[2] == 3 else picture[..., 0].astype(np.float32)
        self.shape: TileSize = brightness.shape[0], brightness.shape[1]
        self.spread = float(brightness.std())
        axes = brightness, brightness.T
        self._means = [lines.mean(1, dtype=float) for lines in axes]
        self._squares = [np.square(lines).mean(1, dtype=float) for lines in axes]
        self._steps = [np.abs(np.diff(lines, axis=0, prepend=lines[:1])).mean(1) for lines in axes]

    def is_flat_between(self, layout: Layout) -> bool:
        for axis, length in enumerate(self.shape):
            lines = layout.between_tiles(length, axis)
            if lines.any():
                variance = self._squares[axis][lines].mean() - self._means[axis][lines].mean() ** 2
                if variance >= (FLAT * self.spread) ** 2:
                    return False
        return True

    def has_seams_at(self, size: TileSize) -> bool:
        cut_axes = [axis for axis in (0, 1) if self.shape[axis] > size[axis]]
        return all(self._seam(axis, size[axis]) >= _SEAM for axis in cut_axes)

    def repeats_at(self, size: TileSize) -> bool:
        """Not if it also does at half that size. Two tiles in a row would often seem to."""
        axes = [axis for axis in (0, 1) if self.shape[axis] > 2 * size[axis]]
        shares = [
            [self._share_by_place(axis, pitch) for axis in axes] for pitch in (size, (size[0] // 2, size[1] // 2))
        ]
        return bool(axes) and min(shares[0]) >= _REPEATS > max(shares[1])

    def is_unjoined_at(self, size: TileSize) -> bool:
        """Pixels on the two sides of each line are as unlike as any two, which within one image they never are."""
        across = np.concatenate([steps[side::side] for steps, side in zip(self._steps, size, strict=True)])
        return bool(across.min() > self.spread)

    def has_other_seams_than(self, size: TileSize) -> bool:
        """Its tiles are plainly half or twice as wide."""
        half, same, double = (self._seam(1, pitch) for pitch in (size[1] // 2, size[1], 2 * size[1]))
        return half >= _SEAM or (double >= _SEAM and same <= _NO_SEAM)

    @property
    def is_figure(self) -> bool:
        """Panels on a white page."""
        are_white = [means >= _WHITE for means in self._means]
        has_margins = all(lines[0] and lines[-1] for lines in are_white)
        return has_margins and any(np.count_nonzero(np.diff(lines)) >= 4 for lines in are_white)

    def _share_by_place(self, axis: int, size: TileSize) -> float:
        """Of the variance between the lines, that which their place in a tile explains."""
        means, pitch = self._means[axis], max(1, size[axis])
        by_place = means[: len(means) // pitch * pitch].reshape(-1, pitch).mean(0)
        return float(by_place.var() / max(means.var(), 1))

    def _seam(self, axis: int, pitch: int) -> float:
        """At its odd multiples. Upsampling and JPEG leave lines 2, 4 or 8 pixels apart."""
        steps = self._steps[axis]
        offsets = [sign * offset for offset in (2, 4, 8) for sign in (-1, 1) if offset < pitch]
        if not offsets or len(steps) <= pitch + max(offsets):
            return 1.0
        lines = np.arange(pitch, len(steps) - max(offsets), 2 * pitch)
        around = max(steps[lines + offset].mean() for offset in offsets)
        return float(steps[lines].mean() / max(around, 1))


def given_layout(profiles: Sequence[Profile], size: TileSize) -> Layout:
    """For tiles of a size that the user has named. Only evidence against it refuses it."""
    layout = _shown_layout(profiles, size)
    if layout:
        return layout
    unpadded, shape = Layout(size, 0, 0), profiles[0].shape
    if unpadded.count(shape) and not _most(profile.has_other_seams_than(size) for profile in profiles):
        return unpadded
    cause = "show seams in other places" if unpadded.count(shape) else "cannot be cut that way, with or without padding"
    other = _by_gutters(profiles, _square_sizes(shape))
    advice = f"Its gutters show tiles of {other.size[0]}" if other else "If it is a grid, give the side of its tiles"
    raise UnreadableImage(f"its {shape[1]} × {shape[0]} pixels {cause}. {advice}, with --tile")


def found_layout(profiles: Sequence[Profile], usual: TileSize | None) -> Layout | None:
    """Only on evidence: of tiles of the `usual` size, or of gutters between square ones. None for whole images."""
    shape = profiles[0].shape
    if shape == usual:
        return None
    layout = (usual and _shown_layout(profiles, usual)) or _by_gutters(profiles, _square_sizes(shape))
    if layout:
        return layout
    if _most(profile.is_figure for profile in profiles):
        raise UnreadableImage(
            "it is a plotted figure with margins, whose panels have been rescaled. Save the samples themselves, "
            "as files or with torchvision's save_image"
        )
    for side in (shape[1] // across for across in range(_MOST_ACROSS, 1, -1)):
        size = side, side
        if side >= _SMALLEST_TILE and Layout(size, 0, 0).count(shape) and _most(p.has_seams_at(size) for p in profiles):
            raise UnreadableImage(f"its seams suggest a grid with tiles of {side}. If it is one, pass --tile {side}")
    return None


def is_padded_grid(picture: np.ndarray, size: TileSize) -> bool:
    return _by_gutters([Profile(picture)], [size]) is not None


def _shown_layout(profiles: Sequence[Profile], size: TileSize) -> Layout | None:
    padded = _by_gutters(profiles, [size], fewest_tiles=1)
    unpadded = Layout(size, 0, 0)
    if padded or not unpadded.count(profiles[0].shape):
        return padded
    if unpadded.count(profiles[0].shape) >= _MANY_TILES and all(profile.is_unjoined_at(size) for profile in profiles):
        return None if _most(profile.has_other_seams_than(size) for profile in profiles) else unpadded
    agreeing = [profile for profile in profiles if not profile.has_other_seams_than(size)]
    shown = sum(profile.has_seams_at(size) or profile.repeats_at(size) for profile in agreeing)
    return unpadded if 4 * shown >= len(profiles) and shown >= len(profiles) - len(agreeing) else None


def _by_gutters(
    profiles: Sequence[Profile], sizes: Sequence[TileSize], fewest_tiles: int = _FEWEST_TILES
) -> Layout | None:
    """The first of the sizes that they show. A blank picture has no vote."""
    shape = profiles[0].shape
    voters = [profile for profile in profiles if profile.spread]
    layouts = (
        Layout(size, padding, margin)
        for size in sizes
        for padding in range(1, MOST_PADDING + 1)
        for margin in (padding, 0)
    )
    for layout in layouts:
        has_gutters = layout.size != shape and layout.count(shape) >= fewest_tiles
        if has_gutters and _most(profile.is_flat_between(layout) for profile in voters):
            return layout
    return None


def _square_sizes(shape: TileSize) -> list[TileSize]:
    """The smallest come first, since every other gutter of a grid makes a grid too."""
    return [(side, side) for side in range(_SMALLEST_TILE, min(shape) + 1)]


def _most(votes: Iterator[bool]) -> bool:
    return sum(1 if vote else -1 for vote in votes) > 0
