"""Images or features from Python objects: Datasets, lists, DataLoaders and other iterables, in any wrapping."""

import io
import os
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import nullcontext, suppress
from itertools import chain, islice
from numbers import Number
from typing import Any, cast

import numpy as np
from PIL import Image
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from feature_extractors.arrays import is_array, to_numpy, without_spare_axes
from feature_extractors.errors import Caveat, InputError, UnreadableImage
from feature_extractors.feature_set import FeatureSet, check_features
from feature_extractors.images.decode import pillow_values, stored_values
from feature_extractors.images.pixel_values import (
    GLANCE,
    GivenRange,
    has_transparency,
    is_grey_image,
    settle_value_range,
    to_picture,
)
from feature_extractors.runtime.torch_state import own_random_state
from feature_extractors.sources.base import ArraySource, Opened, amended, opacity_warning
from feature_extractors.sources.fields import CLASSES, PROMPTS, Field, FieldKind, Values, as_values
from feature_extractors.sources.folder import read_file

_SPOOL_IN_MEMORY = 2**24
_DECIDING_ITEMS = 8

IMAGE_KEYS = ("image", "images", "img", "pixel_values", "jpg", "jpeg", "png", "webp", "input", "sample", "features")


def open_iterable(source: Any, title: str, value_range: GivenRange | None) -> Opened:
    if is_indexed_images(source, title):
        return Indexed(source, title, value_range)
    warnings: list[str] = []
    labels: list[str] = []
    prompts: list[Values] = []
    rows = _stream_rows(source, title, warnings, labels, prompts)
    first = next(rows, None)
    if first is None:
        raise InputError(f"{title}: yields no images.")
    if first.ndim > 1:
        spooled = Spooled(chain([first], rows), title, value_range)
        return amended(spooled, warnings, classes=_as_classes(labels, len(spooled)), prompts=prompts)
    vectors = [first.copy(), *(row.copy() for row in rows)]  # the stream may reuse its buffer
    if len({vector.shape for vector in vectors}) > 1:
        raise InputError(f"{title}: its feature vectors differ in length.")
    features = np.stack(vectors)
    check_features(features, title)
    return FeatureSet(features, doubts=warnings, classes=_as_classes(labels, len(features)))


def is_indexed_images(source: Any, title: str) -> bool:
    return _is_indexed(source) and len(source) > 0 and _holds_single_images(source, title)


class Indexed(ArraySource):
    """A map-style Dataset or a list, read in place."""

    def __init__(self, items: Any, title: str, value_range: GivenRange | None) -> None:
        self._items = items
        self._labels: dict[int, str] = {}
        with own_random_state():
            first = _sample_array(items[0], title)
        eight_bit = first.dtype == np.uint8 and not isinstance(items, list | tuple)
        super().__init__(title, len(items), value_range, eight_bit=eight_bit)

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        with own_random_state():  # a Dataset's transforms may draw from the global generators
            for row in rows:
                item = self._items[row]
                labels = _labels(_cell_in(item, CLASSES))
                if len(labels) == 1:
                    self._labels[row] = labels[0]
                yield _sample_array(item, f"{self.title}, item {row}")

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        return field_of_items(self._items, kind, rows)

    @property
    def classes(self) -> Sequence[str] | None:  # type: ignore[override]
        """Known once every item has been read."""
        return _as_classes([label for _, label in sorted(self._labels.items())], len(self))


class Spooled(ArraySource):
    """A stream, copied once to a temporary file.

    It may be shuffled or not repeatable, yet its range must be known before the first image is embedded,
    and the report wants some of its images afterwards.
    """

    prompts: Sequence[Values] = ()  # as they went by

    def __init__(self, images: Iterable[np.ndarray], title: str, value_range: GivenRange | None) -> None:
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self._offsets = [0]
        rounded = transparent = False
        for row, image in enumerate(images):
            # Floats take the range for certain, and then 8 bits a value are enough.
            if value_range and value_range.scope != "fallback" and image.dtype.kind == "f":
                settle_value_range([image], value_range, title, first_row=row)
                transparent |= row < GLANCE and has_transparency(image, value_range.bounds, title)
                image, rounded = to_picture(image, value_range.bounds, title), True
            np.save(self._spool, image, allow_pickle=False)
            self._offsets.append(self._spool.tell())
        super().__init__(title, len(self._offsets) - 1, value_range, eight_bit=False)
        if rounded and value_range:
            self.value_range, self.range_inferred = value_range.bounds, False
            self.warnings = [opacity_warning(title)] if transparent else []

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        for row in rows:
            self._spool.seek(self._offsets[row])
            yield np.load(io.BytesIO(self._spool.read(self._offsets[row + 1] - self._offsets[row])))

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        return (
            Field("its items", [self.prompts[row] for row in rows]) if kind == PROMPTS and any(self.prompts) else None
        )


