"""Images or features from Python objects: Datasets, lists, DataLoaders and other iterables."""

import io
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import nullcontext, suppress
from itertools import chain, islice
from numbers import Number
from typing import Any, cast

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from feature_extractors.errors import Caveat, InputError
from feature_extractors.feature_set import FeatureSet, check_features
from feature_extractors.images.pixel_values import GivenRange, has_transparency, settle_value_range, to_picture
from feature_extractors.images.smoothness import is_grey_image
from feature_extractors.images.tone import GLANCE
from feature_extractors.runtime.torch_state import own_random_state
from feature_extractors.sources.base import ArraySource, ImageSource, opacity_warning
from feature_extractors.sources.fields import PROMPTS, Field, FieldKind, Values, as_values
from feature_extractors.sources.items import (
    batch_rows,
    cell_in,
    content,
    field_of,
    is_like_things,
    is_pair,
    labels_in,
    sample_array,
)

_SPOOL_IN_MEMORY = 2**24
_DECIDING_ITEMS = 8


def open_iterable(source: Any, title: str, value_range: GivenRange | None) -> ImageSource | FeatureSet:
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
        spooled.warnings = [*spooled.warnings, *warnings]
        spooled.classes, spooled.prompts = _as_classes(labels, len(spooled)), prompts
        return spooled
    vectors = [first.copy(), *(each.copy() for each in rows)]  # the stream may reuse its buffer
    if len({vector.shape for vector in vectors}) > 1:
        raise InputError(f"{title}: its feature vectors differ in length.")
    check_features(features := np.stack(vectors), title)
    return FeatureSet(features, doubts=warnings, classes=_as_classes(labels, len(features)))


def is_indexed_images(source: Any, title: str) -> bool:
    return _is_indexed(source) and len(source) > 0 and _holds_single_images(source, title)


class Indexed(ArraySource):
    """A map-style Dataset or a list, read in place."""

    def __init__(self, items: Any, title: str, value_range: GivenRange | None) -> None:
        self._items = items
        self._labels: dict[int, str] = {}
        with own_random_state():
            first = sample_array(items[0], title)
        eight_bit = first.dtype == np.uint8 and not isinstance(items, list | tuple)
        super().__init__(title, len(items), value_range, eight_bit=eight_bit)

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        with own_random_state():  # a Dataset's transforms may draw from the global generators
            for row in rows:
                item = self._items[row]
                if (labels := labels_in(item)) and len(labels) == 1:
                    self._labels[row] = labels[0]
                yield sample_array(item, f"{self.title}, item {row}")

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
    if (column := kind.among(getattr(items, "column_names", ()))) is not None:  # without decoding any image
        cells = list(items.with_format(None)[column])
        return Field(f"the column {column}", [as_values(cells[row]) for row in rows])
    with own_random_state():
        values = [as_values(cell_in(items[row], kind)) for row in rows]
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
    arrays = [sample_array(each, title) for each in inner]
    if isinstance(items, list | tuple) and (is_like_pairs(items[0]) or all(array.ndim == 2 for array in arrays)):
        return not is_like_pairs(items[0]) and is_grey_image(arrays, title) == (True, [])
    return arrays[0].ndim in (2, 3) and not (isinstance(items, list | tuple) and _is_grey_batch(arrays[0]))


def is_like_pairs(item: Any) -> bool:
    return is_pair(item) and is_like_things(item) and not isinstance(item[0], Number)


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
        labels.extend(labels_in(item) or ())
        texts.append(cell_in(item, PROMPTS))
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
    if isinstance(cell, list) and all(isinstance(each, tuple) and len(each) == count for each in cell):
        cell = list(zip(*cell, strict=True))
    return list(map(as_values, cell)) if len(cell) == count else [()] * count


def _batches(source: Any, items: Iterator[Any], title: str, warnings: list[str]) -> Iterator[list[np.ndarray]]:
    """The first items settle how all are read, so that a short last batch is not taken for something else."""
    batched = _yields_batches(source)
    if batched:
        by_field = source.collate_fn is default_collate  # which turns records into a list of fields
        for item in items:
            while (
                by_field and isinstance(item := _unwrapped(item, title), list) and not isinstance(item[0], str | bytes)
            ):
                item = item[0]
            yield batch_rows(item, title)
        return
    first = list(islice(items, 1))
    if first and isinstance(content(first[0], title, is_batch=batched), list):
        yield from (batch_rows(item, title) for item in chain(first, items))
        return
    if first and batched is None and is_like_pairs(first[0]):
        text = (
            f"{title}: its items are pairs, and only the first of each was read, as of (image, mask). "
            "If they are batches of two, make them lists."
        )
        warnings.append(Caveat(text, "pairs as items", title))
    arrays = (sample_array(item, title) for item in chain(first, items))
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


def _unwrapped(item: Any, title: str) -> Any:
    return field_of(item, title) if isinstance(item, Mapping) else item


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
