"""Sets in arrays: in memory, or in one or many `.npy`, `.npz`, `.pt`, `.safetensors` or IDX files."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
from torch import Tensor

from feature_extractors.arrays import Array, is_vector, to_numpy, without_spare_axes
from feature_extractors.errors import InputError
from feature_extractors.feature_set import (
    FeatureSet,
    check_same_width,
    features_of,
    join_features,
    joined_classes,
    rows_by_part,
)
from feature_extractors.images.pixel_values import GivenRange, has_channels_first, is_grey_image
from feature_extractors.sources.base import ArraySource, Opened, amended, check_image_count, row_names
from feature_extractors.sources.fields import CLASSES, Field, as_values, classes_in
from feature_extractors.storage.array_files import StoredArray, load_tensor_file, npy_array, npz_members
from feature_extractors.storage.feature_files import moment_names

_BLOCK_BYTES = 2**24
_DECIDING_PARTS = 8

# Ours, clean-fid's, dgm-eval's, then what diffusion code and others call a batch of images.
ARRAY_KEYS = ("features", "feats", "reps", "arr_0", "images", "samples")


def open_array(array: Array | StoredArray, title: str, value_range: GivenRange | None) -> Opened:
    if len(array.shape) > 2 and not is_vector(array.shape[1:]):
        return Batch(array, title, value_range)
    return features_of(without_spare_axes(array.load() if isinstance(array, StoredArray) else array), title)


class Batch(ArraySource):
    """Images of one shape."""

    def __init__(self, images: Array | StoredArray, title: str, value_range: GivenRange | None) -> None:
        has_channels_first(tuple(images.shape[1:]), title)
        if images.shape[0] == 0:
            raise InputError(f"{title}: the batch holds no images.")
        check_image_count(title, images.shape[0])
        if isinstance(images, StoredArray):
            images.check_is_whole()
        self._images = images
        super().__init__(title, images.shape[0], value_range, eight_bit=_is_eight_bit(images))

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        return _rows_of(self._images, rows)


class ArrayParts(ArraySource):
    """Array files that each hold a batch of images or, without `sizes`, one image. They share one range of values."""

    def __init__(
        self,
        title: str,
        paths: Mapping[str, Path],
        sizes: Sequence[int] | None,
        value_range: GivenRange | None,
        *,
        eight_bit: bool,
    ) -> None:
        self._paths, self._sizes = list(paths.values()), sizes
        super().__init__(title, sum(sizes) if sizes else len(paths), value_range, eight_bit=eight_bit)
        if sizes:
            self.names = [f"{name}/{row}" for name, size in zip(paths, sizes, strict=True) for row in row_names(size)]
            self.classes = joined_classes(list(map(labels_in_file, self._paths, sizes))) or []
        else:
            self.names, self.keeps_order = list(paths), False

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        if self._sizes:
            for part, _, part_rows in rows_by_part(rows, self._sizes):
                yield from _rows_of(array_in(self._paths[part]), part_rows)
        else:
            yield from (_values_in(self._paths[row]) for row in rows)


def open_array_parts(title: str, paths: Mapping[str, Path], value_range: GivenRange | None) -> Opened:
    shapes, eight_bit = {}, True
    for name, path in paths.items():
        array = array_in(path)
        if isinstance(array, StoredArray) and len(array.shape) > 2:
            array.check_is_whole()
        shapes[name] = tuple(array.shape)
        eight_bit &= _is_eight_bit(array)
    _check_one_kind(title, shapes)
    # An embedding often keeps the axes of its batch or of its pooling.
    axes, doubts = len(next(iter(shapes.values()))), list[str]()
    if all(is_vector(shape) and (axes > 2 or shape[0] == 1) for shape in shapes.values()):
        axes = 1
    elif all(is_vector(shape[1:]) for shape in shapes.values()):
        axes = 0  # batches of them
    single = axes == 3 and all({shape[0], shape[2]} & {1, 3, 4} for shape in shapes.values())
    if axes == 2:
        matrices = [_values_in(path)[:512] for path in islice(paths.values(), _DECIDING_PARTS)]
        single, doubts = is_grey_image(matrices, title)
    if axes > 2 or single:
        sizes = None if single else [shape[0] for shape in shapes.values()]
        return amended(ArrayParts(title, paths, sizes, value_range, eight_bit=eight_bit), doubts)
    parts = {}
    for name, path in paths.items():
        values = _values_in(path)
        parts[name] = features_of(without_spare_axes(values[None] if axes == 1 else values), str(path))
    if axes != 1:
        return join_features(title, parts)
    check_same_width({f"{title}, {name}": part.features.shape[1] for name, part in parts.items()})
    return FeatureSet(np.concatenate([part.features for part in parts.values()]), list(paths))


def _check_one_kind(title: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    first = next(iter(shapes))
    for name, shape in shapes.items():
        if len(shape) != len(shapes[first]):
            raise InputError(
                f"{title}: its parts are not of one kind: {first} has the shape {shapes[first]}, and {name} "
                f"{shape}. Pick the samples with a pattern."
            )
    # Programs that embed images with their captions save both side by side.
    of_images, of_texts = (
        [name for name in shapes if re.search(rf"(?<![a-z])({word})[_-]?(emb|feat)", name.lower())]
        for word in ("img|image", "text|txt|caption")
    )
    if of_images and [shapes[name][0] for name in of_images] == [shapes[name][0] for name in of_texts]:
        raise InputError(
            f"{title}: holds embeddings of images, such as {of_images[0]}, and as many of texts, such as "
            f"{of_texts[0]}. Pick one kind, by its folder or with a pattern."
        )


def _is_eight_bit(array: Array | StoredArray) -> bool:
    return str(array.dtype).endswith("uint8")


def _rows_of(array: Array | StoredArray, rows: Sequence[int]) -> Iterator[np.ndarray]:
    if isinstance(array, StoredArray):
        yield from array.rows(rows)
        return
    block = max(1, _BLOCK_BYTES // (4 * math.prod(array.shape[1:])))
    for start in range(0, len(rows), block):
        yield from to_numpy(array[list(rows[start : start + block])])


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


def _values_in(path: Path) -> np.ndarray:
    array = array_in(path)
    return array.load() if isinstance(array, StoredArray) else to_numpy(array)


def choose_key(keys: Sequence[str], path: Path | str) -> str:
    for key in ARRAY_KEYS:
        if key in keys:
            return key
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
    key = "arr_1" if "arr_1" in members else CLASSES.among(members)
    if key:
        with suppress(InputError):  # pickled ones
            stored = npy_array(path, key)
            if stored.shape == (count,):
                return classes_in(Field(key, list(map(as_values, stored.load().tolist()))))
    return None
