"""Batches of images of one shape: arrays, tensors, and `.npy`, `.npz` and IDX files."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError
from feature_extractors.images.pixel_values import GivenRange, has_channels_first
from feature_extractors.sources.base import ArraySource, check_image_count
from feature_extractors.storage.array_files import StoredArray

_BLOCK_BYTES = 2**24


class Batch(ArraySource):
    def __init__(
        self, images: np.ndarray | torch.Tensor | StoredArray, title: str, value_range: GivenRange | None
    ) -> None:
        has_channels_first(tuple(images.shape[1:]), title)
        if images.shape[0] == 0:
            raise InputError(f"{title}: the batch holds no images.")
        check_image_count(title, images.shape[0])
        if isinstance(images, StoredArray):
            images.check_is_whole()
        self._images = images
        super().__init__(title, images.shape[0], value_range, eight_bit=str(images.dtype).endswith("uint8"))

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        if isinstance(self._images, StoredArray):
            yield from self._images.rows(rows)
            return
        block = max(1, _BLOCK_BYTES // (4 * math.prod(self._images.shape[1:])))
        for start in range(0, len(rows), block):
            yield from to_numpy(self._images[list(rows[start : start + block])])
