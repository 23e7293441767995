"""The images around which each of two models fits better."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import FeatureSet
from relfit.core.inference import holm
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.pictures import thumbnails
from relfit.kernels import Gaussian, Kernel
from relfit.locations.selection import TRAIN_FRACTION, select

MIN_GALLERY_SAMPLES = 50
GALLERY_SIZE = 10
_MOST_CANDIDATES = 333  # from each of the three sets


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


def candidate_rows(count: int, shuffle: Shuffle) -> np.ndarray:
    """Rows of the training split, and so held out from the tests that confirm them."""
    return shuffle.split(count, TRAIN_FRACTION, _MOST_CANDIDATES)[0]


class Pool(NamedTuple):
    """The candidates for the galleries."""

    features: Tensor
    origins: list[tuple[str, int]]  # each one's set and row

    @classmethod
    def drawn(cls, samples: Samples, shuffle: Shuffle) -> "Pool":
        rows = {name: candidate_rows(len(sample), shuffle) for name, sample in samples.named.items()}
        features = torch.cat([sample[rows[name]] for name, sample in samples.named.items()])
        return cls(features, [(name, int(row)) for name in rows for row in rows[name]])


def find_galleries(
    sets: Sets[FeatureSet], samples: Samples, pool: Pool, alpha: float, shuffle: Shuffle
) -> tuple[dict[str, Gallery], Kernel]:
    """Each model's gallery, and the kernel of the stronger one."""
    found = select(samples, pool.features, ["p", "q"], shuffle, count=GALLERY_SIZE, kernel=Gaussian(), alpha=alpha)
    chosen = [pool.origins[index] for selection in found.values() for index in selection.indices]
    pictures = {
        name: thumbnails(each, [row for origin, row in chosen if origin == name]) for name, each in sets.named.items()
    }
    faults = [fault for selection in found.values() for fault in selection.other_model_makes]
    pvalues = holm([pvalue for selection in found.values() for pvalue in selection.raw_pvalues])
    examples = (
        Example(name, sets.named[name].name(row), row, pvalue, pvalue <= alpha, fault, pictures[name].get(row))
        for (name, row), pvalue, fault in zip(chosen, pvalues, faults, strict=True)
    )
    galleries = {
        name: Gallery(
            min(1.0, 2 * selection.pvalue), sorted(islice(examples, len(selection.indices)), key=lambda e: e.pvalue)
        )
        for name, selection in zip(sets.models, found.values(), strict=True)
    }
    return galleries, min(found.values(), key=lambda selection: selection.pvalue).kernel
