"""A set's features, with what is known of the images behind them."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from feature_extractors.arrays import ColumnNames, as_array, column_order, columns_of, table_values, to_numpy
from feature_extractors.errors import BadValues, Caveat, InputError, as_caveat
from feature_extractors.identity import Identity, check_same_extractor
from feature_extractors.images.pixel_values import ValueRange, random_rows
from feature_extractors.images.saving import Codec, Saving, Treatment
from feature_extractors.images.tones import Tone
from feature_extractors.layers import plain_part

_LARGEST_FLOAT32, _LARGEST_FLOAT64 = 1e15, 1e30  # distances and their variances take powers of a feature
_STORAGE_FOLDER = re.compile(r"(shard|part|rank|batch|chunk)[-_]?\d+|train|test|val|valid|validation")

PictureFinder = Callable[[Sequence[int]], dict[int, np.ndarray]]


def no_pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
    return {}


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """A table with a row for each sample. `take`, `placed` and `concatenated` keep its columns in step."""

    features: np.ndarray | torch.Tensor  # (n, d)
    names: Sequence[str] | None = None  # None for features that came without any
    identity: Identity | None = None
    facts: np.ndarray | None = None  # (n,) of decode.FACTS_DTYPE
    origin: Path | None = None  # the folder or file of images
    value_range: ValueRange | None = None
    skipped: dict[int, str] = field(default_factory=dict)  # unreadable images, by their row in the source
    pictures: PictureFinder = no_pictures  # the images of some rows, as far as they can be found
    embedded: int = 0  # how many went through the network in this run
    warnings: Sequence[str] = ()  # about this run, such as its cache
    doubts: Sequence[str] = ()  # about how the source was read; a feature file keeps them
    classes: Sequence[str] | None = None  # each row's, if the source knows better than the folders in `names`
    columns: ColumnNames | None = None  # of a table
    tone: Tone | None = None
    codec: Codec | None = None  # of its lossy files
    treatment: Treatment | None = None  # that made its images like the other sets'
    range_inferred: bool = False
    taken_rows: np.ndarray | None = None  # each row's place in the source, once some were dropped or reordered
    keeps_order: bool = False  # the rows are in an order that the user gave, and not merely in that of their names
    offered: Sequence[str] | None = None  # the names of all the source's rows, if only some of them were wanted
    spatial: np.ndarray | None = None  # sFID's features, if they were asked for; only of a set that is read whole

    def __len__(self) -> int:
        return len(self.features)

    def name(self, row: int) -> str:
        return str(row) if self.names is None else self.names[row]

    @property
    def plain(self) -> np.ndarray | torch.Tensor:
        return plain_part(self.features)

    @property
    def file_names(self) -> Sequence[str]:
        """Empty if its rows are merely numbered."""
        return self.names if self.names and not self.names[0].isdecimal() else ()

    @cached_property
    def labels(self) -> Sequence[str]:
        """Each row's class. Empty unless there are several."""
        labels = folder_labels(self.names or ()) if self.classes is None else self.classes
        return labels if len(set(labels)) > 1 else []

    @property
    def saving(self) -> Saving | None:
        if self.facts is None:
            return None
        facts = self.facts[random_rows(len(self))]
        return Saving(facts[["width", "height"]].tolist(), facts["jpeg"].tolist(), self.codec)

    def as_judged(self, row: int, picture: np.ndarray) -> np.ndarray:
        """One of its `pictures`, as it was made like the other sets'."""
        if self.treatment is None or self.facts is None:
            return picture
        return self.treatment(picture, self.facts["jpeg"][row])

    def source_rows(self) -> np.ndarray:
        """Each row's place in the source, which differs after a skipped image."""
        if self.taken_rows is not None:
            return self.taken_rows
        return np.delete(np.arange(len(self) + len(self.skipped)), list(self.skipped))

    @cached_property
    def row_numbers(self) -> np.ndarray:
        """As the user counts them: in the source's own order, without the skipped images."""
        places = self.source_rows()
        return places - np.searchsorted(sorted(self.skipped), places)

    def source_names(self) -> list[str]:
        """Of all the source's rows, the skipped ones too."""
        names = dict(zip(self.source_rows().tolist(), map(self.name, range(len(self))), strict=True))
        return [name for _, name in sorted((names | self.skipped).items())]

    def take(self, rows: np.ndarray) -> "FeatureSet":
        """These rows alone."""

        def pictures(wanted: Sequence[int]) -> dict[int, np.ndarray]:
            by_old_row = self.pictures([int(rows[row]) for row in wanted])
            return {row: by_old_row[rows[row]] for row in wanted if rows[row] in by_old_row}

        return replace(
            self,
            features=self.features[rows],
            names=[self.name(row) for row in rows],
            facts=None if self.facts is None else self.facts[rows],
            spatial=None if self.spatial is None else self.spatial[rows],
            pictures=pictures,
            classes=self.classes and [self.classes[row] for row in rows],
            taken_rows=self.source_rows()[rows],
        )

    def placed(self, places: np.ndarray, names: Sequence[str]) -> "FeatureSet":
        """As part of a larger set, which has the rows of this one's source at these places and under these names."""
        rows = self.source_rows()
        skipped = {int(places[row]): names[row] for row in self.skipped}
        return replace(self, names=[names[row] for row in rows], taken_rows=places[rows], skipped=skipped)


