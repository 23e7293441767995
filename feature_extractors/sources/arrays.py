"""Sets in arrays: in memory, or in one or many `.npy`, `.npz`, `.pt`, `.safetensors` or IDX files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError
from feature_extractors.images.pixel_values import GivenRange, has_channels_first
from feature_extractors.sources.base import ArraySource, check_image_count
from feature_extractors.sources.fields import CLASSES, Field, as_values
from feature_extractors.storage.array_files import StoredArray, npy_array, npz_members
from feature_extractors.storage.feature_files import moment_names
from feature_extractors.storage.tensor_files import load_tensor_file

_BLOCK_BYTES = 2**24

# Ours, clean-fid's, dgm-eval's, then what diffusion code and others call a batch of images.
ARRAY_KEYS = ("features", "feats", "reps", "arr_0", "images", "samples")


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


def is_feature_file(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and {"format", "features"} <= set(npz_members(path))


def array_in(path: Path) -> StoredArray | Tensor:
    """Nothing but its header is read yet, if the format allows."""
    if path.suffix.lower() == ".npy":
        return npy_array(path)
    if path.suffix.lower() == ".npz":
        return npy_array(path, choose_key(npz_members(path), path))
    stored = load_tensor_file(path)
    if isinstance(stored, Mapping):
        stored = stored[choose_key(list(stored), path)]
    if not isinstance(stored, Tensor):
        raise InputError(f"{path}: holds a {type(stored).__name__}; expected a tensor or a dict of tensors.")
    return stored


def whole(array: StoredArray | Tensor) -> np.ndarray:
    return array.load() if isinstance(array, StoredArray) else to_numpy(array)


def choose_key(keys: Sequence[str], path: Path | str) -> str:
    known = next((key for key in ARRAY_KEYS if key in keys), None)
    if known is not None:
        return known
    if moment_names(keys):
        raise InputError(
            f"{path} holds only a mean and a covariance (mu and sigma). This needs the individual samples, "
            "because their spread is what tells a real difference from noise. Give the images, or features "
            "from `relfit embed`. `score` and `fid` do accept moments, and so does `compare` as its reference."
        )
    if len(keys) != 1:
        raise InputError(f"{path}: holds {list(keys)[:8]}; expected a single array, or one of {list(ARRAY_KEYS)}.")
    return keys[0]


def labels_in_file(path: Path, count: int) -> list[str] | None:
    """Those beside a batch of samples, as diffusion code saves them."""
    members = npz_members(path) if path.suffix.lower() == ".npz" else []
    if (key := "arr_1" if "arr_1" in members else CLASSES.among(members)) is not None:
        with suppress(InputError):  # pickled ones
            if (stored := npy_array(path, key)).shape == (count,):
                return Field(key, list(map(as_values, stored.load().tolist()))).as_classes()
    return None
