"""Sources in, a `Comparison` out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from feature_extractors import (
    ALONE,
    EmbedKeywords,
    EmbedOptions,
    PathLike,
    Processes,
    Progress,
    Remark,
    StoredMoments,
    ValueRanges,
    load_moments,
)
from relfit.core.caller import isolated, warn
from relfit.core.design import fewest_units
from relfit.core.entrance import refuse_for_moments
from relfit.core.inference import is_clearly_positive
from relfit.core.keywords import embed_options
from relfit.core.planning import Outlook, outlook
from relfit.core.results import Ranking, RelativeResult
from relfit.core.sets import Paired, Samples, Sets, check_models
from relfit.core.splits import Rng, Shuffle
from relfit.discrepancies.fid import as_moments
from relfit.discrepancies.measurement import Measurement, MeasureOptions, measure
from relfit.discrepancies.table import TESTS
from relfit.exhibits.collection import find_exhibits
from relfit.exhibits.faults import collect_faults
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES
from relfit.workflows.compare_result import Comparison, SetSummary
from relfit.workflows.design import Design, Groups, Labels
from relfit.workflows.gate import judge_gate
from relfit.workflows.loading import check_for_copies, load, name_sources
from relfit.workflows.moments import holds_only_moments, taken_as_exact
from relfit.workflows.plan import Plan


def compare(
    models: Mapping[str, Any],
    reference: Any,
    *,
    train: Any = None,
    extractor: Any = "auto",
    weights: PathLike | None = None,
    value_range: ValueRanges | None = None,
    tests: str | Sequence[str] | None = None,
    decide_by: str | None = None,
    paired: Paired = None,
    groups: Groups = None,
    labels: Labels = None,
    require: str | None = None,
    margin: float | None = None,
    debias: bool = True,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Unpack[EmbedKeywords],
) -> Comparison:
    """Test which of two or more models is closest to the reference, and find the images where each fits better.

    For each pair of models, the null hypothesis is that they are equally far from the reference in the extractor's
    features. Rows must be independent draws, apart from declared pairs and groups, and the models must not have been
    trained on the reference.

    Args:
        models: Names with sources. A source is a path, an array or tensor of images or of features, a Dataset or a
            DataLoader.
        reference: The source of real images. With a file of only `mu` and `sigma`, Rel-FID alone is run.
        train: The source of the models' training images. With it, each model is tested for copying them.
        tests: Some of "rel-mmd", "rel-ume", "rel-kid" and "rel-fid"; by default all.
        decide_by: The one test that gives the verdict; by default the first of those four that runs.
        paired: As in `rel_mmd`.
        groups: By the sets' names, one id for each row, as in `rel_mmd`. Or a regular expression whose first group
            picks the id from each file's path; a set in which nothing matches has independent rows.
        labels: By the sets' names, one class for each row, or "folders" for the sets' own sub-folders or labels. The
            models are then compared class by class.
        require: The name of a model. `gate.passed` then says whether the data show that it is closer than every other.
        margin: With it, a model needs only to be at most that share further than every other. Without `require`,
            `ranking.within_margin` lists the models that are shown to be.
        debias: As in `rel_fid`.
        alpha: How often equally good models may get a winner.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        extractor, weights, value_range, **options: As in `embed`.

    Returns:
        A `Comparison`. Print it for a summary; `better` is the winner's name or None, and `to_html` writes the
        report.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> relfit.compare({"early": p + 0.5, "late": q}, data, progress=False).better
        'late'
    """
    check_models(models)
    settings = embed_options(compare, options, extractor=extractor, weights=weights, value_range=value_range)
    sources = name_sources(models, reference, paired)
    plan = Plan.checked(
        sources, tests=tests, decide_by=decide_by, alpha=alpha, rng=rng, debias=debias, require=require, margin=margin
    )
    comparison = compare_sources(sources, plan, settings, train=train, design=Design(groups, labels))
    warn(comparison.warnings)
    return comparison


def compare_sources(
    sources: Sets[Any], plan: Plan, options: EmbedOptions, processes: Processes = ALONE, *, train: Any, design: Design
) -> Comparison:
    moments = load_moments(sources.reference) if holds_only_moments(sources.reference) else None
    if moments:
        asked = {"labels": design.labels is not None, "train": train is not None, "paired": sources.paired == "all"}
        refuse_for_moments(sources.reference_name, **asked)
    loaded = load(sources, options, processes, train, design, moments)
    sets, samples, shuffle = loaded.sets, loaded.samples, Shuffle(plan.seed)
    with isolated():
        progress = Progress(options.progress and processes.is_main)
        memorisation, copy_warnings = check_for_copies(loaded, plan.alpha, shuffle, progress)
        fixed = as_moments(moments.mean, moments.covariance, samples.reference.device) if moments else None
        how = MeasureOptions(
            shuffle,
            whole_distances=True,
            debias=plan.debias,
            fixed_reference=fixed,
            processes=processes,
            progress=progress,
        )
        by_metric = measure(samples, [TESTS[test].name for test in plan.tests], how)
        measured = dict(zip(plan.tests, by_metric.values(), strict=True))
        rankings = {test: each.ranking(TESTS[test].name, plan.alpha, plan.margin) for test, each in measured.items()}
        ranking, deciding = rankings[plan.decide_by], measured[plan.decide_by]
        p, q = sets.models if len(sets.models) == 2 else (ranking.order[1], ranking.order[0])
        results = {test: each.annotate(rankings[test].between(p, q), p, q) for test, each in measured.items()}
        exhibits = find_exhibits(
            sets.of_models([p, q]), samples.of_models([p, q]), plan.alpha, shuffle, len(ranking.pairs)
        )
        faults = collect_faults(sets, samples, plan.alpha, shuffle)
        gate = None if plan.require is None else judge_gate(plan.require, plan.margin, deciding, ranking)
        tie = _outlook_of_tie(deciding, ranking, p, q)
        clear = {
            test: [name for name, e in each.estimates.items() if is_clearly_positive(e)]
            for test, each in measured.items()
        }

    summaries = {name: SetSummary.of(name, each, samples.groups.get(name)) for name, each in sets.named.items()}
    if moments:
        summaries[sets.reference_name] = replace(summaries[sets.reference_name], count=moments.count or 0)
    return Comparison(
        reference=summaries[sets.reference_name],
        models=[summaries[name] for name in sets.models],
        pair=(p, q),
        decided_by=plan.decide_by,
        tests=results,
        distances={test: {name: each.distance(name) for name in sets.models} for test, each in measured.items()},
        ranking=ranking,
        exhibits=exhibits,
        findings=faults.findings,
        class_shares=faults.class_shares,
        memorisation=memorisation,
        train=loaded.train and SetSummary.of(loaded.train.name, loaded.train.features),
        gate=gate,
        outlook=tie,
        clearly_positive=clear,
        debiased=plan.debias,
        class_count=len(np.unique(samples.labels[samples.reference_name])) if samples.labels else None,
        extractor=loaded.identity,
        feature_count=samples.reference.shape[1],
        paired=sets.paired,
        alpha=plan.alpha,
        seed=plan.seed,
        warnings=[*copy_warnings, *loaded.warnings, *_caveats(results, plan.decide_by, samples, moments)],
    )


def _outlook_of_tie(deciding: Measurement, ranking: Ranking, p: str, q: str) -> Outlook | None:
    if len(ranking.best_set) == 1 or deciding.withheld:
        return None
    tail = ranking.alpha / 2 / len(ranking.pairs)
    return outlook(deciding.estimates[p], deciding.estimates[q], deciding.paired, tail)


def _caveats(
    results: Mapping[str, RelativeResult], decide_by: str, samples: Samples, moments: StoredMoments | None
) -> Iterator[str]:
    """Those of a test that does not decide are only remarks."""
    for test, result in results.items():
        yield from result.warnings if test == decide_by else map(Remark, result.warnings)
    if moments:
        yield taken_as_exact(samples.reference_name, moments)
    elif fewest_units(samples) < MIN_GALLERY_SAMPLES:
        unit = "groups" if samples.groups else "samples"
        yield Remark(f"No images were picked: galleries and findings need {MIN_GALLERY_SAMPLES} {unit} in each set.")