def field_of_items(items: Any, kind: FieldKind, rows: Sequence[int]) -> Field | None:
    column = kind.among(getattr(items, "column_names", ()))
    if column is not None:  # without decoding any image
        cells = list(items.with_format(None)[column])
        return Field(f"the column {column}", [as_values(cells[row]) for row in rows])
    with own_random_state():
        values = [as_values(_cell_in(items[row], kind)) for row in rows]
    return Field("its items", values) if any(values) else None


def _as_classes(labels: list[str], count: int) -> list[str] | None:
    """Captions and file names also come second in a record, but few of them repeat."""
    return labels if len(labels) == count and 2 * len(set(labels)) <= count else None


def _is_indexed(source: Any) -> bool:
    streamed = isinstance(source, DataLoader | IterableDataset)
    return not streamed and hasattr(source, "__getitem__") and hasattr(source, "__len__")


def _holds_single_images(items: Any, title: str) -> bool:
    with own_random_state():
        inner = [
            content(items[row], title, is_batch=_yields_batches(items))
            for row in range(min(len(items), _DECIDING_ITEMS))
        ]
    if isinstance(inner[0], list):
        return False
    arrays = [_sample_array(sample, title) for sample in inner]
    if isinstance(items, list | tuple) and (_is_like_pairs(items[0]) or all(array.ndim == 2 for array in arrays)):
        return not _is_like_pairs(items[0]) and is_grey_image(arrays, title) == (True, [])
    return arrays[0].ndim in (2, 3) and not (isinstance(items, list | tuple) and _is_grey_batch(arrays[0]))


def _is_like_pairs(item: Any) -> bool:
    return _is_pair(item) and _is_like_things(item) and not isinstance(item[0], Number)


def _is_grey_batch(array: np.ndarray) -> bool:
    """(n, height, width), since neither end can be the channels."""
    return array.ndim == 3 and not {array.shape[0], array.shape[2]} & {1, 3, 4} and array.shape[1] == array.shape[2]


def _yields_batches(source: Any) -> bool | None:
    """None if only the items can tell."""
    if isinstance(source, DataLoader):
        return True if source.batch_sampler is not None else _yields_batches(source.dataset)
    return False if _is_indexed(source) and not isinstance(source, list | tuple) else None


def _stream_rows(
    source: Any, title: str, warnings: list[str], labels: list[str], prompts: list[Values]
) -> Iterator[np.ndarray]:
    """One array for each image or feature vector, whether the source yields them singly or in batches."""
    item_count = row_count = 0
    texts: deque[Any] = deque()

    def noting_labels(item: Any) -> Any:
        labels.extend(_labels(_cell_in(item, CLASSES)))
        texts.append(_cell_in(item, PROMPTS))
        return item

    # Starting a DataLoader draws from the global generator. A plain iterator's draws are its author's own.
    with own_random_state() if isinstance(source, DataLoader | Dataset) else nullcontext():
        items = (source[row] for row in range(len(source))) if _is_indexed(source) else iter(source)
        for rows in _batches(source, map(noting_labels, items), title, warnings):
            item_count, row_count = item_count + 1, row_count + len(rows)
            prompts += _for_each_row(texts.popleft(), len(rows))
            yield from rows
    _check_count(source, title, item_count, row_count, warnings)


def _for_each_row(cell: Any, count: int) -> list[Values]:
    """A loader turns several captions an image into one list for each caption's place."""
    if count == 1 or not isinstance(cell, list | tuple):
        return [as_values(cell)] * count
    if isinstance(cell, list) and all(isinstance(captions, tuple) and len(captions) == count for captions in cell):
        cell = list(zip(*cell, strict=True))
    return list(map(as_values, cell)) if len(cell) == count else [()] * count


def _batches(source: Any, items: Iterator[Any], title: str, warnings: list[str]) -> Iterator[list[np.ndarray]]:
    """The first items settle how all are read, so that a short last batch is not taken for something else."""
    batched = _yields_batches(source)
    if batched:
        by_field = source.collate_fn is default_collate  # which turns records into a list of fields
        for item in items:
            yield batch_rows(_first_field(item, title) if by_field else item, title)
        return
    first = list(islice(items, 1))
    if first and isinstance(content(first[0], title, is_batch=batched), list):
        yield from (batch_rows(item, title) for item in chain(first, items))
        return
    if first and batched is None and _is_like_pairs(first[0]):
        text = (
            f"{title}: its items are pairs, and only the first of each was read, as of (image, mask). "
            "If they are batches of two, make them lists."
        )
        warnings.append(Caveat(text, "pairs as items", title))
    arrays = (_sample_array(item, title) for item in chain(first, items))
    opening = [array.copy() for array in islice(arrays, _DECIDING_ITEMS)]
    split = bool(opening) and batched is None and _is_grey_batch(opening[0])
    if split:
        text = (
            f"{title}: each array of shape {opening[0].shape} was read as a batch of grey images. If it is one image "
            "with that many bands, or a latent, choose three channels or decode it."
        )
        warnings.append(Caveat(text, "grey batches", title))
    if opening and batched is None and all(array.ndim == 2 for array in opening):
        is_image, doubts = is_grey_image(opening, title)
        split = not is_image
        warnings += doubts
    for array in chain(opening, arrays):
        yield list(array) if split or array.ndim == 4 else [array]


