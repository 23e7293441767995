"""Sets that are opened a part at a time, so that rows which are never wanted are never decoded or drawn."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset, Subset

from feature_extractors.errors import InputError
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.pixel_values import GivenRange, random_rows
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Payload, check_image_count, row_names
from feature_extractors.sources.datasets import field_of_items, is_indexed_images
from feature_extractors.sources.detection import Opened, open_source
from feature_extractors.sources.fields import Field, FieldKind
from feature_extractors.sources.sampling import Sampler
from feature_extractors.sources.tiles import open_grids


class Part(NamedTuple):
    opened: Opened
    rows: np.ndarray | None  # the ascending places of its rows in the whole set; None if it is the whole set


class Supply(ABC):
    """All the rows that a source has on offer."""

    keeps_order = True
    whole: Opened | None = None  # if the source could be opened without reading its images

    def __init__(self, count: int) -> None:
        self.count = count
        self._given = np.zeros(count, bool)

    @cached_property
    def names(self) -> Sequence[str]:
        return row_names(self.count)

    def more(self, wanted: np.ndarray | None) -> Part | None:
        """A part with those of the `wanted` rows, by default all, that no earlier part had. It may have others too."""
        rows = np.flatnonzero(~self._given) if wanted is None else np.sort(wanted[~self._given[wanted]])
        if len(rows) == 0:
            return None
        rows = self._rounded_up(rows)
        self._given[rows] = True
        return Part(self._open(rows), None if len(rows) == self.count else rows)

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        """As `ImageSource.field`."""
        return self.whole.field(kind, rows) if isinstance(self.whole, ImageSource) else None

    @property
    def folder(self) -> Path | None:
        """Where its images are, or were when they were embedded."""
        return self.whole.origin if isinstance(self.whole, FeatureSet) else getattr(self.whole, "path", None)

    def _rounded_up(self, rows: np.ndarray) -> np.ndarray:
        return rows

    @abstractmethod
    def _open(self, rows: np.ndarray) -> Opened: ...


def open_supply(
    source: Any, title: str, value_range: GivenRange | None, seed: int, options: EmbedOptions, *, is_real: bool = False
) -> Supply:
    """The `seed` is for a `Sampler`."""
    if isinstance(source, Sampler):
        return Drawn(source, title, value_range, seed, options)
    if options.tile_size:
        opened = open_grids(source, title, value_range, options.tile_size, is_real=is_real)
    elif isinstance(source, Dataset) and is_indexed_images(source, title):
        return _Items(source, title, value_range)
    else:
        opened = open_source(source, title, value_range)
    return _Features(opened) if isinstance(opened, FeatureSet) else _Images(opened)


class _Features(Supply):
    whole: FeatureSet

    def __init__(self, features: FeatureSet) -> None:
        super().__init__(len(features) + len(features.skipped))
        self.whole, self.keeps_order = features, features.keeps_order or features.names is None

    @cached_property
    def names(self) -> Sequence[str]:
        return self.whole.source_names()

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        """That of the images behind a feature file, if they are still there."""
        if not self.whole.pictures(random_rows(len(self.whole), 8)):  # the folder may be another of that name
            return None
        try:
            images = self.folder and open_source(self.folder, str(self.folder))
        except InputError:
            return None
        if not isinstance(images, ImageSource) or not (field := images.field(kind, range(len(images)))):
            return None
        by_name = dict(zip(images.names, field.values, strict=True))
        return Field(f"{field.origin}, in {self.folder}", [by_name.get(self.names[row], ()) for row in rows])

    def _rounded_up(self, rows: np.ndarray) -> np.ndarray:
        return np.arange(self.count)

    def _open(self, rows: np.ndarray) -> Opened:
        return self.whole


class _Images(Supply):
    whole: ImageSource

    def __init__(self, source: ImageSource) -> None:
        super().__init__(len(source))
        self.whole, self.names, self.keeps_order = source, source.names, source.keeps_order

    def _open(self, rows: np.ndarray) -> Opened:
        return self.whole if len(rows) == self.count else _Chosen(self.whole, rows)


class _Numbers(Supply):
    """Images as numbers, whose range only reading them tells. The first part settles it for the others."""

    def __init__(self, count: int, title: str, value_range: GivenRange | None) -> None:
        check_image_count(title, count)
        super().__init__(count)
        self._title, self._value_range = title, value_range

    def _read(self, source: Any) -> Opened:
        opened = open_source(source, self._title, self._value_range)
        if opened.value_range is not None:
            self._value_range = GivenRange(opened.value_range, "own")
        return opened


class _Items(_Numbers):
    def __init__(self, dataset: Any, title: str, value_range: GivenRange | None) -> None:
        super().__init__(len(dataset), title, value_range)
        self._dataset = dataset

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        return field_of_items(self._dataset, kind, rows)

    def _open(self, rows: np.ndarray) -> Opened:
        return self._read(self._dataset if len(rows) == self.count else Subset(self._dataset, rows.tolist()))


class Drawn(_Numbers):
    """Its batches are drawn in order, so its first rows are the cheapest."""

    def __init__(
        self, sampler: Sampler, title: str, value_range: GivenRange | None, seed: int, options: EmbedOptions
    ) -> None:
        super().__init__(int(sampler.count), title, value_range)
        self.sampling, self._function, self._options = sampler.sampling(seed), sampler.function, options

    def _rounded_up(self, rows: np.ndarray) -> np.ndarray:
        size = self.sampling.batch_size
        return np.arange(self._given.sum(), min(self.count, (rows[-1] // size + 1) * size))

    def _open(self, rows: np.ndarray) -> Opened:
        return self._read(self._batches(np.unique(rows // self.sampling.batch_size).tolist(), len(rows)))

    def _batches(self, indices: Sequence[int], count: int) -> Iterator[list[np.ndarray]]:
        with Progress(self._options.progress).bar(f"Drawing {self._title}", count, "samples") as bar:
            for batch in self.sampling.batches(self._function, self._options.device, indices):
                bar.update(len(batch))
                yield batch


class _Chosen(ImageSource):
    """Some rows of a source."""

    def __init__(self, source: ImageSource, rows: np.ndarray) -> None:
        self._source, self._rows = source, rows.tolist()
        self.names = [source.names[row] for row in self._rows]
        for key in ("title", "path", "value_range", "range_inferred", "keeps_order", "reads_anywhere", "warnings"):
            setattr(self, key, getattr(source, key))

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        places = {self._rows[row]: row for row in rows}
        return ((places[row], payload) for row, payload in self._source.read(list(places)))

    def known_classes(self) -> Sequence[str] | None:
        classes = self._source.known_classes()
        return classes and [classes[row] for row in self._rows]

    def locate(self, row: int) -> str:
        return self._source.locate(self._rows[row])