def concatenated(parts: Mapping[str, FeatureSet]) -> FeatureSet:
    """The rows of each part in turn. All must have been `placed` in the whole set."""
    check_same_extractor({title: part.identity for title, part in parts.items()})
    sets = list(same_columns(parts).values())
    check_same_width({title: part.features.shape[1] for title, part in parts.items()})

    def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
        return {
            start + row: picture
            for part, start, part_rows in rows_by_part(sorted(set(rows)), map(len, sets))
            for row, picture in sets[part].pictures(part_rows).items()
        }

    facts = [part.facts for part in sets if part.facts is not None]
    return replace(
        sets[0],
        features=np.concatenate([to_numpy(part.features) for part in sets]),
        names=[name for part in sets for name in part.names or ()],
        identity=sets[0].identity if all(part.identity for part in sets) else None,
        facts=np.concatenate(facts) if len(facts) == len(sets) else None,
        skipped=dict(sorted(item for part in sets for item in part.skipped.items())),
        pictures=pictures,
        embedded=sum(part.embedded for part in sets),
        warnings=[warning for part in sets for warning in part.warnings],
        doubts=first_of_each_kind(doubt for part in sets for doubt in part.doubts),
        classes=joined_classes([part.classes for part in sets]),
        taken_rows=np.concatenate([part.source_rows() for part in sets]),
    )


def join_features(title: str, parts: Mapping[str, FeatureSet]) -> FeatureSet:
    """One set from several files, whose names begin those of their rows."""
    placed, start = {}, 0
    for file, part in parts.items():
        names = [f"{file}/{name}" for name in part.source_names()]
        placed[f"{title}, {file}"] = replace(part, classes=part.labels).placed(start + np.arange(len(names)), names)
        start += len(names)
    return replace(concatenated(placed), origin=None, keeps_order=True)


def rows_by_part(rows: Sequence[int], sizes: Iterable[int]) -> Iterator[tuple[int, int, list[int]]]:
    """For each part that has any of the ascending `rows`: its index, its first row, and those rows within it."""
    start = 0
    for part, size in enumerate(sizes):
        within = rows[bisect_left(rows, start) : bisect_left(rows, start + size)]
        if len(within):
            yield part, start, [row - start for row in within]
        start += size


def joined_classes(parts: Sequence[Sequence[str] | None]) -> list[str] | None:
    """None if a part leaves them to its folders, and empty if one has none."""
    if any(classes is None for classes in parts):
        return None
    return [label for classes in parts for label in classes or ()] if all(parts) else []


def first_of_each_kind(warnings: Iterable[str]) -> list[str]:
    """A hundred shards would say the same thing a hundred times."""
    kinds: dict[str, list[Caveat]] = {}
    for warning in map(as_caveat, dict.fromkeys(warnings)):
        kinds.setdefault(warning.kind, []).append(warning)
    return [
        Caveat(
            f"{first} The like holds for {len(others):,} more of the set's parts." if others else first,
            first.kind,
            first.subject,
            any(warning.serious for warning in (first, *others)),
        )
        for first, *others in kinds.values()
    ]