def _first_field(batch: Any, title: str) -> Any:
    batch = _field_of(batch, title) if isinstance(batch, Mapping) else batch
    is_record = isinstance(batch, list) and not isinstance(batch[0], str | bytes)
    return _first_field(batch[0], title) if is_record else batch


def _check_count(source: Any, title: str, item_count: int, row_count: int, warnings: list[str]) -> None:
    """A source that says how many samples it has must have given that many."""
    declared, allowed = None, {item_count, row_count}
    if isinstance(source, DataLoader) and source.batch_size is not None:
        counted = source.dataset if isinstance(source.dataset, IterableDataset) else source.sampler
        with suppress(TypeError, NotImplementedError):  # a stream need not know its length
            declared, allowed = len(cast(Sized, counted)), {row_count}
        if declared and source.drop_last and 0 < declared - row_count < source.batch_size * max(1, source.num_workers):
            text = f"{title}: drop_last left out {declared - row_count:,} of {declared:,} samples."
            warnings.append(Caveat(text, "drop_last", title, serious=False))
            return
    else:
        with suppress(TypeError, NotImplementedError):
            declared = len(source)
    if declared is not None and declared not in allowed:
        raise InputError(
            f"{title}: it declares {declared:,} samples, but {row_count:,} were read. Each batch must be an array, or "
            "a list of images, and each of a loader's workers must yield its own part."
        )


def content(item: Any, title: str, *, is_batch: bool | None) -> Any:
    """The sample, or the batch, inside dicts, a pipeline's output, and records such as `(image, label)`.

    A sequence of like things is a batch, unless `is_batch` is false. If that is None, a tuple of two is a record.
    """
    while not is_array(item):
        if isinstance(item, Mapping):
            item = _field_of(item, title)
        elif not isinstance(item, tuple | list) or hasattr(item, "images"):
            if not hasattr(item, "images"):
                break
            item = item.images
        elif not item or all(isinstance(part, Number) for part in item):
            return np.array(item, float)
        elif is_batch is not False and _is_like_things(item) and (is_batch or not _is_pair(item)):
            return list(item)
        else:
            item = item[0]
    return item


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2


def _is_like_things(items: Sequence[Any]) -> bool:
    """Whether these are the samples of a batch, rather than the fields of a record."""
    kinds = {_kind(item) for item in items}
    return len(kinds) == 1 and kinds.isdisjoint({"batch", 4})


def _kind(item: Any) -> object:
    if isinstance(item, tuple | list) and item:
        inner = {_kind(part) for part in item}
        return "vector" if inner == {"number"} else "record" if len(inner) > 1 or len(item) == 2 else "batch"
    if isinstance(item, Number) or getattr(item, "ndim", None) == 0:
        return "number"
    return item.ndim if hasattr(item, "ndim") else Image.Image if isinstance(item, Image.Image) else type(item)


def _field_of(item: Mapping[Any, Any], title: str) -> Any:
    if set(item) == {"bytes", "path"}:  # an image of Hugging Face's that was not decoded
        return item["bytes"] or item["path"]
    for key in IMAGE_KEYS:
        if key in item:
            return item[key]
    raise InputError(f"{title}: items have the keys {list(item)}; expected one of {list(IMAGE_KEYS)}.")


def _sample_array(item: Any, title: str, *, keeps_axes: bool = False) -> np.ndarray:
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
        return [_sample_array(sample, title) for sample in inner]
    array = without_spare_axes(_sample_array(inner, title, keeps_axes=True))
    if is_array(inner) and array.ndim > 1:
        return list(array)
    return [array] if array.size else []


def _cell_in(item: Any, kind: FieldKind) -> Any:
    """What a record has beside its image, or a batch of records beside its images."""
    if isinstance(item, Mapping):
        return item.get(kind.among(item))
    if not isinstance(item, tuple | list) or not item:
        return None
    if isinstance(item[0], tuple | Mapping) and _is_like_things(item):
        return [_cell_in(record, kind) for record in item]
    if kind == CLASSES:
        return item[1] if len(item) == 2 else None
    return None if _is_text(item) else next(filter(_is_text, item[1:]), None)


def _labels(cell: Any) -> list[str]:
    """The whole numbers and words in a cell of classes. A mask or a measurement has none."""
    if getattr(cell, "ndim", 2) < 2 and is_array(cell):
        cell = to_numpy(cell).tolist()
    if isinstance(cell, tuple | list):
        return [label for part in cell for label in _labels(part)]
    if isinstance(cell, int):
        return [str(int(cell))]
    return [cell] if isinstance(cell, str) else []


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, tuple | list) and bool(value) and all(map(_is_text, value)))
