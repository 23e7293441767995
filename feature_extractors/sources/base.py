"""What every source of images offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from feature_extractors.errors import InputError
from feature_extractors.images.decode import SUFFIXES, UnreadableImage, decode
from feature_extractors.images.pixel_values import ValueRange, has_channels_first, settle_value_range, to_picture

MAX_FILE_BYTES = 2**29  # 512 MiB, for an image file or an archive member

# A file's bytes, a picture, or the reason why there is neither.
Payload = bytes | np.ndarray | UnreadableImage


class ImageSource(ABC):
    """Images in a fixed order, read on demand."""

    title: str  # what messages call the source
    names: Sequence[str]  # one for each row
    path: Path | None = None
    value_range: ValueRange | None = None  # how its numbers became 8 bits, if they were not

    @abstractmethod
    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        """Yield each of the ascending `rows` once, in the order that is fastest to read."""

    def __len__(self) -> int:
        return len(self.names)

    def locate(self, row: int) -> str:
        return f"{self.title}/{self.names[row]}"

    def pictures(self, rows: Sequence[int]) -> dict[int, np.ndarray]:
        """Those of the rows that can be read."""
        found = {}
        for row, payload in self.read(sorted(set(rows))):
            try:
                found[row] = payload_picture(payload)
            except UnreadableImage:
                continue
        return found

    def first_pictures(self, count: int) -> list[np.ndarray]:
        return list(self.pictures(range(min(count, len(self)))).values())


class ArraySource(ImageSource):
    """Images that arrive as numbers, whose range has to be settled for the source as a whole."""

    def __init__(self, title: str, count: int, value_range: ValueRange | None, *, eight_bit: bool) -> None:
        self.title = title
        self.names = row_names(count)
        if not eight_bit:
            self.value_range = settle_value_range(self._checked_arrays(), value_range, title)

    @abstractmethod
    def arrays(self, rows: Sequence[int]) -> Iterable[np.ndarray]:
        """The ascending `rows` as they are stored, in that order."""

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for row, array in zip(rows, self.arrays(rows), strict=True):
            yield row, to_picture(array, self.value_range, self.title)

    def _checked_arrays(self) -> Iterator[np.ndarray]:
        for array in self.arrays(range(len(self))):
            has_channels_first(array.shape, self.title)
            yield array


def row_names(count: int) -> list[str]:
    """Row numbers, padded so that they sort in order."""
    width = len(str(count - 1))
    return [str(row).zfill(width) for row in range(count)]


def payload_picture(payload: Payload) -> np.ndarray:
    if isinstance(payload, UnreadableImage):
        raise payload
    return decode(payload) if isinstance(payload, bytes) else payload


def is_hidden(part: str) -> bool:
    return part.startswith(".") or part == "__MACOSX"


def has_image_suffix(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES


def too_large(size: int) -> str:
    return f"it has {size:,} bytes, more than the limit of {MAX_FILE_BYTES:,}"


def no_images(title: str) -> InputError:
    suffixes = " ".join(sorted(SUFFIXES))
    return InputError(f"{title}: no images found. Looked in all sub-folders, except hidden ones, for {suffixes}")
