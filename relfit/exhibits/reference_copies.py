"""Whether a model returns the reference's own images, as a fine-tune on a few of them comes to do.

A sample's closeness is its distance to its nearest real image, over that image's distance to its own nearest. Each real
image, held against the others, shows how often a sample is close by chance. A sample's partners do not count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.neighbours import nearest_rows
from relfit.core.records import Record, listed, plain
from relfit.core.sets import Samples, Sets, independent_count
from relfit.core.splits import Shuffle
from relfit.exhibits.memorisation import Copy
from relfit.exhibits.pictures import PAIRS_SHOWN, set_images

_PROBES = 300  # so many rows of a set look for an original, which keeps the time linear
_CLOSE = 0.7  # crops, flips and changes of colour mostly stay under it, and honest samples nearly never come so near
_TOO_MANY = 0.1  # of the samples that would not be close if they were real
_ROUNDING = 1e-5  # of the reference's variance


@dataclass(frozen=True, kw_only=True)
class ReferenceCopies(Record):
    share: float  # of the samples that are close to a real image
    expected: float  # that share among the real images, with a standard error added
    pvalue: float  # against a tenth more than that; adjusted for the number of models
    alpha: float = field(repr=False)
    units: int = field(repr=False)  # the independent trials behind the share
    copies: Sequence[Copy]  # the closest first; empty unless the test rejects

    @listed
    def rejected(self) -> bool:
        return self.pvalue <= self.alpha

    def to_dict(self) -> dict[str, Any]:
        pairs = [
            {"sample": copy.sample, "original": copy.original, "closeness": copy.closeness} for copy in self.copies
        ]
        return super().to_dict() | {"copies": plain(pairs)}

    @property
    def in_words(self) -> str:
        return f"{self.share:.0%} of its samples are nearly the same as a real image"


def share_among_real(samples: Samples, shuffle: Shuffle) -> float:
    """With a standard error to spare, since a small reference may show none by luck."""
    real = samples.reference[shuffle.one_of_each(samples.unit_ids[samples.reference_name])]
    rows = torch.arange(len(real), device=real.device)
    probes = rows[shuffle.order(len(real))[:_PROBES]]
    nearest = nearest_rows(real[probes], real, (probes, rows))
    originals = nearest.rows[:, 0]
    around = nearest_rows(real[originals], real, (originals, rows), count=2)
    first, second = around.squared_distances.T
    spacing = torch.where(around.rows[:, 0] == probes, second, first)
    share = float((_closeness(nearest.squared_distances[:, 0], spacing, samples) <= _CLOSE).mean())
    return min(1, share + math.sqrt(share * (1 - share) / len(probes)))


def find_reference_copies(
    sets: Sets[FeatureSet], samples: Samples, expected: float, level: Level, shuffle: Shuffle
) -> dict[str, ReferenceCopies]:
    """The chance of accusing any model falsely is within the `level`."""
    level, reference, real = level.divided(len(samples.models)), samples.reference, samples.reference_name
    units = {name: torch.from_numpy(ids).to(reference.device) for name, ids in samples.unit_ids.items()}
    by_model = {}
    for name, model in samples.models.items():
        rows = shuffle.order(len(model))[:_PROBES]
        nearest = nearest_rows(model[rows], reference, (units[name][rows], units[real]))
        distinct, places = nearest.rows[:, 0].unique(return_inverse=True)
        spacing = nearest_rows(reference[distinct], reference, (units[real][distinct], units[real])).squared_distances
        closeness = _closeness(nearest.squared_distances[:, 0], spacing[places, 0], samples)
        share = float((closeness <= _CLOSE).mean())
        trials = min(len(distinct), math.ceil(independent_count(samples, name, rows)))  # one original is one trial
        tail = scipy.stats.binom.sf(math.floor(share * trials) - 1, trials, expected + _TOO_MANY * (1 - expected))
        pvalue = level.adjusted(tail)
        closest = closeness.argsort(kind="stable")[: int((closeness <= _CLOSE).sum()) if pvalue <= level.alpha else 0]
        images = set_images(name, sets.models[name], rows[closest].tolist(), PAIRS_SHOWN)
        originals = set_images(real, sets.reference, nearest.rows[closest, 0].tolist(), PAIRS_SHOWN)
        copies = [Copy(*parts) for parts in zip(images, originals, closeness[closest].tolist(), strict=True)]
        by_model[name] = ReferenceCopies(
            share=share, expected=expected, pvalue=pvalue, alpha=level.alpha, units=trials, copies=copies
        )
    return by_model


def _closeness(squared: torch.Tensor, spacing: torch.Tensor, samples: Samples) -> np.ndarray:
    """From squared distances. Where equal rows are common, as in a table of counts, real ones are close too."""
    rounding = max(1e-30, _ROUNDING * float(samples.reference[:_PROBES].var(0).sum()))
    return ((squared - rounding).clamp_min(0) / spacing.clamp_min(rounding)).sqrt().numpy(force=True)
