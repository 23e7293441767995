"""The small pictures that reports show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from PIL import Image
from torch import Tensor

from feature_extractors import FeatureSet, pillow_values, to_pillow
from relfit.core.records import Record, listed
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import Remoteness

IMAGES_SHOWN = 10
PAIRS_SHOWN = 12
STRIP_SIZE = 12
_THUMBNAIL_SIDE = 128
_ENLARGEABLE_SIDE = 224
_HELD_PIXELS = 2**26


@dataclass(frozen=True, eq=False)
class SetImage(Record):
    """One row of a set, with its picture if that is wanted and can be found."""

    set_name: str = field(repr=False)
    file: str = field(repr=False)
    row: int
    picture: np.ndarray | None = field(repr=False)

    @listed
    def set(self) -> str:
        return self.set_name

    @listed
    def source(self) -> str:
        return f"{self.set_name}/{self.file}"


def set_images(
    name: str, feature_set: FeatureSet, rows: Sequence[int], most_pictures: int | None = None
) -> list[SetImage]:
    pictures = thumbnails(feature_set, rows[:most_pictures], _ENLARGEABLE_SIDE)
    return [SetImage(name, feature_set.name(row), int(feature_set.row_numbers[row]), pictures.get(row)) for row in rows]


def rows_at_a_time(feature_set: FeatureSet, rows: Sequence[int]) -> Iterator[Sequence[int]]:
    """As many as memory allows, since each request for pictures may decompress a whole archive."""
    facts = None if feature_set.facts is None else feature_set.facts[list(rows)]
    largest = 2**20 if facts is None else np.max(facts["width"].astype(int) * facts["height"], initial=1)
    step = max(1, _HELD_PIXELS // int(largest))
    return (rows[start : start + step] for start in range(0, len(rows), step))


def pictures_of(feature_set: FeatureSet, rows: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
    for some in rows_at_a_time(feature_set, rows):
        yield from feature_set.pictures(some).items()


def thumbnails(feature_set: FeatureSet, rows: Sequence[int], side: int = _THUMBNAIL_SIDE) -> dict[int, np.ndarray]:
    small = {}
    for row, picture in pictures_of(feature_set, rows):
        image = to_pillow(picture)
        image.thumbnail((side, side), Image.Resampling.LANCZOS)
        small[row] = pillow_values(image)
    return small


def likest(likeness: Tensor) -> list[int]:
    """For each row in turn, the column with the highest likeness that no earlier row has taken."""
    chosen = list[int]()
    for candidates in likeness.topk(min(likeness.shape)).indices.tolist():
        chosen += [index for index in candidates if index not in chosen][:1]
    return chosen


def random_strip(feature_set: FeatureSet, shuffle: Shuffle) -> list[np.ndarray]:
    rows = shuffle.order(len(feature_set))[:STRIP_SIZE].tolist()
    pictures = thumbnails(feature_set, rows)
    return [pictures[row] for row in rows if row in pictures]


@dataclass(frozen=True, eq=False)
class Extremes(Record):
    least_realistic: list[SetImage]  # samples
    least_covered: list[SetImage]  # the real images that the model is furthest from

    @classmethod
    def of(cls, sets: Sets[FeatureSet], model: str, remoteness: Remoteness) -> "Extremes":
        def furthest(name: str, radii: np.ndarray) -> list[SetImage]:
            return set_images(name, sets.named[name], np.argsort(-radii, kind="stable")[:IMAGES_SHOWN].tolist())

        return cls(furthest(model, remoteness.of_samples), furthest(sets.reference_name, remoteness.of_reference))
