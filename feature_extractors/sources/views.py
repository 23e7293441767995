"""Sources that are made of others: several joined, some rows of one, or one read in a given range of values."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from feature_extractors.arrays import is_vector, to_numpy, without_spare_axes
from feature_extractors.errors import Caveat, InputError, UnknownRange, UnreadableImage, as_caveat
from feature_extractors.feature_set import FeatureSet, check_same_width, features_of, folder_labels, same_columns
from feature_extractors.identity import check_same_extractor
from feature_extractors.images.decode import from_bytes_array, is_deep_png, is_tiff, stored_values
from feature_extractors.images.pixel_values import (
    GLANCE,
    GivenRange,
    ValueRange,
    fits,
    format_range,
    is_grey_image,
    to_bytes,
)
from feature_extractors.sources.arrays import array_in, labels_in_file, whole
from feature_extractors.sources.base import ArraySource, ImageSource, Payload, payload_picture, row_names, rows_by_part
from feature_extractors.sources.fields import Field, FieldKind
from feature_extractors.storage.array_files import StoredArray

_DECIDING_PARTS = 8


class Parts(ImageSource):
    """Archives, Parquet files or folders."""

    def __init__(self, title: str, parts: Mapping[str, ImageSource], folders: Collection[str]) -> None:
        self.title, self._parts = title, list(parts.values())
        self._sizes = [len(part) for part in self._parts]
        self.names = [f"{key}/{name}" for key, part in parts.items() for name in part.names]
        self.reads_anywhere = all(part.reads_anywhere for part in self._parts)
        self.warnings = _first_of_each_kind([warning for part in self._parts for warning in part.warnings])
        if all(part.classes is not None for part in self._parts):
            self.classes = (
                [label for part in self._parts for label in part.classes or ()]
                if all(p.classes for p in self._parts)
                else []
            )
        else:  # a folder's name may be a class, but a shard's is not
            self.classes = folder_labels(
                [f"{key}/{n}" if key in folders else n for key, part in parts.items() for n in part.names]
            )

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for index, start, own in rows_by_part(rows, self._sizes):
            yield from ((start + row, payload) for row, payload in self._parts[index].read(own))

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        found = [(self._parts[index].field(kind, own), len(own)) for index, _, own in rows_by_part(rows, self._sizes)]
        values = [value for field, count in found for value in (field.values if field else [()] * count)]
        return next((Field(field.origin, values) for field, _ in found if field), None)

    def locate(self, row: int) -> str:
        ((index, _, (own,)),) = rows_by_part([row], self._sizes)
        return self._parts[index].locate(own)


class ArrayParts(ArraySource):
    """Array files that each hold a batch of images, or each one image. They share one range of values."""

    def __init__(
        self,
        title: str,
        paths: Mapping[str, Path],
        sizes: Sequence[int] | None,
        value_range: GivenRange | None,
        *,
        eight_bit: bool,
    ) -> None:
        self._paths, self._single, self._sizes = list(paths.values()), sizes is None, sizes or [1] * len(paths)
        super().__init__(title, sum(self._sizes), value_range, eight_bit=eight_bit)
        self.names = list(paths) if self._single else _numbered(paths, self._sizes)
        labels = [] if self._single else list(map(labels_in_file, self._paths, self._sizes))
        joined = [label for own in labels for label in own or ()] if all(labels) else []
        self.classes = None if self._single else joined
        self.keeps_order = not self._single

    def arrays(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        for index, _, own in rows_by_part(rows, self._sizes):
            array = array_in(self._paths[index])
            if self._single:
                yield whole(array)
            else:
                yield from array.rows(own) if isinstance(array, StoredArray) else (to_numpy(array[row]) for row in own)


def open_array_parts(title: str, paths: Mapping[str, Path], value_range: GivenRange | None) -> ImageSource | FeatureSet:
    shapes, eight_bit = {}, True
    for name, path in paths.items():
        array = array_in(path)
        if isinstance(array, StoredArray) and len(array.shape) > 2:
            array.check_is_whole()
        shapes[name], eight_bit = tuple(array.shape), eight_bit and str(array.dtype).endswith("uint8")
    first = next(iter(shapes))
    if other := next((name for name, shape in shapes.items() if len(shape) != len(shapes[first])), None):
        raise InputError(
            f"{title}: its parts are not of one kind: {first} has the shape {shapes[first]}, and {other} "
            f"{shapes[other]}. Pick the samples with a pattern."
        )
    _check_one_modality(title, shapes)
    # An embedding often keeps the axes of its batch or of its pooling.
    axes, doubts = len(shapes[first]), list[str]()
    if all(is_vector(shape) and (axes > 2 or shape[0] == 1) for shape in shapes.values()):
        axes = 1
    elif all(is_vector(shape[1:]) for shape in shapes.values()):
        axes = 0  # batches of them
    single = axes == 3 and all({shape[0], shape[2]} & {1, 3, 4} for shape in shapes.values())
    if axes == 2:
        single, doubts = is_grey_image(
            [whole(array_in(path))[:512] for path in islice(paths.values(), _DECIDING_PARTS)], title
        )
    if axes > 2 or single:
        source = ArrayParts(
            title, paths, None if single else [shape[0] for shape in shapes.values()], value_range, eight_bit=eight_bit
        )
        source.warnings = [*source.warnings, *doubts]
        return source
    arrays = ((name, whole(array_in(path))) for name, path in paths.items())
    parts = {
        name: features_of(without_spare_axes(each[None] if axes == 1 else each), str(paths[name]))
        for name, each in arrays
    }
    joined = join_features(title, parts)
    return replace(joined, names=list(paths), classes=None, keeps_order=False) if axes == 1 else joined


def _check_one_modality(title: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Programs that embed images with their captions save both side by side."""
    of_images, of_texts = (
        [n for n in shapes if re.search(rf"(?<![a-z])({word})[_-]?(emb|feat)", n.lower())]
        for word in ("img|image", "text|txt|caption")
    )
    if of_images and of_texts and [shapes[name][0] for name in of_images] == [shapes[name][0] for name in of_texts]:
        raise InputError(
            f"{title}: holds embeddings of images, such as {of_images[0]}, and as many of texts, such as "
            f"{of_texts[0]}. Pick one kind, by its folder or with a pattern."
        )


