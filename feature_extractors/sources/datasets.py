"""Images from Python objects: Datasets, lists, DataLoaders and other iterables."""

import io
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset

from feature_extractors.errors import InputError
from feature_extractors.feature_set import to_numpy
from feature_extractors.images.decode import UnreadableImage, from_pillow
from feature_extractors.images.pixel_values import ValueRange, settle_value_range, to_picture
from feature_extractors.runtime.torch_state import own_random_state
from feature_extractors.sources.base import ArraySource, payload_picture
from feature_extractors.sources.folder import read_file

_IMAGE_KEYS = ("image", "images", "img", "pixel_values")
_SPOOL_IN_MEMORY = 2**24


class Indexed(ArraySource):
    """A map-style Dataset or a list, read in place."""

    def __init__(self, items: Any, title: str, value_range: ValueRange | None) -> None:
        self._items = items
        eight_bit = first_item(items, title).dtype == np.uint8 and not isinstance(items, list | tuple)
        super().__init__(title, len(items), value_range, eight_bit=eight_bit)

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        with own_random_state():  # a Dataset's transforms may draw from the global generators
            for row in rows:
                yield item_array(self._items[row], f"{self.title}, item {row}")


class Spooled(ArraySource):
    """A stream, copied once to a temporary file.

    It may be shuffled or not repeatable, yet its range must be known before the first image is embedded,
    and the report wants some of its images afterwards.
    """

    def __init__(self, images: Iterable[np.ndarray], title: str, value_range: ValueRange | None) -> None:
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self._offsets = [0]
        rounded = False
        for image in images:
            # With the range known, 8 bits a value are enough.
            if value_range and settle_value_range([image], value_range, title, first_row=len(self._offsets) - 1):
                image, rounded = to_picture(image, value_range, title), True
            np.save(self._spool, image, allow_pickle=False)
            self._offsets.append(self._spool.tell())
        super().__init__(title, len(self._offsets) - 1, value_range, eight_bit=False)
        if rounded:
            self.value_range = value_range

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        for row in rows:
            self._spool.seek(self._offsets[row])
            yield np.load(io.BytesIO(self._spool.read(self._offsets[row + 1] - self._offsets[row])))


def stream_rows(stream: Iterable[Any], title: str) -> Iterator[np.ndarray]:
    """One array for each image or feature vector, whether the stream yields them singly or in batches."""
    batched = isinstance(stream, DataLoader) and stream.batch_sampler is not None
    # Starting a DataLoader draws from the global generator. A plain iterator's draws are its author's own.
    with own_random_state() if isinstance(stream, DataLoader | Dataset) else nullcontext():
        for item in stream:
            array = item_array(item, title)
            if batched or array.ndim == 4:
                yield from array
            else:
                yield array


def first_item(items: Any, title: str) -> np.ndarray:
    with own_random_state():
        return item_array(items[0], title)


def item_array(item: Any, title: str) -> np.ndarray:
    """The image in `image`, `(image, label)` or `{"image": image}`."""
    if isinstance(item, Mapping):
        key = next((key for key in _IMAGE_KEYS if key in item), None)
        if key is None:
            raise InputError(f"{title}: items have the keys {list(item)}; expected one of {list(_IMAGE_KEYS)}.")
        item = item[key]
    elif isinstance(item, tuple | list) and item:
        item = item[0]
    try:
        if isinstance(item, str | os.PathLike):
            title = os.fspath(item)
            return payload_picture(read_file(title))
        if isinstance(item, Image.Image):
            return from_pillow(item)
    except (UnreadableImage, OSError) as error:
        raise InputError(f"Cannot read {title}: {error}.") from error
    if isinstance(item, np.ndarray | torch.Tensor):
        return to_numpy(item)
    raise InputError(f"{title}: got {type(item).__name__} where an array, a tensor or a Pillow image should be.")
