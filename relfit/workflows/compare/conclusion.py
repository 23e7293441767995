"""From the loaded looks of a comparison to its tests, ranking, exhibits and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import (
    Remark,
)
from relfit.core.caller import isolated, unheard
from relfit.core.columns import fewest_units
from relfit.core.inference import as_family, is_clearly_positive
from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.sets import Samples, Sets
from relfit.discrepancies.measurement import Measurement, measure
from relfit.discrepancies.table import TESTS
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.model_pair import find_exhibits
from relfit.exhibits.single_model import collect_faults
from relfit.results.comparison import Comparison, SetSummary
from relfit.workflows.compare.early_stop import Course
from relfit.workflows.compare.gate import judge_gate
from relfit.workflows.compare.plan import Plan
from relfit.workflows.loading import check_for_copies
from relfit.workflows.moments import taken_as_exact


@isolated()
def conclude(course: Course, plan: Plan, sources: Sets[Any]) -> Comparison:
    last, shuffle = course.looks[-1], course.options.shuffle
    sets, samples = last.loaded.sets, last.loaded.samples
    each_alone = _judge_each_alone(course, plan.alpha, list(sources.models))
    measured = measure_last_look(course, plan)
    deciding = measured[plan.decide_by]
    ranking = deciding.ranking(TESTS[plan.decide_by].name, plan.alpha, plan.margin)
    p, q = sets.models if len(sources.models) == 2 else (ranking.order[1], ranking.order[0])
    results = {test: each.annotate(_among_all_pairs(each, ranking, p, q), p, q) for test, each in measured.items()}
    families = len(ranking.pairs) / last.alpha_share
    exhibits = find_exhibits(sets.of_models([p, q]), samples.of_models([p, q]), plan.alpha, shuffle, families)
    summaries = {
        name: SetSummary.of(name, each, look.loaded.samples.groups.get(name))
        for look in course.looks
        for name, each in look.loaded.sets.named.items()
    }
    if sets.moments:
        summaries[sets.reference_name] = SetSummary(sets.reference_name, sets.moments.count or 0)
    is_tie, train = len(ranking.best_set) > 1 and not deciding.withheld, last.loaded.train
    return Comparison(
        reference=summaries[sets.reference_name],
        models=[summaries[name] for name in sources.models],
        pair=(p, q),
        decided_by=plan.decide_by,
        tests=results,
        distances={
            test: {name: each.distance(name) for name in sources.models if name in each.order}
            for test, each in measured.items()
        },
        ranking=ranking,
        exhibits=exhibits,
        findings=each_alone.findings,
        class_shares=each_alone.class_shares,
        memorisation=each_alone.memorisation or None,
        train=train and SetSummary.of(train.name, train.features),
        gate=None if plan.require is None else judge_gate(plan.require, plan.margin, deciding, ranking),
        outlook=deciding.sensitivity(p, q, plan.alpha / 2 / len(ranking.pairs)) if is_tie else None,
        clearly_positive={
            test: [name for name in each.order if is_clearly_positive(each.estimate(name))]
            for test, each in measured.items()
        },
        debiased=plan.debias,
        class_count=len(np.unique(samples.labels[samples.reference_name])) if samples.labels else None,
        early_stop=course.summary,
        extractor=last.loaded.identity,
        feature_count=samples.all[0].shape[1],
        paired=sets.paired,
        alpha=plan.alpha,
        seed=plan.seed,
        warnings=[*each_alone.warnings, *_caveats(results, plan.decide_by, samples)],
    )


def measure_last_look(course: Course, plan: Plan) -> dict[str, Measurement]:
    samples, share = course.looks[-1].loaded.samples, course.looks[-1].alpha_share
    by_metric = measure(samples, [TESTS[test].name for test in plan.tests], course.options)
    return {
        test: replace(each, alpha_share=share, earlier=course.earlier if test == plan.decide_by else None)
        for test, each in zip(plan.tests, by_metric.values(), strict=True)
    }


def _among_all_pairs(measurement: Measurement, ranking: Ranking, p: str, q: str) -> RelativeResult:
    """Holm's correction needs every pair's p-value, and only the deciding test has those of dropped models."""
    if len(measurement.order) == len(ranking.order):
        return measurement.ranking(ranking.metric, ranking.alpha).between(p, q)
    return as_family([measurement.compare(p, q, "two-sided", ranking.alpha)], len(ranking.pairs))[0]


class _EachAlone(NamedTuple):
    findings: dict[str, list[Finding]]
    class_shares: dict[str, ClassShares]
    memorisation: dict[str, Memorisation]
    warnings: list[str]


def _judge_each_alone(course: Course, alpha: float, models: Sequence[str]) -> _EachAlone:
    """Every model's faults and copies, on the rows of its own last look."""
    found, options = _EachAlone({}, {}, {}, []), course.options
    for look in reversed(course.looks):
        loaded, families = look.loaded.of_models(look.leaving), len(models) / len(look.leaving) / look.alpha_share
        memorisation, copy_warnings = check_for_copies(
            loaded, alpha, options.shuffle, options.progress, options.processes, families
        )
        faults = collect_faults(loaded.sets, loaded.samples, alpha, options.shuffle, families).at_look(look.alpha_share)
        found.findings.update(faults.findings)
        found.class_shares.update(faults.class_shares)
        found.memorisation.update(memorisation)
        # An earlier look adds only what the later ones cannot know: the doubts about the models that it dropped.
        found.warnings.extend(unheard([*copy_warnings, *loaded.find_warnings()], found.warnings, models))
    return found


def _caveats(results: Mapping[str, RelativeResult], decide_by: str, samples: Samples) -> Iterator[str]:
    """Those of a test that does not decide are only remarks."""
    for test, result in results.items():
        yield from result.warnings if test == decide_by else map(Remark, result.warnings)
    if samples.moments:
        yield taken_as_exact(samples.reference_name, samples.moments)
    elif fewest_units(samples) < MIN_GALLERY_SAMPLES:
        unit = "groups" if samples.groups else "samples"
        yield Remark(f"No images were picked: galleries and findings need {MIN_GALLERY_SAMPLES} {unit} in each set.")
