"""What every source of images offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.errors import Caveat, InputError, UnreadableImage
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.decode import SUFFIXES, decode
from feature_extractors.images.pixel_values import (
    GLANCE,
    GivenRange,
    ValueRange,
    has_channels_first,
    has_transparency,
    settle_value_range,
    to_picture,
)
from feature_extractors.sources.fields import (
    CLASSES,
    Field,
    FieldKind,
    classes_in,
)

MAX_IMAGES = 20_000_000  # in a set. Their names alone take over a gigabyte.
MAX_FILE_BYTES = 2**29  # 512 MiB, for an image file or an archive member

# Where operating systems and file servers keep thumbnails, deleted files and snapshots.
_SYSTEM_FOLDERS = {"__MACOSX", "@eaDir", "@__thumb", "#recycle", "@Recycle", "$RECYCLE.BIN", "#snapshot"}

# A file's bytes, a picture, or the reason why there is neither.
Payload = bytes | np.ndarray | UnreadableImage


class ImageSource(ABC):
    """Images in a fixed order, read on demand."""

    title: str  # what messages call the source
    names: Sequence[str]  # one for each row
    path: Path | None = None
    value_range: ValueRange | None = None  # how its numbers became 8 bits, if they were not
    range_inferred = False
    classes: Sequence[str] | None = None  # each row's, if it knows better than the folders in `names`
    keeps_order = False  # its rows are in an order that the user gave
    reads_anywhere = False  # any rows are read quickly and in their order, by any process
    warnings: Sequence[str] = ()

    @abstractmethod
    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        """Yield each of the ascending `rows` once, in the order that is fastest to read."""

    def __len__(self) -> int:
        return len(self.names)

    def locate(self, row: int) -> str:
        return f"{self.title}/{self.names[row]}"

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        """What the source says of each of the ascending `rows`, if it says anything."""
        return None

    def known_classes(self) -> Sequence[str] | None:
        """Its own, or those in a field that has one for every image."""
        with suppress(InputError):  # nobody has asked for them, so a table that cannot be read is no error
            if not self.classes and self.field(CLASSES, self.first_rows(1)):
                return classes_in(self.field(CLASSES, range(len(self)))) or self.classes
        return self.classes

    def pictures(self, rows: Sequence[int]) -> dict[int, np.ndarray]:
        """Those of the rows that can be read."""
        return dict(self.readable_pictures(sorted(set(rows))))

    def readable_pictures(self, rows: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        for row, payload in self.read(rows):
            with suppress(UnreadableImage):
                yield row, payload_picture(payload)

    def first_pictures(self, count: int) -> list[np.ndarray]:
        return list(self.pictures(self.first_rows(count)).values())

    def first_rows(self, count: int) -> Sequence[int]:
        """Those that are quickest to read, in ascending order."""
        return range(min(count, len(self)))


Opened = ImageSource | FeatureSet  # images still to be embedded, or features as they are


def amended(opened: Opened, doubts: Sequence[str] = (), **changes: Any) -> Opened:
    """With further doubts about how it was read, and with new values for some of its attributes."""
    if isinstance(opened, FeatureSet):
        return replace(opened, doubts=[*opened.doubts, *doubts], **changes)
    vars(opened).update(changes, warnings=[*opened.warnings, *doubts])
    return opened


class ArraySource(ImageSource):
    """Images that arrive as numbers, whose range has to be settled for the source as a whole."""

    def __init__(self, title: str, count: int, value_range: GivenRange | None, *, eight_bit: bool) -> None:
        check_image_count(title, count)
        self.title = title
        self.names = row_names(count)
        self.keeps_order = True
        if not eight_bit:
            self.value_range = settle_value_range(self._checked_arrays(), value_range, title)
            self.range_inferred = value_range is None or value_range.bounds != self.value_range
        if any(has_transparency(array, self.value_range, title) for array in self.arrays(self.first_rows(GLANCE))):
            self.warnings = [opacity_warning(title)]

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


def opacity_warning(title: str) -> str:
    text = (
        f"{title}: the fourth channel was read as opacity, and the images were laid over white. If it is "
        "another band, or if these are latents, choose three channels or decode them."
    )
    return Caveat(text, "opacity", title)


def check_image_count(title: str, count: int) -> None:
    """A header can declare any number, so check it before making anything for each row."""
    if count > MAX_IMAGES:
        raise InputError(f"{title}: has {count:,} images, more than the limit of {MAX_IMAGES:,}.")


def row_names(count: int) -> list[str]:
    """Row numbers, padded so that they sort in order."""
    width = len(str(count - 1))
    return [str(row).zfill(width) for row in range(count)]


def payload_picture(payload: Payload) -> np.ndarray:
    if isinstance(payload, UnreadableImage):
        raise payload
    return decode(payload) if isinstance(payload, bytes) else payload


def is_hidden(part: str) -> bool:
    return part.startswith(".") or part in _SYSTEM_FOLDERS


def has_image_suffix(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES


def too_large(size: int) -> str:
    return f"it has {size:,} bytes, more than the limit of {MAX_FILE_BYTES:,}"
