"""Sources in, a `Comparison` out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from feature_extractors.errors import InputError
from feature_extractors.extraction.audit import audit
from feature_extractors.extraction.loading import EmbeddingJob
from feature_extractors.extraction.pairing import align
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.pixel_values import ValueRange
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import Progress
from feature_extractors.storage.atomic import PathLike
from relfit.core.inference import rank_estimates, swapped
from relfit.core.naming import name_source
from relfit.core.validation import (
    MIN_SAMPLES,
    Paired,
    Rng,
    Shuffle,
    as_seed,
    check_alpha,
    check_pairing,
    isolated,
    warn,
)
from relfit.discrepancies.measurement import METRICS, Bench
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES, find_exhibits
from relfit.stats.ranking import check_models
from relfit.workflows.compare_result import Comparison, SetSummary
from relfit.workflows.embed import on_device

TESTS = {f"rel-{metric}": metric for metric in METRICS}


@dataclass(frozen=True)
class Plan:
    """What is tested, settled before any data are seen."""

    tests: Sequence[str]
    decide_by: str
    paired: Paired
    alpha: float
    seed: int

    @classmethod
    def checked(
        cls, tests: str | Sequence[str] | None, decide_by: str | None, paired: Paired, alpha: float, rng: Rng
    ) -> "Plan":
        check_alpha(alpha)
        asked = {_test_name(name) for name in (tests.split(",") if isinstance(tests, str) else tests or TESTS)}
        chosen = [name for name in TESTS if name in asked]
        decide_by = chosen[0] if decide_by is None else _test_name(decide_by)
        if decide_by not in chosen:
            raise InputError(f"{decide_by} is to decide, but it is not among the tests ({', '.join(chosen)}).")
        return cls(chosen, decide_by, paired, float(alpha), as_seed(rng))


def compare(
    models: Mapping[str, Any],
    reference: Any,
    *,
    extractor: Any = "auto",
    weights: PathLike | None = None,
    value_range: ValueRange | None = None,
    tests: str | Sequence[str] | None = None,
    decide_by: str | None = None,
    paired: Paired = None,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Any,
) -> Comparison:
    """Which of two or more models is closest to the reference, and around which images?

    Args:
        models: Names with sources. A source is a path, an array or tensor of images or of features, a
            Dataset or a DataLoader.
        tests: Some of "rel-mmd", "rel-ume", "rel-kid" and "rel-fid"; by default all.
        decide_by: The one test that gives the verdict; by default the first of those four that runs.
        paired: As in `rel_mmd`.
        extractor, weights, value_range, **options: As in `embed`.
    """
    check_models(models)
    plan = Plan.checked(tests, decide_by, paired, alpha, rng)
    settings = EmbedOptions(extractor=extractor, weights=weights, value_range=value_range, **options)
    sources = {str(name): source for name, source in models.items()}
    comparison = compare_sources({name_source(reference, "reference", sources): reference} | sources, plan, settings)
    warn(comparison.warnings)
    return comparison


def compare_sources(
    sources: Mapping[str, Any], plan: Plan, options: EmbedOptions, processes: Processes = ALONE
) -> Comparison:
    """The first source is the reference."""
    job = EmbeddingJob(sources, options, min_count=MIN_SAMPLES, processes=processes)
    counts = {name: len(opened) + len(getattr(opened, "skipped", ())) for name, opened in job.sets.items()}
    reference_count = counts.pop(next(iter(counts)))
    check_pairing(plan.paired, counts, reference_count)
    return compare_embeddings(job.run(), plan, options, processes)


@isolated()
def compare_embeddings(
    sets: Mapping[str, FeatureSet], plan: Plan, options: EmbedOptions, processes: Processes = ALONE
) -> Comparison:
    """The first set is the reference."""
    reference, *models = sets
    warnings = audit(sets, reference)
    if plan.paired:
        sets, pairing_warnings = align(sets, list(sets) if plan.paired == "all" else models)
        warnings += pairing_warnings
    samples, shuffle = on_device(sets, options.device), Shuffle(plan.seed)
    progress = Progress(options.progress and processes.is_main)
    bench = Bench(
        {name: samples[name] for name in models}, samples[reference], plan.paired, shuffle, processes, progress
    )
    measured = dict(
        zip(plan.tests, bench.measure([TESTS[t] for t in plan.tests], distances=True).values(), strict=True)
    )

    rankings = {
        test: rank_estimates(measurement.estimates, metric=TESTS[test], paired=plan.paired, alpha=plan.alpha)
        for test, measurement in measured.items()
    }
    ranking = rankings[plan.decide_by]
    p, q = models if len(models) == 2 else (ranking.order[1], ranking.order[0])
    results = {}
    for test, measurement in measured.items():
        pairs = rankings[test].pairs
        results[test] = measurement.annotate(pairs[p, q] if (p, q) in pairs else swapped(pairs[q, p]), p, q)
        warnings += results[test].warnings

    shown = {name: sets[name] for name in (p, q, reference)}
    if min(map(len, shown.values())) < MIN_GALLERY_SAMPLES:
        warnings.append(f"No images were picked: galleries need {MIN_GALLERY_SAMPLES} samples in each set.")
    return Comparison(
        reference=SetSummary.of(reference, sets[reference]),
        models=[SetSummary.of(name, sets[name]) for name in models],
        pair=(p, q),
        decided_by=plan.decide_by,
        tests=results,
        distances={test: {name: each.distance(name) for name in models} for test, each in measured.items()},
        ranking=ranking,
        exhibits=find_exhibits(shown, [samples[name] for name in shown], plan.paired, plan.alpha, shuffle),
        extractor=next((embedding.identity for embedding in sets.values() if embedding.identity), None),
        feature_count=samples[reference].shape[1],
        paired=plan.paired,
        alpha=plan.alpha,
        seed=plan.seed,
        warnings=warnings,
    )


def _test_name(name: str) -> str:
    full = "rel-" + str(name).strip().lower().replace("_", "-").removeprefix("rel-")
    if full not in TESTS:
        raise InputError(f"Unknown test {name!r}. Choose from {', '.join(TESTS)}.")
    return full