def features_of(values: Any, title: str) -> FeatureSet:
    """From an array, a tensor or a table."""
    columns = columns_of(values)
    features = as_array(values) if columns is None else table_values(values, title)
    features = features.detach() if isinstance(features, torch.Tensor) else features
    check_features(features, title)
    return FeatureSet(features, columns=columns)


def same_columns(sets: Mapping[str, FeatureSet]) -> dict[str, FeatureSet]:
    """Every table with its columns in the order of the first one's."""
    aligned = dict(sets)
    tables = [(name, table.columns) for name, table in sets.items() if table.columns is not None]
    for name, columns in tables[1:]:
        order = column_order(columns, tables[0][1], name, tables[0][0])
        aligned[name] = replace(sets[name], features=sets[name].features[:, order], columns=tables[0][1])
    return aligned


def folder_labels(names: Sequence[str], *, numbered: bool = False) -> list[str]:
    """The first folder in which the paths differ, if every image is in one, and it is not just for storage.

    Folders such as 00000/ usually are, unless the user says that there are classes and they may be `numbered`.
    """
    folders = [name.split("/")[:-1] for name in names]
    for depth in range(min(map(len, folders), default=0)):
        labels = [parts[depth] for parts in folders]
        is_storage = (
            _STORAGE_FOLDER.fullmatch(label) or (not numbered and re.fullmatch(r"\d{5,}", label))
            for label in set(labels)
        )
        if len(set(labels)) > 1 and not all(is_storage):
            return labels
    return []


def check_features(features: np.ndarray | torch.Tensor, title: str) -> None:
    """Raise unless these are finite real numbers of shape (n, d)."""
    if features.ndim != 2 or 0 in features.shape:
        hint = " For one feature, use x[:, None]." if features.ndim == 1 else ""
        raise InputError(f"{title}: features must have the shape (n, d); got {tuple(features.shape)}.{hint}")
    if features.is_complex() if isinstance(features, torch.Tensor) else features.dtype.kind not in "fiub":
        raise InputError(f"{title}: features must be real numbers; got {features.dtype}.")
    limit = _LARGEST_FLOAT32 if features.dtype.itemsize <= 4 else _LARGEST_FLOAT64
    if _largest_size(features) <= limit:
        return
    sizes = np.abs(to_numpy(features).astype(float)).max(1)
    bad_rows = np.flatnonzero(~np.isfinite(sizes))
    if len(bad_rows):
        raise BadValues(
            f"{title}: {len(bad_rows):,} of {len(features):,} rows hold NaN or infinite values; "
            f"the first is row {bad_rows[0]}. Remove them, or mend what made them."
        )
    raise BadValues(
        f"{title}: row {sizes.argmax()} has a value of size {sizes.max():.3g}, more than the limit of {limit:g}. "
        "Scale the features down, or mend what made them."
    )


def _largest_size(features: np.ndarray | torch.Tensor) -> float:
    """NaN if any value is. It needs no copy of the data's size."""
    if isinstance(features, torch.Tensor) and features.dtype not in (torch.float32, torch.float64):
        features = features.float()  # torch has no extremes for some narrow types
    return max(-float(features.min().item()), float(features.max().item()))


def check_same_width(widths: Mapping[str, int]) -> None:
    if len(set(widths.values())) > 1:
        listing = ", ".join(f"{name} has {width}" for name, width in widths.items())
        raise InputError(f"The sets differ in their number of features: {listing}. Use one extractor for all.")


def check_count(name: str, count: int, least: int, purpose: str = "") -> None:
    if count < least:
        raise InputError(f"{name}: too few samples. It has {count}, and at least {least} are needed{purpose}.")


def check_pair_counts(counts: Mapping[str, int], reference: str | None, example: Callable[[], str] = str) -> None:
    if len(set(counts.values())) > 1:
        listing = ", ".join(f"{'the reference' if name == reference else name} has {n:,}" for name, n in counts.items())
        raise InputError(f"Paired sets must have one row for each latent or prompt, but {listing}. {example()}".strip())