def join_features(title: str, parts: Mapping[str, FeatureSet]) -> FeatureSet:
    check_same_extractor({name: part.identity for name, part in parts.items()})
    parts = same_columns(parts)
    check_same_width({f"{title}, {name}": part.features.shape[1] for name, part in parts.items()})
    each = list(parts.values())
    starts = np.cumsum([0, *(len(part) + len(part.skipped) for part in each)])
    return replace(
        concatenated(each),
        names=[f"{key}/{part.name(row)}" for key, part in parts.items() for row in range(len(part))],
        origin=None,
        skipped={
            int(start + row): name
            for start, part in zip(starts, each, strict=False)
            for row, name in part.skipped.items()
        },
        classes=[label for part in each for label in part.labels] if all(part.labels for part in each) else [],
        keeps_order=True,
    )


def concatenated(each: Sequence[FeatureSet]) -> FeatureSet:
    """Their features, facts, pictures and doubts. What the rows are called is left to the caller."""
    sizes = [len(part) for part in each]

    def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
        found = ((start, each[index].pictures(own)) for index, start, own in rows_by_part(sorted(set(rows)), sizes))
        return {start + row: picture for start, own in found for row, picture in own.items()}

    facts = [part.facts for part in each if part.facts is not None]
    return replace(
        each[0],
        features=np.concatenate([to_numpy(part.features) for part in each]),
        identity=each[0].identity if all(part.identity for part in each) else None,
        facts=np.concatenate(facts) if len(facts) == len(each) else None,
        pictures=pictures,
        doubts=_first_of_each_kind([warning for part in each for warning in part.doubts]),
    )


