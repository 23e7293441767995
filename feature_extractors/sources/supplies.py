"""A set's rows, which are opened a part at a time, so that those that are never wanted are never decoded or drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset, Subset

from feature_extractors.feature_set import FeatureSet, concatenated
from feature_extractors.images.pixel_values import GivenRange, random_rows
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.progress import Progress
from feature_extractors.sources.base import ImageSource, Opened, check_image_count, row_names
from feature_extractors.sources.datasets import field_of_items, is_indexed_images
from feature_extractors.sources.detection import open_source
from feature_extractors.sources.fields import Field, FieldKind
from feature_extractors.sources.sampling import FixedSampling, Sampler
from feature_extractors.sources.strays import Kinds
from feature_extractors.sources.tiles import Grids, open_grids
from feature_extractors.sources.views import Chosen


class Part(NamedTuple):
    opened: Opened
    rows: np.ndarray  # the ascending places of its rows in the whole set


class Supply:
    """The names of all the rows that a source has on offer, and the features of those that have been wanted.

    `more` opens rows, `add` takes their features, and `features` gives them back. The `seed` is for a `Sampler`.
    """

    whole: Opened | None = None  # none for a Sampler or a Dataset, since to open those is to read their images
    sampling: FixedSampling | None = None  # of a Sampler
    folder: Path | None = None  # where its images are, or were when they were embedded
    latest: Opened  # the part that was opened last
    keeps_order = True

    def __init__(
        self,
        source: Any,
        title: str,
        value_range: GivenRange | None,
        seed: int,
        options: EmbedOptions,
        *,
        is_real: bool = False,
    ) -> None:
        self._source, self._title, self._value_range, self._options = source, title, value_range, options
        if isinstance(source, Sampler):
            self.sampling = source.sampling(seed)
        elif isinstance(source, Grids):
            self.whole = source.open(title, value_range)
        elif options.tile_size:
            self.whole = open_grids(source, title, value_range, options.tile_size, is_real=is_real)
        elif not (isinstance(source, Dataset) and is_indexed_images(source, title)):
            self.whole = open_source(source, title, value_range)

        self._count_rows()

    def _count_rows(self) -> None:
        if isinstance(self.whole, FeatureSet):
            self.count, self.folder = len(self.whole) + len(self.whole.skipped), self.whole.origin
            self.keeps_order = self.whole.keeps_order or self.whole.names is None
        elif isinstance(self.whole, ImageSource):
            self.count, self.folder, self.keeps_order = len(self.whole), self.whole.path, self.whole.keeps_order
        else:
            self.count = self.sampling.count if self.sampling else len(self._source)
            check_image_count(self._title, self.count)
        self._is_opened = np.zeros(self.count, bool)
        self._parts: dict[str, FeatureSet] = {}

    def kinds(self) -> Kinds | None:
        """If its names show several."""
        return Kinds.among(self.whole.names, self.whole.pictures) if self.whole and self.whole.names else None

    def keep_only(self, rows: Sequence[int]) -> None:
        """Before any are opened. The others are then as good as not there."""
        if isinstance(self.whole, FeatureSet):
            self.whole = replace(self.whole.take(np.array(rows)), taken_rows=None, skipped={})
        elif self.whole:
            self.whole = Chosen(self.whole, rows)
        self._count_rows()

    def go_back_to_images(self) -> ImageSource | None:
        """From a feature file, unless they are gone or have changed."""
        images = self._images_behind()
        row_of_name = {name: row for row, name in enumerate(images.names)} if images else {}
        rows = [row_of_name.get(name, -1) for name in self.names]
        if images is None or min(rows) < 0 or rows != sorted(rows):
            return None
        self.whole = Chosen(images, rows)
        self._count_rows()
        return self.whole

    def _images_behind(self) -> ImageSource | None:
        if not isinstance(self.whole, FeatureSet) or self.folder is None:
            return None
        rows = random_rows(len(self.whole), 8)
        if len(self.whole.pictures(rows)) < len(rows):  # the folder may be another of that name
            return None
        bounds = self.whole.value_range
        images = open_source(self.folder, str(self.folder), bounds and GivenRange(bounds, "own"))
        return images if isinstance(images, ImageSource) else None

    @cached_property
    def names(self) -> Sequence[str]:
        if self.whole is None:
            return row_names(self.count)
        return self.whole.source_names() if isinstance(self.whole, FeatureSet) else self.whole.names

    def more(self, wanted: np.ndarray | None) -> Part | None:
        """A part with those of the `wanted` rows, by default all, that no earlier part had. It may have others too."""
        rows = np.flatnonzero(self._mask(wanted) & ~self._is_opened)
        if len(rows) == 0:
            return None
        if isinstance(self.whole, FeatureSet):
            rows = np.arange(self.count)
        elif self.sampling:  # whole batches, and in their order
            size = self.sampling.batch_size
            rows = np.arange(self._is_opened.sum(), min(self.count, (rows[-1] // size + 1) * size))
        self._is_opened[rows] = True
        self.latest = self._open(rows)
        return Part(self.latest, rows)

    def add(self, features: FeatureSet, rows: np.ndarray) -> None:
        if len(rows) < self.count:
            features = features.placed(rows, [self.names[row] for row in rows])
        self._parts[f"part {len(self._parts) + 1} of {self._title}"] = features

    def features(self, wanted: np.ndarray | None) -> FeatureSet:
        """Of those rows, by default of all, in the source's order."""
        known, *others = self._parts.values()
        if others:
            known = concatenated(self._parts)
        elif wanted is None:
            return known
        places, is_wanted = known.source_rows(), self._mask(wanted)
        order = np.argsort(places)
        return replace(known.take(order[is_wanted[places[order]]]), offered=None if is_wanted.all() else self.names)

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        """As `ImageSource.field`. A feature file has that of its images, if they are still there."""
        if self.whole is None:
            return None if self.sampling else field_of_items(self._source, kind, rows)
        if isinstance(self.whole, ImageSource):
            return self.whole.field(kind, rows)
        images = self._images_behind()
        field = images and images.field(kind, range(len(images)))
        if not (images and field):
            return None
        by_name = dict(zip(images.names, field.values, strict=True))
        return Field(f"{field.origin}, in {self.folder}", [by_name.get(self.names[row], ()) for row in rows])

    def _mask(self, rows: np.ndarray | None) -> np.ndarray:
        mask = np.zeros(self.count, bool)
        mask[slice(None) if rows is None else rows] = True
        return mask

    def _open(self, rows: np.ndarray) -> Opened:
        is_all = len(rows) == self.count
        if isinstance(self.whole, ImageSource) and not is_all:
            return Chosen(self.whole, rows.tolist())
        if self.whole is not None:
            return self.whole
        if self.sampling:
            items: Any = self._drawn(self.sampling, rows)
        else:
            items = self._source if is_all else Subset(self._source, rows.tolist())
        opened = open_source(items, self._title, self._value_range)
        if opened.value_range:  # the first part settles it for the others
            self._value_range = GivenRange(opened.value_range, "own")
        return opened

    def _drawn(self, sampling: FixedSampling, rows: np.ndarray) -> Iterator[list[np.ndarray]]:
        numbers = np.unique(rows // sampling.batch_size).tolist()
        with Progress(self._options.progress).bar(f"Drawing {self._title}", len(rows), "samples") as bar:
            for batch in sampling.batches(self._source.function, self._options.device, numbers):
                bar.update(len(batch))
                yield batch
