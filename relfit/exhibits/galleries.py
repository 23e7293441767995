"""The images around which each of two models fits better."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import FeatureSet
from relfit.core.columns import fewest_units
from relfit.core.estimate import EXTRAPOLATION_REACH, Estimate, Influence, merged_pairs, totals_of, variance
from relfit.core.inference import relative_test
from relfit.core.level import Level, holm
from relfit.core.records import Record
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle, split_rows
from relfit.exhibits.pictures import SetImage, likest, set_images
from relfit.kernels import ROUNDING_STEPS, Gaussian, Kernel
from relfit.locations.selection import MOST_TRAINING_ROWS, rel_ume_of_columns
from relfit.locations.subjects import among_their_like, climbed, first_at_same_place, pick_varied

MIN_GALLERY_SAMPLES = 50
GALLERY_SIZE = 10
NARROWEST_BANDWIDTH = 0.34  # times the median distance
_ROWS_FOR_NARROWEST = 1000
_LEAD = 60  # times the weight of a gallery's other images
_PLAINLY_REAL = 5  # standard errors
MOST_CANDIDATES = 333  # from each of the three sets
POOL_SHARE = 0.3  # of a set, at most. A stored monitor holds the pictures of no more.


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

    features: Tensor
    origins: list[tuple[str, int]]  # each one's set and row
    witnesses: dict[str, Tensor]  # by model: around each image, its mean kernel value less the reference's

    @classmethod
    def drawn(cls, samples: Samples, shuffle: Shuffle, kernel: Kernel) -> "Pool":
        training = split_rows(samples, POOL_SHARE, shuffle, MOST_TRAINING_ROWS)[0]
        origins = [(name, int(row)) for name, rows in training.items() for row in rows[:MOST_CANDIDATES]]
        features, means = _features_of(origins, samples), {}
        for name, sample in samples.named.items():
            itself = features.new_tensor([origin == name for origin, _ in origins])  # an image is no evidence of itself
            sums = sum(kernel.columns(part, features).sum(0) for part in sample.split(MOST_TRAINING_ROWS))
            means[name] = (sums - itself) / (len(sample) - itself)
        return cls(features, origins, {name: means[name] - means[samples.reference_name] for name in samples.models})

    def seen_in(self, samples: Samples) -> "Pool":
        """In another view. The witnesses stay, so that no image can bear out opposite claims."""
        return self._replace(features=_features_of(self.origins, samples))

    def bears_out(self, worse: str, too_many: Sequence[bool]) -> Tensor:
        """(claims, images): whether that model is off in this direction there, and further than the other."""
        (other,) = (each for name, each in self.witnesses.items() if name != worse)
        return other.new_tensor([1 if many else -1 for many in too_many])[:, None] * self.witnesses[worse] > other.abs()


def _features_of(origins: Sequence[tuple[str, int]], samples: Samples) -> Tensor:
    return torch.cat([each[[row for origin, row in origins if origin == name]] for name, each in samples.named.items()])


def find_galleries(
    sets: Sets[FeatureSet], training: Samples, test: Samples, pool: Pool, level: Level
) -> dict[str, Gallery]:
    """Each model's gallery. The `pool` only shows what the training rows pick."""
    centres = among_their_like(torch.cat([rows[:MOST_CANDIDATES] for rows in training.all]), training)
    kernel = gallery_kernel(training)
    picks, whole = pick_varied(training, centres, GALLERY_SIZE, kernel), {}
    borne_out = dict[str, list[bool]]()
    # The images of one place make one claim, so they pool their weights and share its p-value.
    places, alone, weights = {}, {}, defaultdict[tuple[str, int], float](float)
    for worse, better in reversed(list(permutations(test.models))):
        indices, too_many, strengths = picks[better]
        locations = climbed(centres[indices], too_many, training.of_models([worse, better]), kernel)
        places[better] = first_at_same_place(locations, too_many, kernel)
        locations = locations[places[better]]
        picks[better] = picks[better]._replace(indices=_nearest_images(locations, too_many, pool, worse))
        borne_out[better] = pool.bears_out(worse, too_many)[:, picks[better].indices].diagonal().tolist()
        columns = test.of_models([worse, better]).map(partial(kernel.columns, locations=locations))
        whole[better] = rel_ume_of_columns(columns, range(len(indices)), level.divided(2), "greater")
        for index, (place, weight) in enumerate(zip(places[better], pick_weights(strengths), strict=True)):
            if (better, place) not in alone:
                alone[better, place] = location_pvalue(columns, index, 1 if too_many[index] else -1, level)
            weights[better, place] += weight
    adjusted = dict(zip(alone, holm(list(alone.values()), list(weights.values())), strict=True))

    galleries = {}
    for name, each in picks.items():
        origins = [pool.origins[index] for index in each.indices]
        faults = ["too many" if many else "too few" for many in each.too_many]
        images: dict[tuple[str, int], SetImage] = {}
        for key, feature_set in sets.named.items():
            rows = [row for origin, row in origins if origin == key]
            images |= {(key, row): image for row, image in zip(rows, set_images(key, feature_set, rows), strict=True)}
        claims = zip(places[name], borne_out[name], strict=False)
        pvalues = [adjusted[name, place] if is_borne_out else 1.0 for place, is_borne_out in claims]
        examples = [
            Example(**vars(images[origin]), pvalue=pvalue, confirmed=pvalue <= level.alpha, other_model_makes=makes)
            for origin, makes, pvalue in zip(origins, faults, pvalues, strict=False)
        ]
        galleries[name] = Gallery(whole[name].pvalue, sorted(examples, key=lambda example: example.pvalue))
    return galleries


def gallery_kernel(training: Samples) -> Kernel:
    """Few rows can only show a broad fault, so they get a wide kernel. To try several would cost too much in noise."""
    widening = max(1, _ROWS_FOR_NARROWEST / fewest_units(training)) ** (1 / 4)
    return Gaussian().fitted(*training.all).scaled(NARROWEST_BANDWIDTH * widening)


def _nearest_images(locations: Tensor, too_many: Sequence[bool], pool: Pool, worse: str) -> list[int]:
    """One for each, and none twice, from those that bear out its claim while there are any.

    A model's own images show what it makes too many of, and others the rest.
    """
    is_own = locations.new_tensor([name == worse for name, _ in pool.origins])
    preference = locations.new_tensor([2 if many else -2 for many in too_many])[:, None] * is_own
    return likest(locations @ pool.features.T + preference + 8 * pool.bears_out(worse, too_many))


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
    if unseen := unseen_in_reference(*values.all):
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
