"""Ranking any number of models, given by samples or by densities."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from feature_extractors import InputError
from relfit.core.arrays import Features, check_choice, no_effect
from relfit.core.caller import isolated, warn
from relfit.core.entrance import checked_samples
from relfit.core.inference import check_test_options
from relfit.core.level import Level
from relfit.core.naming import unused_name
from relfit.core.outcomes import Ranking, noting
from relfit.core.runs import Methods, few_runs
from relfit.core.sets import ByRow, Paired, Sets, as_paired, check_models
from relfit.core.splits import Rng, Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions, Standings
from relfit.discrepancies.table import DISCREPANCIES
from relfit.kernels import Kernel
from relfit.stein.estimates import DENSITY_METRICS, measure_densities
from relfit.stein.models import is_density_model


@isolated()
def rank(
    models: Mapping[str, Any],
    reference: Features,
    *,
    metric: str = "mmd",
    kernel: Kernel | str | None = None,
    paired: Paired = None,
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    margin: float | None = None,
    debias: bool = True,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> Ranking:
    """Order models by their distance from the reference, and find those that no other beats.

    Every pair is tested for equal distances, with Holm's correction: the chance that any truly best model is missing
    from `best_set` is at most alpha. Each model is measured once, so the cost is linear in their number. Rows must be
    independent draws, apart from declared pairs and groups, and the models must not have been trained on the reference.

    Args:
        models: Names with features (n, d), or names with density models as in `ksd_test`. Either may be the
            `Runs` of a method.
        reference: The data, (n, d). For "fid", a dict with "mu" and "sigma" will do.
        metric: "mmd", "kid", "fid" or "ume" for samples. "ksd" or "fssd" for densities, for which "mmd" means its
            Stein form, "ksd".
        kernel: For all but "kid" and "fid"; by default that of `rel_mmd`. "ume" takes linear time, at random
            locations whose number grows with n.
        paired: True or "models" if row i of all the models shares a latent or a prompt; "all" if the reference's too.
        groups, labels: As in `rel_mmd`, by the models' names and "reference".
        margin: With it, `within_margin` lists the models that are shown to be at most that share further from the
            reference than every other.
        debias: As in `rel_fid`.
        alpha: The chance of any false claim among all the pairs.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `Ranking`, with the `order`, the `best_set`, and each model's gap to the best.

    Source:
        Holm, "A Simple Sequentially Rejective Multiple Test Procedure", 1979.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> ranking = relfit.rank({"far": p + 1, "near": q}, data)
        >>> ranking.order, ranking.best_set
        (['near', 'far'], ['near'])
    """
    check_models(models)
    check_test_options("two-sided", alpha, margin)
    methods, models = Methods.of(models)
    groups, labels = methods.for_each_run(groups, "groups"), methods.for_each_run(labels, "labels")
    densities = [name for name, model in models.items() if is_density_model(model)]
    if densities and len(densities) < len(models):
        raise InputError(f"{densities} are densities, but the other models are samples. Give one kind for all.")
    if densities:
        metric = "ksd" if metric == "mmd" else metric
        check_choice("metric, for density models,", metric, DENSITY_METRICS)
        given = {"paired": as_paired(paired), "groups": groups, "labels": labels, "margin": margin}
        for option, value in given.items():
            if value is not None:
                raise InputError(f"{option} is not supported for density models.")
        measurement = measure_densities(models, reference, metric, kernel, rng).by_method(methods)
    else:
        check_choice("metric", metric, list(DISCREPANCIES))
        if kernel is not None and not DISCREPANCIES[metric].takes_kernel:
            others = " or ".join(repr(name) for name, row in DISCREPANCIES.items() if row.takes_kernel)
            raise InputError(f"The metric {metric!r} takes no kernel. Use {others} with it.")
        features = Sets(models, reference, paired, unused_name("reference", models))
        samples = checked_samples(
            features, groups, labels, takes_moments=DISCREPANCIES[metric].takes_moments, keep_layers=True
        )
        options = MeasureOptions(Shuffle(rng), kernel, whole_distances=True, debias=debias, methods=methods)
        measurement = measure(samples, [metric], options)[metric]
    ranking = Standings(measurement, Level(alpha)).ranking(metric, margin)
    warnings = (text for names, pair in ranking.pairs.items() for text in measurement.annotate(pair, *names).warnings)
    unused = no_effect("debias=False", not debias and metric != "fid", "Rel-FID is not run")
    ranking = replace(ranking, warnings=unused + few_runs(ranking.runs) + tuple(dict.fromkeys(warnings)))
    warn(ranking.warnings)
    return noting(() if densities else samples.warnings, ranking)
