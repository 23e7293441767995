"""Targets and outputs in, a `Diff` out."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy

from feature_extractors import InputError, Progress, check_count, row_digests
from relfit.core.arrays import check_choice, no_effect
from relfit.core.caller import embed_options, isolated, warn
from relfit.core.design import Design, Groups
from relfit.core.inference import check_margin
from relfit.core.level import Level
from relfit.core.outcomes import Interval
from relfit.core.sets import check_models, effective_count
from relfit.core.splits import Rng, as_seed
from relfit.discrepancies.fidelity import Share, psnr, scaled_distances, unrelated_distance
from relfit.discrepancies.ratings import MeanRatings, Rated
from relfit.exhibits.pictures import rows_at_a_time
from relfit.results.diff import By, Changed, ChangedImage, Diff, ShareGate
from relfit.workflows.loading import name_sources
from relfit.workflows.partners import Partners, load_partners
from relfit.workflows.ratings import compare_means
from relfit.workflows.verdict import required_model

TOLERANCES = {"features": 0.5, "psnr": 30.0}  # docs/figures/diff.md has the outputs that they were chosen on
_THUMBNAILS = "pixels:8"  # by PSNR, these stand for features in the checks of the sets


def diff(
    models: Mapping[Any, Any],
    targets: Any,
    *,
    by: By = "features",
    tolerance: float | None = None,
    max_changed: float | None = None,
    require: str | None = None,
    margin: float | None = None,
    groups: Groups = None,
    prompts: Any = None,
    independent: bool = False,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Any,
) -> Diff:
    """Hold each output against its own target: which images changed, and which model is nearer.

    The targets are a base model's outputs on the same seeds, or the ground truth of a restoration. Two or more models
    are tested as in `compare_ratings`. A changed image need not be a worse one; `compare` answers that.

    Args:
        models: One or more sources of images, by name. Files are matched with the targets by name, and arrays by row.
        targets: Images or their features.
        by: With "features", a distance of 0 is the same image and 1 an unrelated one. "psnr" needs no network.
        tolerance: An image has changed if its distance is above this, by default 0.5; or its PSNR below it, by default
            30 dB.
        max_changed: A share. `gate.passed` then says whether the data show that fewer of the images change, for every
            model or for the required one.
        require, margin: As in `compare_ratings`.
        groups: As in `compare`, for any of the sets. Each group counts once.
        prompts: As in `compare`, for any of the sets. Images that share one are a group.
        independent: Look for no groups beyond those that are declared.
        alpha: How often equally good models may get a winner, and a model at the limit may pass.
        rng: A seed or a generator, for any `Sampler`.
        **options: Those of `embed`, such as `extractor`.

    Returns:
        A `Diff`, with each model's `changed` images and its mean in `means`. `better` is the winner's name or None.

    Example:
        >>> import numpy, relfit
        >>> base = numpy.random.default_rng(0).normal(size=(100, 16))
        >>> port = base + 0.01
        >>> port[17] = 0
        >>> [image.row for image in relfit.diff({"port": port}, base, progress=False).changed["port"].images]
        [17]
    """
    settings = embed_options(diff, options)
    level = Level(alpha)
    required = _checked(models, by, tolerance, max_changed, require, margin)
    tolerance = TOLERANCES[by] if tolerance is None else float(tolerance)
    is_chosen = settings.weights is not None or not (
        isinstance(settings.extractor, str) and settings.extractor == "auto"
    )
    unused = no_effect("extractor", by == "psnr" and is_chosen, "the PSNR needs no network")
    if by == "psnr":
        settings = replace(settings, extractor=_THUMBNAILS, weights=None, recipe=None, extractor_id=None, cache=False)
    sources = name_sources(models, targets, "all", "targets")
    design = Design("all", groups, prompts=prompts, independent=independent)
    partners = load_partners(sources, design, settings, as_seed(rng))
    target = sources.reference_name
    count = len(partners.sets.reference)
    with isolated():
        values = _psnrs(partners, Progress(settings.progress)) if by == "psnr" else _distances(partners)
        *of_models, of_targets = row_digests(partners.sets.all)
        is_identical = {name: digests == of_targets for name, digests in zip(values, of_models, strict=True)}
        if by == "features":  # equal images in different batches may differ by rounding
            values = {name: np.where(is_identical[name], 0, by_image) for name, by_image in values.items()}
        units = np.arange(count) if partners.groups is None else partners.groups
        check_count(target, len(np.unique(units)), 2, " groups")
        rated = MeanRatings(
            {name: Rated(by_image, units).by_prompt() for name, by_image in values.items()}, by == "psnr"
        )
        means, doubts = compare_means(rated, level, required, margin)
    is_changed = {
        name: by_image < tolerance if by == "psnr" else by_image > tolerance for name, by_image in values.items()
    }

    def changed(name: str) -> Changed:
        share = Share(float(is_changed[name].mean()), effective_count(units))
        bound = share.upper_bound(alpha)
        trials = share.trials_to_show(max_changed, alpha) if max_changed and bound >= max_changed else None
        return Changed(
            int(is_changed[name].sum()),
            share.value,
            share.interval(alpha),
            bound,
            int(is_identical[name].sum()),
            _images(partners, name, by, values[name], np.flatnonzero(is_changed[name])),
            trials and math.ceil(round(trials * count / share.trials, 6)),
        )

    changes = {name: changed(name) for name in values}
    gated = [required] if required else means.order
    under_limit = {name: changes[name].upper_bound < max_changed for name in gated} if max_changed else {}
    is_under = all(under_limit.values())
    share_gate = ShareGate(is_under) if max_changed else None
    verdict: dict[str, Any] = vars(means) | {
        "gate": replace(means.gate, changes_too_much=not is_under) if means.gate else share_gate,
        "intervals": {name: Interval(max(0.0, low), high) for name, (low, high) in means.intervals.items()},
    }
    result = Diff(
        **verdict,
        targets=target,
        by=by,
        tolerance=tolerance,
        changed=changes,
        max_changed=max_changed and float(max_changed),
        under_limit=under_limit,
        groups=None if partners.groups is None else len(np.unique(units)),
        design=partners.design,
        matched_by_name=partners.matched_by_name,
        extractor=None if by == "psnr" else partners.identity,
        warnings=[*partners.warnings, *unused, *doubts, *_changes_more(means.better, is_changed, units, level)],
        sets=partners.sets.named,
        by_image=values,
        is_identical=is_identical,
        prompts=partners.prompts,
        shares_prompts=design.has_prompts,
    )
    warn(result.warnings)
    return result


def _checked(
    models: Any, by: str, tolerance: Any, max_changed: Any, require: str | None, margin: float | None
) -> str | None:
    """Returns the name of the required model."""
    check_models(models, 1)
    check_choice("by", by, tuple(TOLERANCES))
    check_margin(margin, "a number of at least 0, in the units of the distance or the PSNR")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf):
        raise InputError(f"tolerance must be a number of at least 0; got {tolerance!r}.")
    if max_changed is not None and not (isinstance(max_changed, Real) and 0 < float(max_changed) < 1):
        raise InputError(f"max_changed must be a share above 0 and below 1, as 0.05 for 5%; got {max_changed!r}.")
    if len(models) == 1 and (require is not None or margin is not None):
        raise InputError(
            "require and margin hold a model against others. For one model, use max_changed (--max-changed)."
        )
    return required_model(require, {str(name): source for name, source in models.items()})


def _distances(partners: Partners) -> dict[str, np.ndarray]:
    targets = partners.samples.reference
    scale = unrelated_distance(targets, partners.sets.reference_name)
    return {name: scaled_distances(features, targets, scale) for name, features in partners.samples.models.items()}


def _psnrs(partners: Partners, progress: Progress) -> dict[str, np.ndarray]:
    sets, target, targets = partners.sets, partners.sets.reference_name, partners.sets.reference
    values = {name: np.empty(len(targets)) for name in sets.models}

    def pictures(name: str, rows: list[int]) -> dict[int, np.ndarray]:
        by_row = sets.named[name].pictures(rows)
        if len(by_row) < len(rows):
            raise InputError(f"{name}: the PSNR needs the images, and not their features.")
        return by_row

    with progress.bar("Comparing pixels", len(targets), "images") as bar:
        for rows in rows_at_a_time(targets, range(len(targets))):
            wanted = pictures(target, list(rows))
            for name in sets.models:
                for row, picture in pictures(name, list(rows)).items():
                    if picture.shape[:2] != wanted[row].shape[:2]:
                        sizes = ("{1} × {0}".format(*image.shape) for image in (picture, wanted[row]))
                        raise InputError(
                            f"{name}/{sets.named[name].name(row)} has {next(sizes)} pixels, and its target "
                            f"{next(sizes)}. The PSNR needs them alike: resize them, or compare their features."
                        )
                    values[name][row] = psnr(picture, wanted[row])
            bar.update(len(rows))
    return values


def _images(partners: Partners, name: str, by: By, values: np.ndarray, rows: np.ndarray) -> list[ChangedImage]:
    outputs = partners.sets.models[name]
    distances = 255 * 10 ** (-values / 20) if by == "psnr" else values
    return [
        ChangedImage(
            name,
            outputs.name(row),
            int(outputs.row_numbers[row]),
            None,
            f"{partners.sets.reference_name}/{partners.sets.reference.name(row)}",
            float(distances[row]),
            float(values[row]) if by == "psnr" else None,
        )
        for row in sorted(rows.tolist(), key=lambda row: -distances[row])
    ]


def _changes_more(
    best: str | None, is_changed: Mapping[str, np.ndarray], units: np.ndarray, level: Level
) -> Iterator[str]:
    """A mean rewards many exact images over a few ruined ones. This is a sign test on the groups."""
    if best is None:
        return
    for other in is_changed:
        more = np.bincount(units, is_changed[best].astype(int) - is_changed[other])
        pvalue = scipy.special.bdtr(int((more < 0).sum()), int((more != 0).sum()), 0.5)
        if pvalue <= level.alpha / (len(is_changed) - 1):
            yield (
                f"{best} is nearer on average, but more of its images changed than of {other}'s: "
                f"{is_changed[best].sum():,} against {is_changed[other].sum():,}. Look at those before you choose it."
            )
