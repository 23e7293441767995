"""The images and the classes around which each of two models fits better."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import FeatureSet
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.estimate import EXTRAPOLATION_REACH, Estimate, Influence, merged_pairs, totals_of, variance
from relfit.core.inference import relative_test, with_holm
from relfit.core.level import Level, holm
from relfit.core.outcomes import RelativeResult
from relfit.core.records import Record
from relfit.core.sets import Samples, Sets, fewest_units, independent_count
from relfit.core.splits import Shuffle, hold_out, one_of_each_group, split_rows
from relfit.core.tiles import row_products
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.exhibits.pictures import STRIP_SIZE, SetImage, likest, random_strip, set_images
from relfit.exhibits.within_class import RowsBySet, comparable_units, in_one_mix, matched, matched_split, viewed
from relfit.kernels import ROUNDING_STEPS, Gaussian, Kernel
from relfit.locations.geometry import Geometry
from relfit.locations.selection import MOST_TRAINING_ROWS, rel_ume_of_columns
from relfit.locations.subjects import among_their_like, climbed, first_at_same_place, pick_varied

MIN_GALLERY_SAMPLES = 50
GALLERY_SIZE = 10
NARROWEST_BANDWIDTH = 0.34  # times the median distance
_ROWS_FOR_NARROWEST = 1000
_LEAD = 60  # times the weight of a gallery's other images
_PLAINLY_REAL = 5  # standard errors
_NEAR_IMAGES = 20  # only so many of a location's nearest images can stand for it
_NEIGHBOURS_SHARE = 0.01  # of all the rows, around an image
_FEWEST_NEIGHBOURS = 10  # that the smallest set is due among those
_CLEARLY_NEARER = 0.8  # of the worse model's error there. A stray neighbour or two then make no model better.
MOST_CANDIDATES = 333  # from each set
POOL_SHARE = 0.3  # of a model's samples, at most. A stored monitor holds the pictures of no more.
_ONE_SPLIT_FROM = 2 * MOST_TRAINING_ROWS  # such a set holds out enough rows, and a second split takes long
_CLASS_BANDWIDTH = 0.35  # of the median distance: the median itself spans several classes
_MOST_CLASS_LOCATIONS = 4000
_MOST_TESTED_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Example(SetImage):
    pvalue: float  # held out, and adjusted for the images of both galleries
    confirmed: bool
    other_model_makes: str  # "too few" or "too many"


@dataclass(frozen=True)
class Gallery(Record):
    """The images around which one model fits better."""

    pvalue: float = 1.0  # of the set, adjusted for the two galleries and for the splits
    images: Sequence[Example] = ()

    @property
    def merit(self) -> tuple[int, float]:
        return sum(image.confirmed for image in self.images), -self.pvalue


class Pool(NamedTuple):
    """The images that the galleries can show."""

    rows: dict[str, np.ndarray]  # by set
    points: Samples  # of every row, in one view for all the splits, so that no image can bear out opposite claims

    @classmethod
    def drawn(cls, points: Samples, shuffle: Shuffle) -> "Pool":
        training = split_rows(points, POOL_SHARE, shuffle, MOST_TRAINING_ROWS)[0]
        rows = {name: training[name][:MOST_CANDIDATES] for name in points.models}
        return cls(rows | {points.reference_name: np.arange(len(points.reference))}, points)

    def bears_out(self, name: str, rows: np.ndarray, worse: str) -> np.ndarray:
        """For each of these rows of a set, whether its neighbours show the `worse` model further off than the other.

        That model must have too few around a real image, and too many around one of its own. Neighbours are counted,
        since under a kernel a model with no image of some kind would gain by merely being less far from it.
        """
        sizes = {key: len(sample) for key, sample in self.points.named.items()}
        owners = np.arange(len(sizes)).repeat(list(sizes.values()))
        count = round(len(owners) * max(_NEIGHBOURS_SHARE, _FEWEST_NEIGHBOURS / min(sizes.values())))
        likeness = row_products(self.points.named[name][rows], torch.cat(self.points.all))
        likeness[
            np.arange(len(rows)), np.flatnonzero(owners == list(sizes).index(name))[rows]
        ] = -torch.inf  # no evidence of itself
        neighbours = owners[likeness.topk(count, sorted=False).indices.numpy(force=True)]
        shares = {key: (neighbours == number).sum(1) / sizes[key] for number, key in enumerate(sizes)}
        real = shares.pop(self.points.reference_name)
        excess = shares.pop(worse) - real
        (other,) = shares.values()
        return _CLEARLY_NEARER * (excess if name == worse else -excess) > np.abs(other - real)


def find_galleries(
    sets: Sets[FeatureSet], points: Samples, split: Sequence[RowsBySet], pool: Pool, level: Level
) -> dict[str, Gallery]:
    """Each model's gallery. The first rows of the `split` pick it, and the others test it."""
    training, test = map(points.take, split)
    centres = among_their_like(torch.cat([rows[:MOST_CANDIDATES] for rows in training.all]), training)
    kernel = gallery_kernel(training)
    picks = pick_varied(training, centres, GALLERY_SIZE, kernel)
    places, shown, whole = {}, {}, {}
    # The images of one place make one claim, so they pool their weights and share its p-value.
    alone, weights = {}, defaultdict[tuple[str, int], float](float)
    for worse, better in reversed(list(permutations(test.models))):
        indices, too_many, strengths = picks[better]
        locations = climbed(centres[indices], too_many, training.of_models([worse, better]), kernel)
        places[better] = first_at_same_place(locations, too_many, kernel)
        locations = locations[places[better]]
        shown[better] = _nearest_images(locations, too_many, points, pool, worse)
        columns = test.of_models([worse, better]).map(partial(kernel.columns, locations=locations))
        whole[better] = rel_ume_of_columns(columns, range(len(indices)), level.divided(2), "greater").pvalue
        for index, (place, weight) in enumerate(zip(places[better], pick_weights(strengths), strict=True)):
            if (better, place) not in alone:
                alone[better, place] = location_pvalue(columns, index, 1 if too_many[index] else -1, level)
            weights[better, place] += weight
    adjusted = dict(zip(alone, holm(list(alone.values()), list(weights.values())), strict=True))

    galleries = {}
    for better in picks:
        examples = []
        for name, claims in shown[better].items():
            images = set_images(name, sets.named[name], [claim.row for claim in claims])
            makes = "too few" if name == sets.reference_name else "too many"
            for image, claim in zip(images, claims, strict=True):
                pvalue = adjusted[better, places[better][claim.location]] if claim.is_borne_out else 1.0
                examples.append(
                    Example(**vars(image), pvalue=pvalue, confirmed=pvalue <= level.alpha, other_model_makes=makes)
                )
        is_borne_out = any(claim.is_borne_out for claims in shown[better].values() for claim in claims)
        examples.sort(key=lambda example: example.pvalue)
        galleries[better] = Gallery(whole[better] if is_borne_out else 1.0, examples)
    return galleries


