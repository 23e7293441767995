"""Faults that touch a model's samples as a whole, and so are too large for a finding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its submodules load on first use

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle, halves, independent_rows
from relfit.exhibits.appearance import Appearances, Difference
from relfit.exhibits.pictures import IMAGES_SHOWN, SetImage, set_images
from relfit.exhibits.shares import Count

_MEASURED = 300  # images of each set
_APART = 0.5  # by which the two shares must be shown to differ


@dataclass(frozen=True, eq=False)
class WholeSet:
    """Most of a model's samples are unlike the real images: to the network, to the eye, or to both."""

    shares: tuple[float, float] | None  # of its samples and of the real images, on its side of a plane that parts them
    differences: Sequence[Difference]
    images: Sequence[SetImage]  # typical samples
    contrast: Sequence[SetImage]  # typical real images

    def to_dict(self) -> dict[str, Any]:
        lists = {key: [each.to_dict() for each in getattr(self, key)] for key in ("differences", "images", "contrast")}
        return {"shares": self.shares and list(self.shares), **lists}


def whole_set_fault(
    sets: Sets[FeatureSet],
    points: Samples,
    rows: dict[str, np.ndarray],
    appearances: Appearances,
    level: Level,
    shuffle: Shuffle,
) -> WholeSet | None:
    """One model's fault, if it has one. The `points` are those of these `rows` of the sets."""
    picking, tested = halves(points, shuffle)
    own, other = (each.mean(0) for each in points.take(picking).all)
    # Positive on the model's side of the plane halfway between the two means.
    scores = {
        name: ((each - (own + other) / 2) @ (own - other)).numpy(force=True) for name, each in points.named.items()
    }
    groups = points.take(tested).groups
    made, real = (Count.of(each[tested[name]] > 0, groups.get(name)) for name, each in scores.items())
    is_apart = made.interval(level.per_claim / 2).low - real.interval(level.per_claim / 2).high > _APART

    places = {name: independent_rows(points, name, shuffle)[:_MEASURED] for name in scores}
    differences = appearances.differences(
        {name: rows[name][each].tolist() for name, each in places.items()}, level.divided(2)
    )
    if not (is_apart or differences):
        return None

    def typical(name: str) -> list[SetImage]:
        """The images nearest to the middle of their set, both to the network and to the eye."""
        score = dict(zip(rows[name][places[name]].tolist(), scores[name][places[name]], strict=True))
        measured = appearances.of(name, list(score)) or dict.fromkeys(score, np.empty(0))
        ranks = scipy.stats.rankdata([[score[row], *each] for row, each in measured.items()], axis=0)
        nearest = np.square(ranks - ranks.mean(0)).sum(1).argsort(kind="stable")[:IMAGES_SHOWN]
        return set_images(name, sets.named[name], np.array(list(measured))[nearest].tolist())

    return WholeSet((made.share, real.share) if is_apart else None, differences, *map(typical, scores))
