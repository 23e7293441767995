"""From the arguments of a public test to checked samples, with the warnings that they call for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from feature_extractors import InputError, check_pair_counts, check_same_width, moments_of
from relfit.core.arrays import as_samples, table_warnings
from relfit.core.caller import warn
from relfit.core.dependence import dependence_warnings
from relfit.core.sets import ByRow, Paired, Samples, Sets, with_checked_columns


def checked_samples(
    features: Sets[Any],
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    *,
    takes_moments: bool = False,
    keep_layers: bool = False,
) -> Samples:
    if isinstance(features.reference, Mapping):
        features = replace(features, reference=moments_of(features.reference, features.reference_name))
    if features.moments and not takes_moments:
        raise InputError(f"{features.reference_name} holds only a mean and a covariance, which only Rel-FID can use.")
    features.refuse_for_moments(labels=labels is not None, paired=features.paired == "all")
    named = dict(
        zip(features.named, as_samples(features.named, keep_layers=keep_layers and not features.moments), strict=True)
    )
    if features.moments:
        check_same_width(
            {features.reference_name: len(features.moments.mean)} | {n: s.shape[1] for n, s in named.items()}
        )
    check_pair_counts({name: len(named[name]) for name in features.paired_names}, features.reference_name)
    samples = with_checked_columns(features.holding(named), groups, labels)
    dependence = dependence_warnings(samples)
    warn(dependence)
    return replace(samples, warnings=table_warnings(features.named) + dependence)


def two_models(
    p: Any,
    q: Any,
    reference: Any,
    paired: Paired,
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    *,
    keep_layers: bool = False,
) -> Samples:
    return checked_samples(Sets({"p": p, "q": q}, reference, paired), groups, labels, keep_layers=keep_layers)