def gallery_kernel(training: Samples) -> Kernel:
    """Few rows can only show a broad fault, so they get a wide kernel. To try several would cost too much in noise."""
    widening = max(1, _ROWS_FOR_NARROWEST / fewest_units(training)) ** (1 / 4)
    return Gaussian().fitted(*training.all).scaled(NARROWEST_BANDWIDTH * widening)


class _Shown(NamedTuple):
    location: int
    row: int
    is_borne_out: bool


def _nearest_images(
    locations: Tensor, too_many: Sequence[bool], points: Samples, pool: Pool, worse: str
) -> dict[str, list[_Shown]]:
    """By set, an image for each location and none twice: of the near ones, the nearest that bears out its claim.

    A model's own images show what it makes too many of, and real ones what it makes too few of.
    """
    shown = {}
    for name in dict.fromkeys(worse if many else points.reference_name for many in too_many):
        claims = [index for index, many in enumerate(too_many) if many == (name == worse)]
        likeness = locations[claims] @ points.named[name][pool.rows[name]].T
        near = likeness.topk(min(_NEAR_IMAGES, likeness.shape[1])).indices
        candidates = near.unique().numpy(force=True)
        holds = torch.zeros_like(likeness[0], dtype=torch.bool)
        holds[candidates] = torch.from_numpy(pool.bears_out(name, pool.rows[name][candidates], worse)).to(holds.device)
        is_fit = torch.zeros_like(likeness, dtype=torch.bool).scatter_(1, near, True) & holds
        chosen = zip(claims, likest(likeness + 4 * is_fit), is_fit, strict=False)
        shown[name] = [_Shown(claim, int(pool.rows[name][place]), bool(fit[place])) for claim, place, fit in chosen]
    return shown


def pick_weights(strengths: Sequence[float]) -> np.ndarray:
    """Most of alpha goes to the picks that looked real on the training rows, and most of that to the first."""
    return np.exp(4 * np.minimum(strengths, _PLAINLY_REAL)) * np.where(np.arange(len(strengths)) == 0, _LEAD, 1)


def location_pvalue(columns: Samples, index: int, sign: int, level: Level) -> float:
    """Against P being further off than Q at one location, in the direction `sign` that the training rows gave.

    With the witnesses δ = μ − μ_R, Rel-UME's δ_P² > δ_Q² then says sign (δ_P − δ_Q) > 0 and sign (δ_P + δ_Q) > 0.
    Testing these linear claims has more power than testing the squares, and needs no correction, since both must hold.
    """
    values = columns.map(lambda column: column[:, index].double())

    def mean(name: str) -> Estimate:
        rows = values.named[name]
        error = ROUNDING_STEPS * torch.finfo(columns.reference.dtype).eps * rows.mean()
        influence = Influence(rows, columns.units(name), is_reference=name == columns.reference_name)
        return sign * Estimate(rows.mean(), {name: influence}, error)

    p, q, real = map(mean, [*columns.models, columns.reference_name])
    both, twice_real = p + q, 2 * real
    # The second claim rests on the few real rows near the location. By luck they are too few, and seem precise; or
    # they are many, and seem imprecise.
    unseen = unseen_in_reference(*values.all)
    if unseen:
        guarded = replace(both, least_variance=float(variance(both - twice_real)) + unseen)
    else:
        guarded = both.shifted(shortfall_by_skew(both - twice_real))
    return max(relative_test(*claim, level, "greater").pvalue for claim in [(p, q), (guarded, twice_real)])


