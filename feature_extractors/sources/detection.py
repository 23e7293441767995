"""Telling what kind of source a user has given, and which files it is read from."""

import os
import re
import tarfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted

from feature_extractors.arrays import as_array, columns_of, is_array
from feature_extractors.errors import InputError
from feature_extractors.feature_set import FeatureSet, features_of, join_features
from feature_extractors.images.pixel_values import GivenRange, ValueRange
from feature_extractors.paths import expanded
from feature_extractors.sources.archives import Tar, Zip
from feature_extractors.sources.arrays import (
    Batch,
    array_in,
    choose_key,
    is_feature_file,
    labels_in_file,
    open_array,
    open_array_parts,
)
from feature_extractors.sources.base import ImageSource, Opened, amended, has_image_suffix
from feature_extractors.sources.datasets import content, open_iterable
from feature_extractors.sources.fields import TABLES
from feature_extractors.sources.folder import (
    ARCHIVE_SUFFIXES,
    ARRAY_SUFFIXES,
    PART_SUFFIXES,
    Files,
    is_part,
    is_sidecar,
    list_folder,
    no_images,
    passed_over,
    suffix_of,
)
from feature_extractors.sources.parquet import has_samples, open_parquet
from feature_extractors.sources.patterns import expand, is_pattern, split_at_archive
from feature_extractors.sources.views import Parts, with_range
from feature_extractors.storage.array_files import idx_array
from feature_extractors.storage.feature_files import load_features, moment_names
from feature_extractors.storage.user_files import naming_damage


def open_source(source: Any, title: str, value_range: GivenRange | None = None) -> Opened:
    """`title` names a source that is not a path."""
    opened = source if isinstance(source, Opened) else _open(source, title, value_range)
    return with_range(opened, value_range) if isinstance(opened, ImageSource) else opened


def _open(source: Any, title: str, value_range: GivenRange | None) -> Opened:
    if isinstance(source, str | os.PathLike):
        return _open_path(_as_path(source, title), value_range)
    if isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        paths = (_as_path(item, title) for item in source)
        listed = [match for path in paths for match in (expand(path) if is_pattern(path) else [path])]
        return amended(_open_several(title, listed, value_range, any_suffix=True), keeps_order=True)
    if columns_of(source) is not None:
        return features_of(source, title)
    if isinstance(source, Mapping) and moment_names(source):
        return _open(source[choose_key(list(source), title)], title, value_range)
    if _is_pipeline_output(source):
        return _open(content(source, title, is_batch=True), title, value_range)
    # A large array that is not in memory, such as h5py's, is read a row at a time.
    lazy = (
        len(getattr(source, "shape", ())) > 2 and hasattr(source, "__getitem__") and not hasattr(source, "__dlpack__")
    )
    if is_array(source) and not lazy:
        return open_array(as_array(source), title, value_range)
    if isinstance(source, Mapping) and all(hasattr(split, "column_names") for split in source.values()) and source:
        raise InputError(f"{title}: has the splits {', '.join(source)}. Pick one, as in data[{list(source)[-1]!r}].")
    if isinstance(source, Mapping) or not (isinstance(source, Iterable) or hasattr(source, "__getitem__")):
        raise InputError(
            f"{title}: cannot take images from {type(source).__name__}. "
            "Give a path, an array or tensor, a Dataset or a DataLoader."
        )
    return open_iterable(source, title, value_range)


def _is_pipeline_output(source: Any) -> bool:
    if isinstance(source, Mapping):
        return "images" in source
    return hasattr(source, "images") and (
        isinstance(source, tuple) or not (isinstance(source, Iterable) or hasattr(source, "__getitem__"))
    )


def _as_path(source: str | os.PathLike[str], title: str) -> Path:
    if not os.fspath(source):
        raise InputError(f"{title}: the path is empty.")
    return expanded(source)


def _open_path(path: Path, value_range: GivenRange | None) -> Opened:
    file, inside = split_at_archive(path)
    with naming_damage(path):
        if path.is_dir():
            names, repeats = list_folder(path)
            opened = amended(_open_listing(str(path), path, names, value_range), repeats)
        elif file.is_file() and "{" not in inside:
            opened = _open_file(file, inside, value_range)
        elif is_pattern(path):
            matches = expand(path)
            parts_in_order = matches if has_image_suffix(matches[0].name) else natsorted(matches, key=str)
            opened = _open_several(str(path), parts_in_order, value_range)
        else:
            raise InputError(f"{path}: no such file or folder.")
    if isinstance(opened, ImageSource) and not isinstance(opened, Files):
        opened.path = path.resolve()
    return opened


def _open_several(
    title: str, paths: Sequence[Path], value_range: GivenRange | None, *, any_suffix: bool = False
) -> Opened:
    """With `any_suffix`, a file that is neither a part nor a caption is taken for an image."""
    absolute = [os.path.abspath(path) for path in paths]  # noqa: PTH100
    root = Path(os.path.commonpath([str(Path(path).parent) for path in absolute]))
    names = [Path(path).relative_to(root).as_posix() for path in absolute]
    plain_files = (has_image_suffix(name) or is_part(name) or (root / name).is_file() for name in names)
    if split_at_archive(root / names[0])[1] or not all(plain_files) or _is_idx(root / names[0]):
        return _open_parts(title, root, names, value_range)
    images = [name for name in names if not is_sidecar(name)] if any_suffix else []
    if images and not any(map(is_part, names)):
        return Files(title, root, images, [name for name in names if is_sidecar(name)])
    return _open_listing(title, root, names, value_range, listed=True)


