"""The frames of an animation, each of which is the grid of one checkpoint."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from feature_extractors.errors import InputError
from feature_extractors.images.decode import from_bytes_array
from feature_extractors.sources.base import ImageSource, Payload

_MOST_PIXELS = 10**9  # of all the frames, which are held in memory since each may build on the one before


class Frame(ImageSource):
    def __init__(self, path: Path, number: int, picture: np.ndarray) -> None:
        self.title, self.names, self.path = str(path), [f"frame {number}"], path
        self._picture = picture

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        return ((row, from_bytes_array(self._picture)) for row in rows)


def frames_of(path: Path) -> list[Frame]:
    with Image.open(path) as animation:
        count = getattr(animation, "n_frames", 1)
        if count < 2:
            raise InputError(f"{path}: is a single image. Give the folder of a run, or an animation of its grids.")
        if count * animation.width * animation.height > _MOST_PIXELS:
            raise InputError(f"{path}: its {count:,} frames have more than the limit of {_MOST_PIXELS:,} pixels.")
        frames = ImageSequence.Iterator(animation)
        return [Frame(path, number, np.asarray(frame.convert("RGB"))) for number, frame in enumerate(frames, 1)]
