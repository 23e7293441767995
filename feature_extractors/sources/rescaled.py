"""A given range of values, applied to image files and to 8-bit arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from feature_extractors.errors import UnknownRange, UnreadableImage
from feature_extractors.images.decode import from_bytes_array, stored_values
from feature_extractors.images.headers import is_deep_png, is_tiff
from feature_extractors.images.pixel_values import GivenRange, ValueRange, fits, format_range, to_bytes
from feature_extractors.images.tone import GLANCE
from feature_extractors.sources.base import ImageSource, Payload, payload_picture
from feature_extractors.sources.fields import Field, FieldKind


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
