"""Sources that are made of others: several joined, some rows of one, or one read in a given range of values."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from feature_extractors.errors import InputError, UnknownRange, UnreadableImage
from feature_extractors.feature_set import (
    first_of_each_kind,
    folder_labels,
    joined_classes,
    rows_by_part,
)
from feature_extractors.images.decode import from_bytes_array, is_deep_png, is_tiff, stored_values
from feature_extractors.images.pixel_values import (
    GLANCE,
    GivenRange,
    ValueRange,
    fits,
    format_range,
    random_rows,
    range_of_sixteen_bits,
    to_bytes,
)
from feature_extractors.sources.base import ImageSource, Payload, payload_picture
from feature_extractors.sources.fields import Field, FieldKind, Values


class Parts(ImageSource):
    """Archives, Parquet files or folders. Only one is open at a time."""

    def __init__(self, title: str, parts: Mapping[str, ImageSource], folders: Collection[str]) -> None:
        self.title, self._parts = title, list(parts.values())
        self._sizes = [len(part) for part in self._parts]
        self.names = [f"{key}/{name}" for key, part in parts.items() for name in part.names]
        self.reads_anywhere = all(part.reads_anywhere for part in self._parts)
        self.warnings = first_of_each_kind(warning for part in self._parts for warning in part.warnings)
        self.value_range, *others = {part.value_range for part in self._parts}
        if others:
            raise InputError(f"{title}: its parts' pixel values seem to be in different ranges. Give value_range.")
        self.classes = joined_classes([part.classes for part in self._parts])
        if self.classes is None:  # a folder's name may be a class, but a shard's is not
            paths = [f"{key}/{name}" if key in folders else name for key, part in parts.items() for name in part.names]
            self.classes = folder_labels(paths)

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for part, start, part_rows in rows_by_part(rows, self._sizes):
            yield from ((start + row, payload) for row, payload in self._parts[part].read(part_rows))

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        origins, values = list[str](), list[Values]()
        for part, _, part_rows in rows_by_part(rows, self._sizes):
            field = self._parts[part].field(kind, part_rows)
            origins += [field.origin] if field else []
            values += field.values if field else [()] * len(part_rows)
        return Field(origins[0], values) if origins else None

    def locate(self, row: int) -> str:
        ((part, start, _),) = rows_by_part([row], self._sizes)
        return self._parts[part].locate(row - start)


class Chosen(ImageSource):
    """The ascending `rows` of a source."""

    def __init__(self, source: ImageSource, rows: Sequence[int]) -> None:
        self._source, self._rows = source, rows
        self.names = [source.names[row] for row in rows]
        for key in ("title", "path", "value_range", "range_inferred", "keeps_order", "reads_anywhere", "warnings"):
            setattr(self, key, getattr(source, key))

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        places = {self._rows[row]: row for row in rows}
        return ((places[row], payload) for row, payload in self._source.read(list(places)))

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        return self._source.field(kind, [self._rows[row] for row in rows])

    def first_rows(self, count: int) -> Sequence[int]:
        return self._source.first_rows(count) if len(self) == len(self._source) else super().first_rows(count)

    def known_classes(self) -> Sequence[str] | None:
        classes = self._source.known_classes()
        return classes and [classes[row] for row in self._rows]

    def locate(self, row: int) -> str:
        return self._source.locate(self._rows[row])


class Rescaled(Chosen):
    """It decodes the files that the range changes, so the cache knows them by their pixels, not their bytes."""

    value_range: ValueRange

    def __init__(self, source: ImageSource, value_range: ValueRange, *, bytes_too: bool) -> None:
        super().__init__(source, range(len(source)))
        self.value_range, self._bytes_too = value_range, bytes_too
        self.range_inferred = self.reads_anywhere = False

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for row, payload in self._source.read(rows):
            try:
                yield row, self._rescaled(payload)
            except UnreadableImage as error:
                yield row, error

    def _rescaled(self, payload: Payload) -> Payload:
        if not (self._bytes_too or _may_be_deep(payload)):
            return payload
        values = _values(payload)
        if values.dtype == np.uint8 and not self._bytes_too:
            return payload
        low, high = values.min(), values.max()
        if not fits(low, high, self.value_range):
            raise UnknownRange(f"its pixels span [{low:g}, {high:g}], far outside {format_range(self.value_range)}")
        return from_bytes_array(to_bytes(values, self.value_range))


def with_range(source: ImageSource, given: GivenRange | None) -> ImageSource:
    """Arrays of other types than uint8 have settled their range already."""
    if source.value_range is not None:
        return source
    if given is None:
        return _with_its_depth(source)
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


def _with_its_depth(source: ImageSource) -> ImageSource:
    if not any(values.dtype == np.uint16 for values in _readable_values(source, source.first_rows(1), _may_be_deep)):
        return source
    brightest = max(
        (values.max() for values in _readable_values(source, random_rows(len(source)), _may_be_deep)), default=0
    )
    bounds = range_of_sixteen_bits(brightest)
    if bounds[1] == np.iinfo(np.uint16).max:
        return source
    rescaled = Rescaled(source, bounds, bytes_too=False)
    rescaled.range_inferred = True
    return rescaled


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
