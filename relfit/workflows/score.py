"""Sources in, a table of the usual figures out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from feature_extractors import (
    ALONE,
    HASH_PREFIX,
    EmbedKeywords,
    EmbedOptions,
    Identity,
    InputError,
    PathLike,
    Processes,
    Progress,
    ValueRanges,
    check_same_extractor,
    load_extractor,
)
from relfit.core.caller import isolated, warn
from relfit.core.keywords import embed_options
from relfit.core.sets import Sets, check_models
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.metrics.scorer import ScoredSet, Scorer
from relfit.metrics.table import METRICS, MetricValue
from relfit.workflows.loading import name_sources
from relfit.workflows.moments import holds_only_moments
from relfit.workflows.score_inputs import ScoringInputs, load_inputs
from relfit.workflows.score_result import Scores

_Row = dict[str, MetricValue]

_USUAL = tuple(metric for metric in METRICS if metric != "kid-subsets")
_NEED_NO_REFERENCE_SAMPLES = {"fid", "fid-inf", "is"}


def score(
    models: Mapping[str, Any],
    reference: Any,
    *,
    metrics: str | Sequence[str] | None = None,
    extractor: Any = "auto",
    weights: PathLike | None = None,
    value_range: ValueRanges | None = None,
    rng: Rng = 0,
    **options: Unpack[EmbedKeywords],
) -> Scores:
    """The figures that papers report, for each model and for the reference against itself.

    They are not tests, and most of them move with the sample size. To choose between models, use `compare`.

    Args:
        models, reference: Sources, as in `compare`. For FID, a file with `mu` and `sigma` will do.
        metrics: Some of "fid", "fid-inf", "kid", "kid-subsets", "cmmd", "precision", "recall", "density", "coverage"
            and "is". By default, all that the inputs allow but "kid-subsets".
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        extractor, weights, value_range, **options: As in `embed`.

    Returns:
        `Scores`, in which `scores["name"]["fid"].value` is one figure.

    Source:
        Each figure's own function names its paper.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> scores = relfit.score({"shifted": p + 1}, data, metrics="fid", progress=False)
        >>> round(scores["shifted"]["fid"].value)
        4
    """
    check_models(models, least=1)
    settings = embed_options(score, options, extractor=extractor, weights=weights, value_range=value_range)
    scores = score_sources(name_sources(models, reference), metrics, settings, rng)
    warn(scores.warnings)
    return scores


def score_sources(
    sources: Sets[Any],
    metrics: str | Sequence[str] | None,
    options: EmbedOptions,
    rng: Rng,
    processes: Processes = ALONE,
) -> Scores:
    reference, models = sources.reference_name, list(sources.models)
    chosen, seed = _metric_names(metrics) if metrics else _USUAL, as_seed(rng)
    for name, source in sources.named.items():
        impossible = set(chosen) - (_NEED_NO_REFERENCE_SAMPLES if name == reference else {"fid"})
        if metrics and impossible and holds_only_moments(source):
            raise InputError(f"{name} holds only mu and sigma, but {', '.join(sorted(impossible))} needs samples.")
    inputs = load_inputs(sources, options, processes, need_samples=set(chosen) != {"fid"}, seed=seed)
    logits = _logits(inputs, options, required=bool(metrics)) if "is" in chosen else _no_logits
    scorer = Scorer(inputs.sets[reference], chosen, logits, seed)
    tasks = [partial(scorer.figures, inputs.sets[name]) for name in models]
    *figures, baseline = _shared_out(
        [*tasks, partial(_baseline, scorer, [inputs.sets[name] for name in models])], options, processes
    )
    rows = dict(zip(models, figures, strict=True))

    warnings = [*inputs.warnings, *_weights_warnings(inputs.identity)]
    if {"fid", "fid-inf"} & set(chosen):
        warnings += _frechet_warnings(inputs, models)
    missing = [metric for metric in chosen if any(metric not in row for row in rows.values())]
    if "is" in missing and metrics:
        warnings.append("The Inception Score needs samples and a classifier: the inception or the mnist extractor.")
    if missing := [metric for metric in missing if metric != "is"]:
        warnings.append(f"Some input has too few samples, or only moments, for: {', '.join(missing)}.")
    return Scores(reference, rows, baseline, inputs.identity, seed, warnings)


@isolated()
def _shared_out(tasks: Sequence[Callable[[], _Row]], options: EmbedOptions, processes: Processes) -> list[_Row]:
    own, done = processes.share(len(tasks)), {}
    progress = Progress(options.progress and processes.is_main)
    with processes.together(), progress.bar("Scoring", len(own), "sets", delay=1) as bar:
        for index in own:
            done[index] = tasks[index]()
            bar.update()
    return [row for _, row in sorted(item for part in processes.gather(done) for item in part.items())]


def _weights_warnings(identity: Identity | None) -> list[str]:
    if identity and identity.is_inception and not str(identity.weights).startswith(HASH_PREFIX):
        return ["These are not the published Inception weights, so the figures do not compare with published ones."]
    return []


def _metric_names(metrics: str | Sequence[str]) -> list[str]:
    given = metrics.split(",") if isinstance(metrics, str) else metrics
    names = [name.strip().lower().replace("_", "-") for name in given]
    if unknown := [name for name in names if name not in METRICS]:
        raise InputError(f"Unknown metric {unknown[0]!r}. Choose from {', '.join(METRICS)}.")
    return names


def _no_logits(features: Tensor) -> None:
    return None


def _logits(inputs: ScoringInputs, options: EmbedOptions, *, required: bool) -> Callable[[Tensor], Tensor | None]:
    """Stored features need the classifier's last layer. Inception's is fetched only if the score was asked for."""
    identity = inputs.identity
    if inputs.extractor is not None:
        return inputs.extractor.logits
    loadable = ("mnist", "inception") if required or options.weights else ("mnist",)
    if identity is None or identity.network not in loadable:
        return _no_logits
    recipe = identity.preprocessing if identity.is_inception else None
    classifier = load_extractor(
        replace(options, extractor=identity.network, recipe=recipe, precision=identity.precision)
    )
    if required:
        check_same_extractor({"the feature file": identity, "the classifier": classifier.identity})
    return classifier.logits if classifier.identity == identity else _no_logits


def _baseline(scorer: Scorer, models: Sequence[ScoredSet]) -> dict[str, MetricValue]:
    """As many real samples as the smallest model has, but at most half, against the other real ones."""
    real = scorer.reference.sample
    if real is None or len(real) < 4:
        return {}
    count = min(len(real) // 2, *(model.moments_count or len(real) for model in models))
    part, rest = (ScoredSet.of_sample(real[rows]) for rows in np.split(Shuffle(scorer.seed).order(len(real)), [count]))
    return replace(scorer, reference=rest).figures(part)


def _frechet_warnings(inputs: ScoringInputs, models: Sequence[str]) -> list[str]:
    warnings = inputs.frechet_warnings()
    if len({inputs.sets[name].moments_count for name in models} - {None}) > 1:
        warnings.append("The models differ in sample size, and the Fréchet distance favours the larger sample.")
    return warnings
