"""From the arguments of a public test to checked samples, with the warnings that they call for."""

from dataclasses import replace
from typing import Any

from feature_extractors import InputError, check_pair_counts, check_same_width
from relfit.core.arrays import as_samples, table_warnings
from relfit.core.caller import warn
from relfit.core.columns import ByRow, with_checked_columns
from relfit.core.dependence import neighbour_warnings
from relfit.core.sets import Paired, Samples, Sets


def checked_samples(features: Sets[Any], groups: ByRow | None = None, labels: ByRow | None = None) -> Samples:
    named = dict(zip(features.named, as_samples(features.named), strict=True))
    check_pair_counts({name: len(named[name]) for name in features.paired_names}, features.reference_name)
    samples = with_checked_columns(features.holding(named), groups, labels)
    warn(dependence := neighbour_warnings(samples))
    return replace(samples, warnings=table_warnings(features.named) + dependence)


def two_models(
    p: Any, q: Any, reference: Any, paired: Paired, groups: ByRow | None = None, labels: ByRow | None = None
) -> Samples:
    return checked_samples(Sets({"p": p, "q": q}, reference, paired), groups, labels)


def against_moments(features: Sets[Any], width: int, groups: ByRow | None, labels: ByRow | None) -> Samples:
    """Checked models, beside a reference that has no rows."""
    models = dict(zip(features.models, as_samples(features.models), strict=True))
    check_same_width({features.reference_name: width} | {name: model.shape[1] for name, model in models.items()})
    samples = features.holding(models | {features.reference_name: next(iter(models.values()))[:0]})
    refuse_for_moments(features.reference_name, labels=labels is not None, paired=features.paired == "all")
    check_pair_counts({name: len(models[name]) for name in features.paired_names}, None)
    samples = with_checked_columns(samples, groups, None)
    warn(dependence := neighbour_warnings(samples))
    return replace(samples, warnings=table_warnings(features.models) + dependence)


def refuse_for_moments(reference: str, **asked: bool) -> None:
    if options := [option for option, wanted in asked.items() if wanted]:
        raise InputError(
            f"{reference} holds only a mean and a covariance, but the option {options[0]} needs its samples."
        )
