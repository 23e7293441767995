"""What a Dataset, a stream or a sampling function gives at a time: one sample, or a batch, in any wrapping."""

import os
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from PIL import Image

from feature_extractors.arrays import is_array, to_numpy, without_spare_axes
from feature_extractors.errors import InputError, UnreadableImage
from feature_extractors.images.decode import pillow_values, stored_values
from feature_extractors.sources.fields import CLASSES, PROMPTS, FieldKind
from feature_extractors.sources.folder import read_file

IMAGE_KEYS = ("image", "images", "img", "pixel_values", "jpg", "jpeg", "png", "webp", "input", "sample", "features")


def content(item: Any, title: str, *, is_batch: bool | None) -> Any:
    """The sample, or the batch, inside dicts, a pipeline's output, and records such as `(image, label)`.

    A sequence of like things is a batch, unless `is_batch` is false. If that is None, a tuple of two is a record.
    """
    while not is_array(item):
        if isinstance(item, Mapping):
            item = field_of(item, title)
        elif not isinstance(item, tuple | list) or hasattr(item, "images"):
            if not hasattr(item, "images"):
                break
            item = item.images
        elif not item or all(isinstance(each, Number) for each in item):
            return np.array(item, float)
        elif is_batch is not False and is_like_things(item) and (is_batch or not is_pair(item)):
            return list(item)
        else:
            item = item[0]
    return item


def is_pair(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2


def is_like_things(items: Sequence[Any]) -> bool:
    """Whether these are the samples of a batch, rather than the fields of a record."""
    kinds = {_kind(item) for item in items}
    return len(kinds) == 1 and kinds.isdisjoint({"batch", 4})


def _kind(item: Any) -> object:
    if isinstance(item, tuple | list) and item:
        inner = {_kind(each) for each in item}
        return "vector" if inner == {"number"} else "record" if len(inner) > 1 or len(item) == 2 else "batch"
    if isinstance(item, Number) or getattr(item, "ndim", None) == 0:
        return "number"
    return item.ndim if hasattr(item, "ndim") else Image.Image if isinstance(item, Image.Image) else type(item)


def field_of(item: Mapping[Any, Any], title: str) -> Any:
    if set(item) == {"bytes", "path"}:  # an image of Hugging Face's that was not decoded
        return item["bytes"] or item["path"]
    key = next((key for key in IMAGE_KEYS if key in item), None)
    if key is None:
        raise InputError(f"{title}: items have the keys {list(item)}; expected one of {list(IMAGE_KEYS)}.")
    return item[key]


def sample_array(item: Any, title: str, *, keeps_axes: bool = False) -> np.ndarray:
    """One sample's numbers. An array is returned as it is, so it may still turn out to be a batch."""
    item = content(item, title, is_batch=False)
    try:
        if isinstance(item, str | os.PathLike):
            title = os.fspath(item)
            item = read_file(title)
        if isinstance(item, UnreadableImage):
            raise item
        if isinstance(item, bytes):
            return stored_values(item)
        if isinstance(item, Image.Image):
            return pillow_values(item)
    except (UnreadableImage, OSError) as error:
        raise InputError(f"Cannot read {title}: {error}.") from error
    if is_array(item):
        array = to_numpy(item)
        return array if keeps_axes else without_spare_axes(array[None])[0]
    raise InputError(f"{title}: got {type(item).__name__} where an array, a tensor or a Pillow image should be.")


def batch_rows(batch: Any, title: str) -> list[np.ndarray]:
    """The samples of something that is known to be a batch."""
    inner = content(batch, title, is_batch=True)
    if isinstance(inner, list):
        return [sample_array(each, title) for each in inner]
    array = without_spare_axes(sample_array(inner, title, keeps_axes=True))
    if is_array(inner) and array.ndim > 1:
        return list(array)
    return [array] if array.size else []


def labels_in(item: Any) -> list[str] | None:
    """The class in `(image, label)` or `{"label": …}`, or the classes in a batch of those."""
    if isinstance(item, Mapping):
        labels = item.get(CLASSES.among(item))
    elif isinstance(item, tuple | list) and item and isinstance(item[0], tuple | Mapping) and is_like_things(item):
        each = [labels_in(record) for record in item]
        return [found[0] for found in each if found] if all(each) else None
    else:
        labels = item[1] if isinstance(item, tuple | list) and len(item) == 2 else None
    if isinstance(labels, tuple | list):
        each = [_label(label) for label in labels]
    elif is_array(labels) and getattr(labels, "ndim", 2) == 1:
        each = [_label(label) for label in to_numpy(labels)]
    else:
        each = [_label(labels)]
    return [found[0] for found in each if found] if all(each) else None


def _label(value: Any) -> list[str] | None:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return [str(int(value))] if isinstance(value, int) else [value] if isinstance(value, str) else None


def cell_in(item: Any, kind: FieldKind) -> Any:
    """What a record has beside its image, or a batch of records beside its images."""
    if isinstance(item, Mapping):
        return item.get(kind.among(item))
    if isinstance(item, tuple | list) and item and isinstance(item[0], tuple | Mapping) and is_like_things(item):
        return [cell_in(record, kind) for record in item]
    texts = (each for each in item[1:] if _is_text(each)) if isinstance(item, tuple | list) else iter(())
    return next(texts, None) if kind == PROMPTS and not _is_text(item) else None


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, tuple | list) and bool(value) and all(map(_is_text, value)))
