"""Faults that touch a model's samples as a whole, and so are too large for a finding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its submodules load on first use

from relfit.core.level import Level
from relfit.core.records import Record
from relfit.core.splits import Shuffle, halves, independent_rows
from relfit.exhibits.appearance import Difference
from relfit.exhibits.findings import Examined, Finding
from relfit.exhibits.pictures import IMAGES_SHOWN, SetImage, set_images
from relfit.exhibits.shares import count_parts

_MEASURED = 300  # images of each set
_APART = 0.5  # by which the two shares must be shown to differ


@dataclass(frozen=True, eq=False)
class WholeSet(Record):
    """Most of a model's samples are unlike the real images: to the network, to the eye, or to both."""

    shares: tuple[float, float] | None  # of its samples and of the real images, on its side of a plane that parts them
    differences: Sequence[Difference]
    images: Sequence[SetImage]  # typical samples
    contrast: Sequence[SetImage]  # typical real images


def whole_set_fault(
    examined: Examined, findings: list[Finding], level: Level, shuffle: Shuffle
) -> tuple[WholeSet | None, list[Finding]]:
    """One model's fault, if it has one, and its `findings` with a mark on those that only repeat that."""
    sets, points, rows, appearances = examined
    picking, tested = halves(points, shuffle)
    of_model, of_reference = (sample.mean(0) for sample in points.take(picking).all)
    middle, across = (of_model + of_reference) / 2, of_model - of_reference
    # Positive on the model's side of the plane halfway between the two means.
    scores = points.map(lambda sample: ((sample - middle) @ across).numpy(force=True)).named
    _, (made, real) = count_parts({name: scores[name][tested[name]] > 0 for name in scores}, points.take(tested).groups)
    is_apart = made.interval(level.per_claim / 2).low - real.interval(level.per_claim / 2).high > _APART
    places = {name: independent_rows(points, name, shuffle)[:_MEASURED] for name in scores}
    differences = examined.differences(places, level.divided(2))
    if not (is_apart or differences):
        return None, findings

    def typical(name: str) -> list[SetImage]:
        """The images nearest to the middle of their set, both to the network and to the eye."""
        score = dict(zip(rows[name][places[name]].tolist(), scores[name][places[name]], strict=True))
        measured = appearances.of(name, list(score)) or dict.fromkeys(score, np.empty(0))
        ranks = scipy.stats.rankdata([[score[row], *looks] for row, looks in measured.items()], axis=0)
        nearest = np.square(ranks - ranks.mean(0)).sum(1).argsort(kind="stable")[:IMAGES_SHOWN]
        return set_images(name, sets.named[name], np.array(list(measured))[nearest].tolist())

    def is_explained(finding: Finding) -> bool:
        """Whether it has no edge of its own, or has even shares among the rows on its side of the plane."""
        side = {name: (scores[name] > 0) == (finding.kind == "too many") for name in scores}
        if finding.at_least or not all(map(np.any, side.values())):
            return True
        inside = {name: np.isin(rows[name][side[name]], finding.rows[name]) for name in side}
        _, counts = count_parts(inside, points.take(side).groups)
        return counts.pvalue(finding.kind) > level.per_claim

    said, marked = {difference.word for difference in differences}, []
    for finding in findings:
        names = {*finding.words, *filter(None, [finding.mostly])}
        looks = {difference.word for difference in finding.differences}
        # A slice of the whole set looks like it, and then a little darker or redder by chance.
        is_slice = finding.at_least and not looks.isdisjoint(said)
        is_new = not names <= said or not (looks <= said or is_slice)
        marked.append(replace(finding, repeats_whole_set=is_apart and not is_new and is_explained(finding)))
        said |= names | looks
    return WholeSet((made.share, real.share) if is_apart else None, differences, *map(typical, scores)), marked
