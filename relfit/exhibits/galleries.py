"""Where each of two models fits better: galleries, a map, and a test for each class."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.decode import from_pillow, to_pillow
from relfit.core.inference import as_family, holm
from relfit.core.results import RelativeResult
from relfit.core.validation import MIN_SAMPLES, Paired, Shuffle
from relfit.discrepancies.measurement import UME_LOCATIONS
from relfit.kernels import Gaussian, Kernel
from relfit.locations.greedy import Candidates
from relfit.locations.selection import MOST_TRAINING_ROWS, TRAIN_FRACTION, Side, rel_ume_of_columns, select

MIN_GALLERY_SAMPLES = 50
GALLERY_SIZE = 10
STRIP_SIZE = 12
_MOST_CANDIDATES = 333  # from each of the three sets
_THUMBNAIL_SIDE = 128
_CLASS_BANDWIDTH = 0.35  # of the median distance: the median itself spans several classes
_MOST_CLASS_LOCATIONS = 4000
_MOST_CLASS_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Example:
    set_name: str
    file: str
    row: int
    pvalue: float  # held out, and adjusted for the images of both galleries
    confirmed: bool
    other_model_makes: str  # "too few" or "too many"
    picture: np.ndarray | None = field(repr=False)

    @property
    def source(self) -> str:
        return f"{self.set_name}/{self.file}"


@dataclass(frozen=True)
class Gallery:
    """The images around which one model fits better."""

    pvalue: float = 1.0  # of the set, doubled because there are two galleries
    images: Sequence[Example] = ()


@dataclass(frozen=True, eq=False)
class SampleMap:
    coordinates: np.ndarray  # (points, 2): the first two principal components
    set_names: list[str]
    statistics: np.ndarray  # positive where Q fits better
    variance_shown: float


@dataclass(frozen=True)
class Exhibits:
    galleries: dict[str, Gallery]
    strips: dict[str, list[np.ndarray]]
    sample_map: SampleMap | None = None
    classes: dict[str, RelativeResult] = field(default_factory=dict)


def candidate_rows(count: int, shuffle: Shuffle) -> np.ndarray:
    """Rows of the training split, and so held out from the tests that confirm them."""
    return shuffle.split(count, TRAIN_FRACTION, _MOST_CANDIDATES)[0]


def shown_rows(count: int, shuffle: Shuffle) -> list[int]:
    """Every row of a set whose picture a report might show."""
    return shuffle.order(count)[: max(STRIP_SIZE, len(candidate_rows(count, shuffle)))].tolist()


def thumbnails(embedding: FeatureSet, rows: Sequence[int]) -> dict[int, np.ndarray]:
    small = {}
    for start in range(0, len(rows), 32):  # a few at a time: the originals may be large
        for row, picture in embedding.pictures(rows[start : start + 32]).items():
            image = to_pillow(picture)
            image.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE), Image.Resampling.LANCZOS)
            small[row] = from_pillow(image)
    return small


def find_exhibits(
    sets: Mapping[str, FeatureSet], samples: Sequence[Tensor], paired: Paired, alpha: float, shuffle: Shuffle
) -> Exhibits:
    """`sets` and `samples` are P, Q and the reference, in that order."""
    names = list(sets)
    strip_rows = {name: shuffle.order(len(embedding))[:STRIP_SIZE].tolist() for name, embedding in sets.items()}
    if min(map(len, samples)) < MIN_GALLERY_SAMPLES:
        strips = {name: list(thumbnails(sets[name], rows).values()) for name, rows in strip_rows.items()}
        return Exhibits({name: Gallery() for name in names[:2]}, strips)

    candidates = [candidate_rows(len(sample), shuffle) for sample in samples]
    origins = [(name, int(row)) for name, rows in zip(names, candidates, strict=True) for row in rows]
    pool = torch.cat([sample[rows] for sample, rows in zip(samples, candidates, strict=True)])
    splits = [shuffle.split(len(sample), TRAIN_FRACTION, MOST_TRAINING_ROWS) for sample in samples]
    sides: list[Side] = ["p", "q"]
    found = select(samples, splits, pool, sides, count=GALLERY_SIZE, kernel=Gaussian(), paired=paired, alpha=alpha)

    chosen = [origins[index] for selection in found.values() for index in selection.indices]
    pictures = {
        name: thumbnails(embedding, strip_rows[name] + [row for origin, row in chosen if origin == name])
        for name, embedding in sets.items()
    }
    faults = [fault for selection in found.values() for fault in selection.other_model_makes]
    pvalues = holm([pvalue for selection in found.values() for pvalue in selection.raw_pvalues])
    examples = (
        Example(name, sets[name].name(row), row, pvalue, pvalue <= alpha, fault, pictures[name].get(row))
        for (name, row), pvalue, fault in zip(chosen, pvalues, faults, strict=True)
    )
    galleries = {
        name: Gallery(
            min(1.0, 2 * selection.pvalue), sorted(islice(examples, len(selection.indices)), key=lambda e: e.pvalue)
        )
        for name, selection in zip(names, found.values(), strict=False)
    }
    strips = {name: [pictures[name][row] for row in rows if row in pictures[name]] for name, rows in strip_rows.items()}
    kernel = min(found.values(), key=lambda selection: selection.pvalue).kernel
    tested = [sample[test[:MOST_TRAINING_ROWS]] for sample, (_, test) in zip(samples, splits, strict=True)]
    sample_map = _map(pool, [name for name, _ in origins], tested, kernel, paired)
    return Exhibits(galleries, strips, sample_map, _test_classes(sets[names[2]], samples, paired, alpha, shuffle))


def _map(pool: Tensor, set_names: list[str], samples: Sequence[Tensor], kernel: Kernel, paired: Paired) -> SampleMap:
    statistics = Candidates.of([kernel.columns(sample, pool) for sample in samples], paired).strengths(1e-12)
    centred = (pool - pool.mean(0)).double()
    variances, axes = torch.linalg.eigh(centred @ centred.T)
    variances = variances.clamp_min(0)
    coordinates = (axes[:, -2:] * variances[-2:].sqrt()).flip(1)
    shown = float(variances[-2:].sum() / variances.sum().clamp_min(1e-300))
    return SampleMap(coordinates.numpy(force=True), set_names, statistics.numpy(force=True), shown)


def _class_labels(files: Sequence[str] | None) -> list[str]:
    """The first folder in which the paths differ, if every image is in one."""
    folders = [file.split("/")[:-1] for file in files or ()]
    for depth in range(min(map(len, folders), default=0)):
        labels = [parts[depth] for parts in folders]
        if len(set(labels)) > 1:
            return labels
    return []


def _test_classes(
    reference: FeatureSet, samples: Sequence[Tensor], paired: Paired, alpha: float, shuffle: Shuffle
) -> dict[str, RelativeResult]:
    """Rel-UME with held-out reference images of one class as the locations, for each class."""
    labels = _class_labels(reference.names)
    if not labels:
        return {}
    # Held out at random, not by class, or the remaining reference would have other class proportions.
    count = min(len(labels) // 5, UME_LOCATIONS * len(set(labels)), _MOST_CLASS_LOCATIONS, len(labels) - MIN_SAMPLES)
    held_out = shuffle.order(len(labels))[:count]
    kernel = Gaussian().fitted(*samples).scaled(_CLASS_BANDWIDTH)
    skips = [count if paired == "all" else 0] * 2 + [count]
    columns = [
        kernel.columns(sample[shuffle.order(len(sample))[skip:][:_MOST_CLASS_ROWS]], samples[2][held_out])
        for sample, skip in zip(samples, skips, strict=True)
    ]
    members: dict[str, list[int]] = {}
    for position, row in enumerate(held_out):
        members.setdefault(labels[row], []).append(position)
    results = [
        rel_ume_of_columns([each[:, positions[:UME_LOCATIONS]] for each in columns], paired, alpha)
        for positions in members.values()
    ]
    return dict(zip(members, as_family(results), strict=True))