def unseen_in_reference(p: Tensor, q: Tensor, reference: Tensor) -> float:
    """What the variance of mean(p) + mean(q) − 2 mean(reference) lacks if the reference has missed its long tail.

    Under the null it lies midway between the models. If they vary more on average, its variance is pooled with theirs.
    """
    gap = float((p.var() + q.var()) / 2 - reference.var())
    weight = 1 / (1 + len(reference) * (1 / len(p) + 1 / len(q)) / 2)
    return 4 * weight * max(0.0, gap) / len(reference)


def shortfall_by_skew(estimate: Estimate) -> float:
    """What to add to a positive sum of means whose long tail points upwards, before it is tested against zero.

    A large value then comes with a large standard error, so the plain test rejects too seldom. This is the quadratic
    term of Johnson's (1978) corrected t statistic. `variance_at_null` guards against a tail that points downwards.
    """
    totals = totals_of(merged_pairs(estimate))
    spread = float(totals.square().sum()) or 1.0
    statistic = min(max(0.0, float(estimate.value)) / spread**0.5, EXTRAPOLATION_REACH)
    return max(0.0, float(totals.pow(3).sum())) / spread * statistic**2 / 3


@dataclass(frozen=True)
class Exhibits:
    galleries: dict[str, Gallery]
    strips: dict[str, list[np.ndarray]]
    classes: dict[str, RelativeResult] = field(default_factory=dict)


def shown_rows(count: int, groups: np.ndarray | None, shuffle: Shuffle) -> list[int]:
    """Every row of a model whose picture a gallery or a strip might show."""
    order = shuffle.order(count)
    candidates = shuffle.deal(count, groups).argsort(kind="stable")
    most = MOST_CANDIDATES if groups is not None else min(MOST_CANDIDATES, round(POOL_SHARE * count))
    return list(dict.fromkeys([*order[:STRIP_SIZE].tolist(), *candidates[:most].tolist()]))


def find_exhibits(sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> Exhibits:
    """The exhibits of two models. If the data picked that pair, divide the `level` among all the possible pairs."""
    strips = {name: random_strip(feature_set, shuffle) for name, feature_set in sets.named.items()}
    if comparable_units(samples, shuffle) < MIN_GALLERY_SAMPLES:
        return Exhibits({name: Gallery() for name in sets.models}, strips)
    # Each half picks for the other. A small subject needs every row, and so each is tested once.
    is_large = min(map(len, samples.all)) >= _ONE_SPLIT_FROM
    splits, tried = [shuffle] if is_large else [shuffle, shuffle.backwards()], []
    for split in splits:
        training, test = matched_split(samples, 1 / 2, split, MOST_TRAINING_ROWS)
        points = viewed(samples, training)
        if split is shuffle:
            pool = Pool.drawn(points, shuffle)
        tried.append(find_galleries(sets, points, (training, test), pool, level.divided(len(splits))))
    galleries = {
        name: max((by_model[name] for by_model in tried), key=lambda gallery: gallery.merit) for name in tried[0]
    }
    if not sets.reference.labels:  # matching would copy every set's features for nothing
        return Exhibits(galleries, strips)
    labels = list(compress(sets.reference.labels, in_one_mix(samples, shuffle)[samples.reference_name]))
    classes = compare_classes(matched(samples, shuffle).with_columns(labels={}), labels, level, shuffle)
    return Exhibits(galleries, strips, classes)


def compare_classes(
    samples: Samples, labels: Sequence[str], level: Level, shuffle: Shuffle
) -> dict[str, RelativeResult]:
    """Rel-UME with held-out reference images of one class as the locations, for each class."""
    if not labels:
        return {}
    # Held out at random, not by class, or the remaining reference would have other class proportions.
    units = round(independent_count(samples, samples.reference_name))
    count = min(units // 5, RANDOM_LOCATIONS * len(set(labels)), _MOST_CLASS_LOCATIONS, units - MIN_SAMPLES)
    held_out = one_of_each_group(samples, samples.reference_name, shuffle)[:count]
    points = samples.map(Geometry.fitted(samples.reference[held_out]))
    kernel = Gaussian().fitted(*points.all).scaled(_CLASS_BANDWIDTH)
    tested = hold_out(points, {samples.reference_name: count}, shuffle)
    tested = tested.take(
        {name: shuffle.order(len(sample))[:_MOST_TESTED_ROWS] for name, sample in tested.named.items()}
    )
    columns = tested.map(partial(kernel.columns, locations=points.reference[held_out]))
    members: dict[str, list[int]] = {}
    for position, row in enumerate(held_out):
        members.setdefault(labels[row], []).append(position)
    results = [
        rel_ume_of_columns(columns, positions[:RANDOM_LOCATIONS], level, family=len(members))
        for positions in members.values()
    ]
    return dict(zip(members, with_holm(results), strict=True))