def _numbered(paths: Iterable[str], sizes: Sequence[int]) -> list[str]:
    return [f"{name}/{row}" for name, size in zip(paths, sizes, strict=True) for row in row_names(size)]


def _first_of_each_kind(warnings: Sequence[str]) -> list[str]:
    """A hundred shards would say the same thing a hundred times."""
    kinds: dict[str, list[Caveat]] = {}
    for warning in map(as_caveat, warnings):
        kinds.setdefault(warning.kind, []).append(warning)
    return [
        Caveat(
            f"{first} The like holds for {len(others):,} more of the set's parts." if others else first,
            first.kind,
            first.subject,
            any(each.serious for each in (first, *others)),
        )
        for first, *others in kinds.values()
    ]


class Rescaled(ImageSource):
    """It decodes the files that the range changes, so the cache knows them by their pixels, not their bytes."""

    def __init__(self, inner: ImageSource, value_range: ValueRange, *, bytes_too: bool) -> None:
        self._inner, self._bounds, self._bytes_too = inner, value_range, bytes_too
        self.title, self.names, self.path, self.value_range = inner.title, inner.names, inner.path, value_range
        self.keeps_order, self.warnings = inner.keeps_order, inner.warnings

    @property
    def classes(self) -> Sequence[str] | None:  # type: ignore[override]
        return self._inner.classes

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for row, payload in self._inner.read(rows):
            try:
                yield row, self._rescaled(payload)
            except UnreadableImage as error:
                yield row, error

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        return self._inner.field(kind, rows)

    def locate(self, row: int) -> str:
        return self._inner.locate(row)

    def first_rows(self, count: int) -> Sequence[int]:
        return self._inner.first_rows(count)

    def _rescaled(self, payload: Payload) -> Payload:
        if not (self._bytes_too or _may_be_deep(payload)):
            return payload
        values = _values(payload)
        if values.dtype == np.uint8 and not self._bytes_too:
            return payload
        if not fits(low := values.min(), high := values.max(), self._bounds):
            raise UnknownRange(f"its pixels span [{low:g}, {high:g}], far outside {format_range(self._bounds)}")
        return from_bytes_array(to_bytes(values, self._bounds))


def with_range(source: ImageSource, given: GivenRange | None) -> ImageSource:
    """Arrays of other types than uint8 have settled their range already."""
    if given is None or source.value_range is not None:
        return source
    low, high = given.bounds
    if given.scope == "own":
        return Rescaled(source, given.bounds, bytes_too=given.bounds != (0, 255))
    glance = source.first_rows(GLANCE)
    deep = [values for values in _readable_values(source, glance, _may_be_deep) if values.dtype != np.uint8]
    if deep:
        floats = any(values.dtype.kind == "f" for values in deep)
        darkest, brightest = min(values.min() for values in deep), max(values.max() for values in deep)
        tells_its_own = given.scope == "fallback" and 0 <= darkest <= brightest <= 1
        applies = not tells_its_own if floats else fits(darkest, brightest, given.bounds)
        return Rescaled(source, given.bounds, bytes_too=False) if applies else source
    # Masks of 0 and 1, say. The first ordinary picture ends the search.
    everything = _readable_values(source, range(len(source)), lambda payload: True)
    if 0 <= low < high < 255 and all(low <= values.min() and values.max() <= high for values in everything):
        return Rescaled(source, given.bounds, bytes_too=True)
    return source


def _may_be_deep(payload: Payload) -> bool:
    return isinstance(payload, bytes) and (
        is_deep_png(payload) or is_tiff(payload) or payload.startswith((b"P5", b"Pf"))
    )


def _values(payload: Payload) -> np.ndarray:
    return stored_values(payload) if isinstance(payload, bytes) else payload_picture(payload)


def _readable_values(
    source: ImageSource, rows: Sequence[int], wanted: Callable[[Payload], bool]
) -> Iterator[np.ndarray]:
    for _, payload in source.read(rows):
        with suppress(UnreadableImage):  # embedding names it
            if wanted(payload):
                yield _values(payload)
