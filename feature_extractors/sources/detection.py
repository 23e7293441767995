"""Telling what kind of source a user has given."""

import os
import tarfile
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from feature_extractors.errors import InputError
from feature_extractors.feature_set import FeatureSet, check_features
from feature_extractors.images.pixel_values import ValueRange
from feature_extractors.sources.archives import Tar, Zip
from feature_extractors.sources.base import ImageSource, has_image_suffix
from feature_extractors.sources.batches import Batch
from feature_extractors.sources.datasets import Indexed, Spooled, first_item, stream_rows
from feature_extractors.sources.folder import Folder
from feature_extractors.storage.array_files import StoredArray, idx_array, npy_array, npz_members
from feature_extractors.storage.damage import naming_damage
from feature_extractors.storage.feature_files import load_features
from feature_extractors.storage.tensor_files import load_tensor_file

# Ours, clean-fid's, dgm-eval's, then what diffusion code and others call a batch of images.
ARRAY_KEYS = ("features", "feats", "reps", "arr_0", "images", "samples")
_TAR_SUFFIXES = (".tar", ".tgz", ".tbz2", ".txz")


def open_source(source: Any, title: str, value_range: ValueRange | None = None) -> ImageSource | FeatureSet:
    """Images still to be embedded, or features as they are. `title` names a source that is not a path."""
    if isinstance(source, ImageSource | FeatureSet):
        return source
    if isinstance(source, str | os.PathLike):
        if not os.fspath(source):
            raise InputError(f"{title}: the path is empty.")
        return _open_path(Path(source).expanduser(), value_range)
    if isinstance(source, np.ndarray | torch.Tensor):
        return _open_array(source, title, value_range)
    if isinstance(source, Mapping) or not (isinstance(source, Iterable) or hasattr(source, "__getitem__")):
        raise InputError(
            f"{title}: cannot take images from {type(source).__name__}. "
            "Give a path, an array or tensor, a Dataset or a DataLoader."
        )
    if _is_indexed(source) and len(source) > 0 and first_item(source, title).ndim in (2, 3):
        return Indexed(source, title, value_range)
    items = (source[row] for row in range(len(source))) if _is_indexed(source) else source
    rows = stream_rows(items, title)
    first = next(rows, None)
    if first is None:
        raise InputError(f"{title}: yields no images.")
    if first.ndim > 1:
        return Spooled(chain([first], rows), title, value_range)
    vectors = [first, *rows]
    if len({vector.shape for vector in vectors}) > 1:
        raise InputError(f"{title}: its feature vectors differ in length.")
    return _open_array(np.stack(vectors), title, value_range)


def _is_indexed(source: Any) -> bool:
    streamed = isinstance(source, DataLoader | IterableDataset)
    return not streamed and hasattr(source, "__getitem__") and hasattr(source, "__len__")


def _open_path(path: Path, value_range: ValueRange | None) -> ImageSource | FeatureSet:
    with naming_damage(path):
        if path.is_dir():
            return Folder(path)
        if not path.is_file():
            raise InputError(f"{path}: no such file or folder.")
        opened = _open_file(path, value_range)
    if isinstance(opened, ImageSource):
        opened.path = path.resolve()
    return opened


def _open_file(path: Path, value_range: ValueRange | None) -> ImageSource | FeatureSet:
    suffix, title = path.suffix.lower(), str(path)
    if suffix == ".npy":
        return _open_array(npy_array(path), title, value_range)
    if suffix == ".npz":
        members = npz_members(path)
        if {"format", "features"} <= set(members):
            return load_features(path, _pictures_by_name)
        return _open_array(npy_array(path, _choose_key(members, path)), title, value_range)
    if suffix in (".pt", ".pth", ".safetensors"):
        stored = load_tensor_file(path)
        if isinstance(stored, Mapping):
            stored = stored[_choose_key(list(stored), path)]
        if not isinstance(stored, torch.Tensor):
            raise InputError(f"{path}: holds a {type(stored).__name__}; expected a tensor or a dict of tensors.")
        return _open_array(stored, title, value_range)
    if suffix == ".zip":
        return Zip(path)
    if suffix in _TAR_SUFFIXES or Path(path.stem).suffix.lower() == ".tar":
        return Tar(path)
    if has_image_suffix(path.name):
        raise InputError(f"{path} is a single image. Give the folder that holds the whole set.")
    if (stored := idx_array(path)) is not None:
        if len(stored.shape) < 3:
            raise InputError(f"{path}: this IDX file has the shape {stored.shape}: labels, perhaps, but not images.")
        return Batch(stored, title, value_range)
    if zipfile.is_zipfile(path):
        return Zip(path)
    if tarfile.is_tarfile(path):
        return Tar(path)
    raise InputError(
        f"{path}: unknown kind of file. Give a folder, a zip or tar archive, an IDX file, "
        "or a .npy, .npz, .safetensors or .pt file."
    )


def _pictures_by_name(path: Path, value_range: ValueRange | None, names: Sequence[str]) -> dict[str, np.ndarray]:
    images = _open_path(path, value_range)
    if not isinstance(images, ImageSource):
        raise InputError(f"{path} holds no images.")
    row_of_name = {name: row for row, name in enumerate(images.names)}
    found = images.pictures([row_of_name[name] for name in names if name in row_of_name])
    return {images.names[row]: picture for row, picture in found.items()}


def _choose_key(keys: Sequence[str], path: Path) -> str:
    known = next((key for key in ARRAY_KEYS if key in keys), None)
    if known is not None:
        return known
    if {"mu", "sigma"} <= set(keys):
        raise InputError(
            f"{path} holds only a mean and a covariance (mu and sigma). A test needs the individual samples, "
            "because their spread is what tells a real difference from noise. Give the images, or features "
            "from `relfit embed`. For the bare FID, `relfit score` and `relfit fid` do accept this file."
        )
    if len(keys) != 1:
        raise InputError(f"{path}: holds {list(keys)[:8]}; expected a single array, or one of {list(ARRAY_KEYS)}.")
    return keys[0]


def _open_array(
    array: np.ndarray | torch.Tensor | StoredArray, title: str, value_range: ValueRange | None
) -> ImageSource | FeatureSet:
    if len(array.shape) > 2:
        return Batch(array, title, value_range)
    features = array.load() if isinstance(array, StoredArray) else array
    if isinstance(features, torch.Tensor):
        features = features.detach()
    check_features(features, title)
    return FeatureSet(features)
