"""Rel-FID: the Fréchet distance as a test needs it, at one sample size and without its bias.

The bias falls as 1/n and grows with a sample's spread, so it favours a model with too little variety. Halving both
sets doubles it, which gives the estimate 2 FID_n − (FID of the first halves + FID of the second halves) / 2.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from feature_extractors import Caveat, StoredMoments
from relfit.core.class_average import ByModel, estimate_by_class, rows_by_class
from relfit.core.estimate import DistanceReading, Estimate
from relfit.core.readings import mended
from relfit.core.sets import MIN_CLASS_ROWS, Samples, independent_count
from relfit.core.splits import Shuffle, halves
from relfit.discrepancies import frechet
from relfit.discrepancies.frechet import Moments, SampleMoments
from relfit.discrepancies.standings import Measurement, MeasureOptions

# What is left of the bias, as a share of what was removed, with room to spare: see docs/figures/error-rates.md.
_LEAST_DOUBT = 0.1
_DOUBT_AT_FULL_RANK = 0.4
_ROWS_FOR_ONE_SPLIT = 150  # fewer rows are halved several times, since one halving is then very noisy
_MOST_SPLITS = 4
_SPLIT_NOISE = 0.6  # the variance that the halving adds, as a share of the rest, if the distance is all bias
_ROWS_PER_FEATURE = 10  # behind moments that are taken as exact
_WIDE = 64  # a table of fewer features may well have columns that follow from the others
_LOST_IN_ROUNDING = 1e-8  # an eigenvalue, as a share of their sum
_IN_DOUBT = (
    "Rel-FID names no winner: the models differ in how much bias was removed, and what may be left of it could "
    "explain the difference. More samples would settle it."
)


def measure(samples: Samples, metrics: Sequence[str], options: MeasureOptions) -> list[Measurement]:
    cut, width = _to_equal_sizes(samples, options.shuffle), samples.all[0].shape[1]
    fewest = min(_fewest_in_a_class(cut, name) for name in cut.named)
    debias = options.debias and fewest > max(
        width, MIN_CLASS_ROWS - 1
    )  # a class that was found may be too small to halve
    with options.progress.bar("Fréchet distances", None if cut.labels else len(cut.models), "models") as bar:
        (estimates,) = estimate_by_class(
            cut, partial(_estimates, options=replace(options, debias=debias), on_model=bar.update)
        )
    measurement = Measurement(mended(estimates, cut))

    warnings = [] if options.debias else few_samples_for_frechet(int(fewest), width)
    if any(len(cut.models[name]) < len(model) for name, model in samples.models.items()):
        text = (
            f"Rel-FID used {min(map(len, cut.models.values())):,} random samples of each model: FID's bias depends on "
            "the sample size, so unequal sizes would favour the larger sample."
        )
        warnings.append(Caveat(text, serious=not options.debias))
    if samples.paired == "all" and not options.debias:
        warnings.append(
            "With a paired reference, Rel-FID favours the model whose samples follow their partners more "
            "closely, even if its distribution is no better. Rel-MMD and Rel-KID do not."
        )
    unit = ("groups" if cut.groups else "samples") + (" in a class" if cut.labels else "")
    reason = (
        f"Rel-FID names no winner: it has n = {fewest:,.0f} {unit} for d = {width:,} features. With n ≤ d, "
        "FID is mostly a bias that cannot be removed, and that favours a model with less variety. "
        "Its distances are the plain FID."
    )
    withheld = _of_too_few_images(samples) or (None if debias == options.debias else reason)
    return [replace(measurement, warnings=tuple(warnings), withheld=withheld)]


def _of_too_few_images(samples: Samples) -> str | None:
    """Moments that record no count may tell it by their rank."""
    if samples.moments is None:
        return None
    count, covariance = samples.moments.count, samples.moments.covariance
    width = len(covariance)
    if count is None and width >= _WIDE:
        rank = np.linalg.matrix_rank(
            covariance.astype(float), tol=_LOST_IN_ROUNDING * covariance.trace(), hermitian=True
        )
        count = rank + 1 if rank < 0.9 * np.count_nonzero(covariance.diagonal()) else None
    if count is None or count >= _ROWS_PER_FEATURE * width:
        return None
    return (
        f"Rel-FID names no winner: the moments of {samples.reference_name} come from only {count:,} images for "
        f"{width:,} features, and the error in them favours a model with less variety. Give the images themselves."
    )


def few_samples_for_frechet(count: int, width: int, figure: str = "FID") -> list[str]:
    if count > width:
        return []
    return [
        f"{figure} has n = {count:,} samples for d = {width:,} features. With n ≤ d the covariance is singular and "
        "FID is mostly bias, which favours a model with less variety. Prefer KID or MMD."
    ]


def as_moments(stored: StoredMoments, device: torch.device) -> Moments:
    return Moments(*(torch.tensor(moment.astype(float), device=device) for moment in (stored.mean, stored.covariance)))


def _estimates(samples: Samples, options: MeasureOptions, on_model: Callable[[], object]) -> list[ByModel]:
    count = min(independent_count(samples, name) for name in samples.named)
    splits = int(np.clip(_ROWS_FOR_ONE_SPLIT // count, 1, _MOST_SPLITS)) * options.debias
    generator = options.shuffle.generator()
    halvings = [rows for _ in range(splits) for rows in halves(samples, Shuffle(generator))]
    is_tied = bool(samples.groups) or samples.paired == "all"
    by_row = [rows for _ in range(splits if is_tied else 0) for rows in _halves_by_row(samples, generator)]

    def whole_and_halves(name: str) -> tuple[SampleMoments, list[SampleMoments]]:
        parts = [SampleMoments(samples.named[name][rows[name]]) for rows in [*halvings, *by_row]]
        return SampleMoments(samples.named[name], parts[:2]), parts

    fixed, estimates = samples.moments and as_moments(samples.moments, samples.all[0].device), {}
    reference, real_halves = (
        (fixed, [fixed] * len(halvings + by_row)) if fixed else whole_and_halves(samples.reference_name)
    )
    width = len(reference.mean)
    doubt = max(_LEAST_DOUBT, _DOUBT_AT_FULL_RANK * (width / count) ** 2)
    # A group pulls the fitted covariance towards itself by more than its rows' own leverages, which are allowed for.
    hidden = width * (1 / count - 1 / min(map(len, samples.all)))
    for name in samples.models:
        model, own_halves = whole_and_halves(name)
        estimate = frechet.estimate(model, reference, unfitted=options.debias)
        if options.debias:
            biases = torch.stack(list(map(frechet.distance, own_halves, real_halves))) - estimate.value
            bias, if_fixed = biases[: len(halvings)].mean(), biases[len(halvings) :].mean()
            readings = {DistanceReading.FIXED_LIST: bias - if_fixed} if is_tied else {}
            estimate = replace(_debiased(estimate, float(bias), doubt, hidden), readings=readings)
        estimates[name] = estimate
        on_model()
    return [estimates]


def _halves_by_row(samples: Samples, generator: np.random.Generator) -> list[dict[str, np.ndarray]]:
    """They part groups, and a real row from its partners."""
    of_models, of_reference = (halves(samples.with_columns(groups={}), Shuffle(generator)) for _ in range(2))
    return [
        real | {name: made[name] for name in samples.models} for made, real in zip(of_models, of_reference, strict=True)
    ]


def _debiased(plain: Estimate, bias: float, doubt: float, hidden: float) -> Estimate:
    widening = math.sqrt(1 + hidden + _SPLIT_NOISE * min(1, max(0, bias) / max(float(plain.value), 1e-300)))
    widened = {role: replace(influence, rows=widening * influence.rows) for role, influence in plain.influences.items()}
    return Estimate(plain.value - bias, widened, 3 * plain.rounding_error, doubt * bias, _IN_DOUBT)


def _to_equal_sizes(samples: Samples, shuffle: Shuffle) -> Samples:
    """Class by class, if there are classes. Paired sets are of equal sizes already."""
    labels = {name: samples.labels.get(name, np.zeros(len(model))) for name, model in samples.models.items()}
    counts = [Counter(classes.tolist()) for classes in labels.values()]
    least, rows = {label: min(of_model[label] for of_model in counts) for label in counts[0]}, {}
    for name, classes in labels.items():
        if len(classes) > sum(least.values()):
            order = shuffle.order(len(classes))
            rows[name] = np.concatenate([order[classes[order] == label][:count] for label, count in least.items()])
    return samples.take(rows)


def _fewest_in_a_class(samples: Samples, name: str) -> float:
    labels = samples.labels.get(name, np.zeros(len(samples.named[name])))
    return min(independent_count(samples, name, rows) for rows in rows_by_class(labels).values())
