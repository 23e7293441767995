"""What a model makes too few or too many of, by a scan of all the rows; and faults too large for such a finding."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.records import Record, listed
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle, halves, independent_rows, thinned
from relfit.exhibits.appearance import Appearances, Difference
from relfit.exhibits.pictures import IMAGES_SHOWN, SetImage, likest, set_images
from relfit.exhibits.shares import FaultKind, Shares, count_parts
from relfit.exhibits.words import distinctive_words, prompted_images
from relfit.locations.scan import Pooled, assign, find_regions

MIN_FINDING_SAMPLES = 50
MOST_FITTING_ROWS = 2500  # of each set, for the view
_MOST_MEASURED = 40  # images of each side, for a finding's appearance
_MEASURED = 300  # images of each set
_APART = 0.5  # by which the two shares must be shown to differ


@dataclass(frozen=True, kw_only=True, eq=False)
class Finding(Shares):
    """One fault of one model. Its images are the reference's for "too few", and the model's for "too many"."""

    images: Sequence[SetImage]
    contrast: Sequence[SetImage] = ()  # for each of those, the nearest image of the other side
    differences: Sequence[Difference] = ()  # in how the model's images of this kind look, beside the real ones
    # If the fault is that each image looks like another class than this one, its label.
    labels: Sequence[str] = field(default=(), repr=False)
    mostly: str | None  # the class of most of the images in the region, if they have classes and one stands out
    words: Sequence[str] = ()  # that set the prompts of those images apart
    at_least: bool = False  # the search stopped at its largest region, so the fault may be larger
    repeats_whole_set: bool = False  # it is only a part of the fault of the whole set, with nothing of its own
    rows: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)  # by set, all the rows that it counts

    @listed
    def off_label(self) -> bool:
        return len(self.labels) > 0


class Examined(NamedTuple):
    """One model beside the reference. The `points` are those of these `rows` of the `sets`, in the view."""

    sets: Sets[FeatureSet]
    points: Samples
    rows: dict[str, np.ndarray]
    appearances: Appearances

    def images(self, name: str, places: Sequence[int]) -> Sequence[SetImage]:
        rows = self.rows[name][places].tolist()
        if self.points.prompts:
            return prompted_images(self.sets, name, rows, self.points.prompts[name][places])
        return set_images(name, self.sets.named[name], rows)

    def differences(self, places: Mapping[str, np.ndarray], level: Level) -> list[Difference]:
        return self.appearances.differences({name: self.rows[name][places[name]].tolist() for name in places}, level)


def find_findings(examined: Examined, level: Level, shuffle: Shuffle) -> list[Finding]:
    """One model's confirmed findings, strongest first."""
    sets, points, rows, _ = examined
    regions = find_regions(_exchangeable(points, shuffle), level.per_claim, shuffle.generator())
    owners = {name: assign(sample, regions) for name, sample in points.named.items()}
    counts, findings = count_parts(owners, points.groups, len(regions) + 1), []
    for index, region in enumerate(regions):
        kind: FaultKind = "too many" if region.too_many else "too few"
        # A later scan sees only what is left, in which a kind with its right share may look too common or too rare.
        pvalue = max(region.pvalue, counts[index].pvalue(kind) if index else 0)
        if pvalue > level.per_claim:
            continue
        name, other = list(points.named)[:: 1 if region.too_many else -1]
        inside = np.flatnonzero(owners[name] == index)
        inside = inside[_by_likeness(points.named[name][inside], region.caps[0].centre)]
        shown = inside[:IMAGES_SHOWN].tolist()
        prompts = points.prompts[name].tolist() if points.prompts else []
        finding = Finding.tested(
            kind,
            pvalue,
            counts[index],
            level,
            picked_among=region.searched,
            rows={key: rows[key][owners[key] == index] for key in owners},
            at_least=region.caps[-1].is_full,
            images=examined.images(name, shown),
            contrast=examined.images(other, likest(points.named[name][shown] @ points.named[other].T)),
            differences=examined.differences(
                _held_out_around(points, name, inside, shuffle), level.divided(len(regions))
            ),
            mostly=_majority(sets.named[name].labels, rows[name][inside].tolist()),
            words=distinctive_words(prompts, inside.tolist(), points.groups.get(name)) if prompts else [],
        )
        findings.append(finding)
    return sorted(findings, key=lambda finding: finding.pvalue)


def _by_likeness(points: Tensor, centre: Tensor) -> np.ndarray:
    return (points @ centre).argsort(descending=True, stable=True).numpy(force=True)


def _held_out_around(points: Samples, name: str, inside: np.ndarray, shuffle: Shuffle) -> dict[str, np.ndarray]:
    """One half of the sets says where the rows `inside` lie. These are the other half's nearest rows, by set."""
    picking, held_out = halves(points, shuffle)
    picked, around = np.intersect1d(inside, picking[name]), {}
    centre = points.named[name][picked].sum(0)
    count = len(np.unique(points.groups[name][picked])) if name in points.groups else len(picked)
    for key, sample in points.named.items():
        rows = np.intersect1d(held_out[key], independent_rows(points, key, shuffle))
        around[key] = rows[_by_likeness(sample[rows], centre)[: min(count, _MOST_MEASURED)]]
    return around


def scanned_rows(pair: Samples, rows: dict[str, np.ndarray], shuffle: Shuffle) -> dict[str, np.ndarray]:
    """Those of the `rows` that the scan permutes, in a random order."""
    numbers = pair.map(lambda sample: torch.arange(len(sample), device="cpu")).take(rows)
    pooled = _exchangeable(numbers, shuffle)
    kept = dict(zip(rows, (pooled.points.numpy()[side] for side in (pooled.is_model, ~pooled.is_model)), strict=True))
    shuffled = {name: of_set[shuffle.order(len(of_set))] for name, of_set in rows.items()}
    return {name: of_set[np.isin(of_set, kept[name])] for name, of_set in shuffled.items()}


def _exchangeable(pair: Samples, shuffle: Shuffle) -> Pooled:
    """Groups can change sample only with groups of their own size and class, so the larger ones are cut down.

    A prompt or a pair that both samples share makes them more alike than chance, which only makes the scan cautious.
    """
    groups = [pair.groups.get(name, np.arange(len(sample))) for name, sample in pair.named.items()]
    size = min(int(np.median(np.unique(ids, return_counts=True)[1])) for ids in groups)
    labels = np.concatenate([pair.labels.get(name, np.zeros(len(sample))) for name, sample in pair.named.items()])
    units = np.concatenate([2 * np.unique(ids, return_inverse=True)[1] + side for side, ids in enumerate(groups)])
    classes, order = np.unique(labels, return_inverse=True)[1], shuffle.order(len(units))
    order = order[units[order].argsort(kind="stable")]
    firsts = np.searchsorted(units[order], units[order])
    is_drawn = np.concatenate([thinned(ids, size, shuffle) for ids in groups])[order]
    kept = order[is_drawn & (np.arange(len(order)) - firsts < size) & (classes[order] == classes[order][firsts])]
    kept = kept[shuffle.order(len(kept))]
    strata = classes[kept] * (size + 1) + np.bincount(units[kept])[units[kept]]
    return Pooled(torch.cat(pair.all)[kept], kept < len(groups[0]), units[kept], strata)


def _majority(labels: Sequence[str], rows: Sequence[int]) -> str | None:
    """The class of over half of the rows, unless it has nearly that share of its whole set."""
    if not labels:
        return None
    ((label, count),) = Counter(labels[row] for row in rows).most_common(1)
    return label if count / len(rows) > max(0.5, 0.25 + labels.count(label) / len(labels)) else None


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
