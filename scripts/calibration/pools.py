"""Digits and photographs as the studies of groups, classes, margins and ties draw from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from relfit.core.level import Level
from relfit.core.outcomes import Alternative
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from scripts.calibration.levels import LEVELS
from scripts.datasets import Labelled
from scripts.reporting import Rate, Study

NARROW = 48
POOL = 30_000


@dataclass(frozen=True)
class Pools:
    name: str
    real: Labelled
    faulty: np.ndarray  # a model's samples


def digits_and_photos(study: Study) -> list[Pools]:
    """The photographs go through the last of the networks."""
    data, digits = study.data.cifakes[-1], study.data.digits
    held_out = Labelled(digits.features[-10_000:], digits.labels[-10_000:])
    return [
        Pools("digits", held_out, study.data.generated(17, POOL, 0)[:10_000]),
        Pools(f"photographs, {data.network}", data.real, data.stable_diffusion.features),
    ]


def narrowed(features: np.ndarray, width: int = NARROW) -> np.ndarray:
    """Evenly spaced columns, for Rel-FID in samples that have fewer rows than the network has features."""
    return np.ascontiguousarray(features[:, :: max(1, features.shape[1] // width)][:, :width])


def pvalues(
    samples: Samples, rng: np.random.Generator, fid_width: int, margin: float | None = None
) -> dict[str, float]:
    """Of `compare`'s four tests: two-sided, or with a margin one-sided. A test that gives no verdict is left out."""
    options = MeasureOptions(Shuffle(rng), whole_distances=bool(margin))
    measured = measure(samples, ["mmd", "ume", "kid"], options)
    measured |= measure(samples.map(lambda each: torch.from_numpy(narrowed(each.numpy(), fid_width))), ["fid"], options)
    alternative: Alternative = "greater" if margin else "two-sided"
    return {
        name: each.compare("p", "q", Level(0.05), alternative, margin=margin).pvalue
        for name, each in measured.items()
        if not each.withheld
    }


def rates(outcomes: Sequence[Mapping[str, float]], tests: Sequence[str] = ("mmd", "ume", "kid", "fid")) -> list[str]:
    """In percent at α = 5% and 1%, marked where the whole 95% interval lies above the level."""
    cells = []
    for test in tests:
        found = [each[test] for each in outcomes if test in each]
        at = {level: Rate.of(pvalue <= level for pvalue in found) for level in LEVELS}
        marked = (f"{100 * rate.share:.1f}{' EXCESS' * int(rate.interval[0] > level)}" for level, rate in at.items())
        cells.append(" / ".join(marked) if found else "no verdict")
    return cells