def _is_idx(path: Path) -> bool:
    return not has_image_suffix(path.name) and not is_part(path.name) and idx_array(path) is not None


def files_with_samples(root: Path, names: Sequence[str]) -> list[str]:
    """Its image files, or else the first kind of part that it has."""
    images = [name for name in names if has_image_suffix(name)]
    if images:
        return images
    has_arrays = any(suffix_of(name) in ARRAY_SUFFIXES for name in names)
    for suffixes in PART_SUFFIXES:
        # The datasets library leaves the results of its own `map` calls beside a saved set.
        parts = [n for n in names if suffix_of(n) in suffixes and not re.search(r"(^|/)cache-\w+\.arrow$", n)]
        if parts and (not has_arrays or suffix_of(parts[0]) != ".parquet" or has_samples(root / parts[0])):
            return parts
    return []


def _open_listing(
    title: str, root: Path, names: Sequence[str], value_range: GivenRange | None, *, listed: bool = False
) -> Opened:
    files = files_with_samples(root, names)
    if not files:
        raise no_images(title, names)
    if has_image_suffix(files[0]):
        return Files(title, root, files, [name for name in names if not has_image_suffix(name)])
    opened = _open_parts(title, root, files if listed else natsorted(files), value_range)
    suffixes = next(kind for kind in PART_SUFFIXES if suffix_of(files[0]) in kind)
    others = [name for name in names if suffix_of(name) not in suffixes]
    return amended(opened, passed_over(title, files, others, Files(title, root, []).beside))


def _open_parts(title: str, root: Path, names: Sequence[str], value_range: GivenRange | None) -> Opened:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{title}: the part {repeated[0]} is listed more than once.")
    paths = {name: root / name for name in names}
    if all(suffix_of(name) in ARRAY_SUFFIXES for name in names) and not is_feature_file(root / names[0]):
        return open_array_parts(title, paths, value_range)
    parts = {name: _open_path(path, value_range) for name, path in paths.items()}
    images = {name: part for name, part in parts.items() if isinstance(part, ImageSource)}
    features = {name: part for name, part in parts.items() if isinstance(part, FeatureSet)}
    if images and features:
        raise InputError(f"{title}: {next(iter(images))} holds images, but {next(iter(features))} holds features.")
    if features:
        return join_features(title, features)
    return Parts(title, images, [name for name, path in paths.items() if path.is_dir()])


def _open_file(path: Path, inside: str, value_range: GivenRange | None) -> Opened:
    suffix = suffix_of(path.name)
    if is_feature_file(path):
        return load_features(path, _pictures_by_name)
    if suffix in ARRAY_SUFFIXES:
        opened = open_array(array_in(path), str(path), value_range)
        return amended(opened, classes=labels_in_file(path, len(opened)))
    if suffix in (".parquet", ".arrow"):
        return open_parquet(path)
    if suffix == ".zip":
        return Zip(path, inside)
    if suffix in ARCHIVE_SUFFIXES or Path(path.stem).suffix.lower() == ".tar":
        return Tar(path, inside)
    if suffix in (".pkl", ".pickle"):
        raise InputError(
            f"{path}: is a pickle, which is never loaded, because loading one can run any code. If you trust it, "
            "load it yourself, and save its mu and sigma, or its features, with numpy.savez."
        )
    if has_image_suffix(path.name):
        raise InputError(
            f"{path} is a single image. Give the folder that holds the whole set, or a pattern in quotes. "
            "If it is a grid of samples, give the side of its tiles with --tile."
        )
    stored = idx_array(path)
    if stored is not None:
        if len(stored.shape) < 3:
            raise InputError(f"{path}: this IDX file has the shape {stored.shape}: labels, perhaps, but not images.")
        return Batch(stored, str(path), value_range)
    if zipfile.is_zipfile(path):
        return Zip(path)
    if tarfile.is_tarfile(path):
        return Tar(path)
    raise InputError(
        f"{path}: unknown kind of file. Give a folder, a zip or tar archive, an IDX file, "
        "or a .npy, .npz, .parquet, .safetensors or .pt file."
    )


def _pictures_by_name(path: Path, value_range: ValueRange | None, names: Sequence[str]) -> dict[str, np.ndarray]:
    images = open_source(path, str(path), value_range and GivenRange(value_range, "own"))
    if not isinstance(images, ImageSource):
        raise InputError(f"{path} holds no images.")
    row_of_name = {name: row for row, name in enumerate(images.names)}
    pictures = images.pictures([row_of_name[name] for name in names if name in row_of_name])
    return {images.names[row]: picture for row, picture in pictures.items()}


def is_read_from(source: Path, file: Path) -> bool:
    """Under any of its names. The `file` must exist."""
    outer, _ = split_at_archive(expanded(source))
    if is_pattern(outer):
        return any(is_read_from(match, file) for match in expand(outer))
    if not outer.is_dir():
        return outer.exists() and outer.samefile(file)
    if not (has_image_suffix(file.name) or is_part(file.name) or file.name in TABLES):
        return False  # to list a large folder takes a while
    names, _ = list_folder(outer)
    tables = [name for name in names if name.rpartition("/")[2] in TABLES]
    paths = (outer / name for name in [*files_with_samples(outer, names), *tables])
    return any(path.exists() and path.samefile(file) for path in paths)
