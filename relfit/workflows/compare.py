"""Sources in, a `Comparison` out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from feature_extractors import (
    ALONE,
    EmbedKeywords,
    EmbedOptions,
    InputError,
    PathLike,
    Processes,
    Progress,
    Remark,
    ValueRanges,
)
from relfit.core.caller import isolated, warn
from relfit.core.inference import swapped
from relfit.core.keywords import embed_options
from relfit.core.results import Ranking, RelativeResult
from relfit.core.sets import Paired, Sets, check_models
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.validation import check_alpha
from relfit.discrepancies.measurement import MeasureOptions, measure
from relfit.discrepancies.table import TESTS, find_test
from relfit.exhibits.class_shares import find_class_shares
from relfit.exhibits.collection import find_exhibits
from relfit.exhibits.findings import find_faults
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES
from relfit.workflows.compare_result import Comparison, SetSummary
from relfit.workflows.loading import check_for_copies, load, name_sources


@dataclass(frozen=True)
class Plan:
    """What is tested, settled before any data are seen."""

    tests: Sequence[str]
    decide_by: str
    alpha: float
    seed: int

    @classmethod
    def checked(cls, tests: str | Sequence[str] | None, decide_by: str | None, alpha: float, rng: Rng) -> "Plan":
        check_alpha(alpha)
        asked = {find_test(name).test for name in (tests.split(",") if isinstance(tests, str) else tests or TESTS)}
        chosen = [name for name in TESTS if name in asked]
        decide_by = chosen[0] if decide_by is None else find_test(decide_by).test
        if decide_by not in chosen:
            raise InputError(f"{decide_by} is to decide, but it is not among the tests ({', '.join(chosen)}).")
        return cls(chosen, decide_by, float(alpha), as_seed(rng))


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
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Unpack[EmbedKeywords],
) -> Comparison:
    """Test which of two or more models is closest to the reference, and find the images where each fits better.

    For each pair of models, the null hypothesis is that they are equally far from the reference in the extractor's
    features. Rows must be independent draws, apart from declared pairs, and the models must not have been trained on
    the reference.

    Args:
        models: Names with sources. A source is a path, an array or tensor of images or of features, a Dataset or a
            DataLoader.
        reference: The source of real images.
        train: The source of the models' training images. With it, each model is tested for copying them.
        tests: Some of "rel-mmd", "rel-ume", "rel-kid" and "rel-fid"; by default all.
        decide_by: The one test that gives the verdict; by default the first of those four that runs.
        paired: As in `rel_mmd`.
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
    plan = Plan.checked(tests, decide_by, alpha, rng)
    comparison = compare_sources(name_sources(models, reference, paired), plan, settings, train=train)
    warn(comparison.warnings)
    return comparison


def compare_sources(
    sources: Sets[Any], plan: Plan, options: EmbedOptions, processes: Processes = ALONE, train: Any = None
) -> Comparison:
    loaded = load(sources, options, processes, train)
    sets, samples, shuffle = loaded.sets, loaded.samples, Shuffle(plan.seed)
    with isolated():
        progress = Progress(options.progress and processes.is_main)
        memorisation, copy_warnings = check_for_copies(loaded, plan.alpha, shuffle, progress)
        how = MeasureOptions(shuffle, whole_distances=True, processes=processes, progress=progress)
        by_metric = measure(samples, [TESTS[test].name for test in plan.tests], how)
        measured = dict(zip(plan.tests, by_metric.values(), strict=True))
        rankings = {test: each.ranking(TESTS[test].name, plan.alpha) for test, each in measured.items()}
        ranking = rankings[plan.decide_by]
        p, q = sets.models if len(sets.models) == 2 else (ranking.order[1], ranking.order[0])
        results = {test: each.annotate(_pair_result(rankings[test], p, q), p, q) for test, each in measured.items()}
        shown = sets.of_models([p, q])
        exhibits = find_exhibits(shown, samples.of_models([p, q]), plan.alpha, shuffle, len(ranking.pairs))
        findings = find_faults(sets, samples, plan.alpha, shuffle)
        class_shares = find_class_shares(samples, sets.reference.labels, plan.alpha, shuffle)

    warnings = [*copy_warnings, *loaded.warnings]
    for test, result in results.items():
        warnings += result.warnings if test == plan.decide_by else map(Remark, result.warnings)
    if min(map(len, sets.all)) < MIN_GALLERY_SAMPLES:
        text = f"No images were picked: galleries and findings need {MIN_GALLERY_SAMPLES} samples in each set."
        warnings.append(Remark(text))
    return Comparison(
        reference=SetSummary.of(sets.reference_name, sets.reference),
        models=[SetSummary.of(name, each) for name, each in sets.models.items()],
        pair=(p, q),
        decided_by=plan.decide_by,
        tests=results,
        distances={test: {name: each.distance(name) for name in sets.models} for test, each in measured.items()},
        ranking=ranking,
        exhibits=exhibits,
        findings=findings,
        class_shares=class_shares,
        memorisation=memorisation,
        train=loaded.train and SetSummary.of(loaded.train.name, loaded.train.features),
        extractor=loaded.identity,
        feature_count=samples.reference.shape[1],
        paired=sets.paired,
        alpha=plan.alpha,
        seed=plan.seed,
        warnings=warnings,
    )


def _pair_result(ranking: Ranking, p: str, q: str) -> RelativeResult:
    return ranking.pairs[p, q] if (p, q) in ranking.pairs else swapped(ranking.pairs[q, p])
