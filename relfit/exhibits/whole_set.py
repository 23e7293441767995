"""Faults that touch a model's samples as a whole, and so are too large for a finding."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.records import Record
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle, halves, independent_rows
from relfit.exhibits.appearance import Appearances, Difference
from relfit.exhibits.findings import Finding
from relfit.exhibits.pictures import IMAGES_SHOWN, SetImage, set_images
from relfit.exhibits.shares import Count, excess_pvalue

_MEASURED = 300  # images of each set
_APART = 0.5  # by which the two shares must be shown to differ


class Side(NamedTuple):
    """One set's rows, and which of them lie on the model's side of the plane."""

    rows: np.ndarray
    is_models_side: np.ndarray
    groups: np.ndarray | None


@dataclass(frozen=True, eq=False)
class WholeSet(Record):
    """Most of a model's samples are unlike the real images: to the network, to the eye, or to both."""

    shares: tuple[float, float] | None  # of its samples and of the real images, on its side of a plane that parts them
    differences: Sequence[Difference]
    images: Sequence[SetImage]  # typical samples
    contrast: Sequence[SetImage]  # typical real images
    sides: Mapping[str, Side] = field(default_factory=dict, repr=False)  # by set

    def marked(self, findings: Sequence[Finding], level: Level) -> Iterator[Finding]:
        """A finding repeats this fault if it brings no new word, and says no more than the plane does."""
        said = {each.word for each in self.differences}
        for finding in findings:
            names, looks = (
                {*finding.words, *filter(None, [finding.mostly])},
                {each.word for each in finding.differences},
            )
            # A slice of the whole set looks like it, and then a little darker or redder by chance.
            is_slice = finding.at_least and not looks.isdisjoint(said)
            is_new = not names <= said or not (looks <= said or is_slice)
            yield replace(finding, repeats_whole_set=not is_new and self._explains(finding, level))
            said |= names | looks

    def _explains(self, finding: Finding, level: Level) -> bool:
        """Whether it has no edge of its own, or has even shares among the rows on its side of the plane."""
        if self.shares is None:
            return False
        if finding.at_least:
            return True
        counts, too_many = [], finding.kind == "too many"
        for name, (rows, is_models_side, groups) in self.sides.items():
            if not (own := is_models_side == too_many).any():
                return True
            counts.append(Count.of(np.isin(rows[own], finding.rows[name]), None if groups is None else groups[own]))
        return excess_pvalue(*counts[:: 1 if too_many else -1]) > level.per_claim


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

    sides = {name: Side(rows[name], each > 0, points.groups.get(name)) for name, each in scores.items()}
    images, contrast = map(typical, scores)
    return WholeSet((made.share, real.share) if is_apart else None, differences, images, contrast, sides)
