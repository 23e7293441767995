"""One model's samples in, a `Diagnosis` out."""

import math
from typing import Any, Unpack

import numpy as np

from feature_extractors import ALONE, EmbedKeywords, EmbedOptions, PathLike, Processes, Progress, ValueRanges
from relfit.core.caller import isolated, warn
from relfit.core.keywords import embed_options
from relfit.core.naming import name_source
from relfit.core.sets import Sets
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.validation import check_alpha
from relfit.exhibits.class_shares import find_class_shares
from relfit.exhibits.findings import MIN_FINDING_SAMPLES, find_faults
from relfit.exhibits.pictures import random_strip
from relfit.stats.two_sample import mmd_test
from relfit.workflows.diagnose_result import Diagnosis
from relfit.workflows.loading import check_for_copies, load, name_sources
from relfit.workflows.summary import SetSummary

_MOST_PERMUTED_ROWS = 5000  # of each set: the permutation test's time is quadratic, and the findings' is not


def diagnose(
    model: Any,
    reference: Any,
    *,
    train: Any = None,
    extractor: Any = "auto",
    weights: PathLike | None = None,
    value_range: ValueRanges | None = None,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Unpack[EmbedKeywords],
) -> Diagnosis:
    """Find what is wrong with one model: whether it differs from the data, and what it makes too few or too many of.

    The null hypothesis is that the model's samples have the reference's distribution, in the extractor's features.
    Rows must be independent draws, and the model must not have been trained on the reference.

    Args:
        model, reference: Sources, as in `compare`. If the reference has class sub-folders, the classes' shares are
            tested too.
        train: The source of the model's training images. With it, the model is tested for copying them.
        alpha: The chance of a false claim in each part: the overall test, the findings, the classes and the copies.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        extractor, weights, value_range, **options: As in `embed`.

    Returns:
        A `Diagnosis`, with the overall `test`, the confirmed `findings`, the `classes` and the `memorisation`. Print
        it for a summary, or write the report with `to_html`.

    Source:
        The overall test is `mmd_test`. docs/methods.md describes the others.

    Example:
        >>> import numpy, relfit
        >>> samples, data = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> samples[:100] += 8  # the model invents a cluster
        >>> diagnosis = relfit.diagnose(samples, data, progress=False)
        >>> diagnosis.test.rejected, [finding.kind for finding in diagnosis.findings]
        (True, ['too many'])
    """
    settings = embed_options(diagnose, options, extractor=extractor, weights=weights, value_range=value_range)
    diagnosis = diagnose_sources(
        name_sources({name_source(model, "model"): model}, reference), settings, alpha, rng, train=train
    )
    warn(diagnosis.warnings)
    return diagnosis


def diagnose_sources(
    sources: Sets[Any], options: EmbedOptions, alpha: float, rng: Rng, processes: Processes = ALONE, train: Any = None
) -> Diagnosis:
    check_alpha(alpha)
    alpha, seed, (name,) = float(alpha), as_seed(rng), sources.models
    loaded, shuffle = load(sources, options, processes, train), Shuffle(seed)
    sets, samples = loaded.sets, loaded.samples
    with isolated():
        memorisation, warnings = check_for_copies(
            loaded, alpha, shuffle, Progress(options.progress and processes.is_main)
        )
        permuted = (sample[np.sort(shuffle.order(len(sample))[:_MOST_PERMUTED_ROWS])] for sample in samples.all)
        test = mmd_test(*permuted, n_resamples=max(999, math.ceil(2 / alpha)), alpha=alpha, rng=seed)
        findings = find_faults(sets, samples, alpha, shuffle)[name]
        classes = find_class_shares(samples, sets.reference.labels, alpha, shuffle).get(name)
    warnings += loaded.warnings
    if min(map(len, sets.all)) < MIN_FINDING_SAMPLES:
        warnings.append(f"No faults were looked for: findings need {MIN_FINDING_SAMPLES} samples in each set.")
    return Diagnosis(
        reference=SetSummary.of(sets.reference_name, sets.reference),
        model=SetSummary.of(name, sets.models[name]),
        train=loaded.train and SetSummary.of(loaded.train.name, loaded.train.features),
        test=test,
        findings=findings,
        classes=classes,
        memorisation=memorisation[name] if memorisation else None,
        strips={each: random_strip(feature_set, shuffle) for each, feature_set in sets.named.items()},
        extractor=loaded.identity,
        feature_count=samples.reference.shape[1],
        alpha=alpha,
        seed=seed,
        warnings=warnings,
    )
