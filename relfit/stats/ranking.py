"""Ranking any number of models, given by samples or by densities."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from feature_extractors.errors import InputError
from relfit.core.inference import rank_estimates
from relfit.core.results import Ranking
from relfit.core.validation import (
    Features,
    Paired,
    Rng,
    Shuffle,
    as_samples,
    check_alpha,
    check_choice,
    check_pairing,
    isolated,
    warn,
)
from relfit.discrepancies.measurement import METRICS, Bench, Measurement
from relfit.kernels import Kernel
from relfit.stats.relative_stein import DENSITY_METRICS, measure_densities
from relfit.stein.models import is_density_model


@isolated()
def rank(
    models: Mapping[str, Any],
    reference: Features,
    *,
    metric: str = "mmd",
    kernel: Kernel | None = None,
    paired: Paired = None,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> Ranking:
    """Order models by their distance from the reference, and find those that no other beats.

    Every pair is tested, with Holm's correction: the chance that any truly best model is missing from
    `best_set` is at most alpha. Each model is measured once, so the cost is linear in their number.

    Args:
        models: Names with features (n, d), or names with density models.
        metric: "mmd", "kid", "fid" or "ume" for samples. "ksd" or "fssd" for densities, for which "mmd"
            means its Stein form, "ksd".
    """
    check_models(models)
    check_alpha(alpha)
    densities = [name for name, model in models.items() if is_density_model(model)]
    if densities and len(densities) < len(models):
        raise InputError(f"{densities} are densities, but the other models are samples. Give one kind for all.")
    if densities:
        metric = "ksd" if metric == "mmd" else metric
        check_choice("metric, for density models,", metric, DENSITY_METRICS)
        check_choice("paired, for density models,", paired, (None,))
        measurement = measure_densities(models, reference, metric, kernel, rng)
    else:
        check_choice("metric", metric, METRICS)
        if kernel is not None and metric in ("kid", "fid"):
            raise InputError(f"The metric {metric!r} takes no kernel. Use 'mmd' or 'ume' with it.")
        *samples, reference = as_samples({f"model {name}": m for name, m in models.items()} | {"reference": reference})
        named = dict(zip(models, samples, strict=True))
        check_pairing(paired, {name: len(sample) for name, sample in named.items()}, len(reference))
        measurement = Bench(named, reference, paired, Shuffle(rng)).measure([metric], kernel)[metric]
    ranking = rank_measurement(measurement, metric, paired, alpha)
    warn(ranking.warnings)
    return ranking


def rank_measurement(measurement: Measurement, metric: str, paired: Paired, alpha: float) -> Ranking:
    ranking = rank_estimates(measurement.estimates, metric=metric, paired=paired, alpha=alpha)
    warnings = (text for names, pair in ranking.pairs.items() for text in measurement.annotate(pair, *names).warnings)
    return replace(ranking, warnings=tuple(dict.fromkeys(warnings)))


def check_models(models: object, least: int = 2) -> None:
    if not isinstance(models, Mapping) or len(models) < least:
        got = f"{len(models)}" if isinstance(models, Mapping) else f"a {type(models).__name__}"
        raise InputError(f'Give a dict of at least {least} named models, as in {{"a": …, "b": …}}; got {got}.')
