"""From the loaded looks of a comparison to its tests, ranking, exhibits and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from feature_extractors import as_remark
from relfit.core.caller import isolated, merged, unheard
from relfit.core.inference import interval_of
from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.runs import Methods, few_runs
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.discrepancies.standings import Standings
from relfit.discrepancies.table import TESTS
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES, find_exhibits
from relfit.exhibits.single_model import ModelReport, examine
from relfit.exhibits.within_class import comparable_units
from relfit.results.comparison import Comparison, EarlyStop
from relfit.results.examination import SetSummary
from relfit.workflows.compare_plan import Plan
from relfit.workflows.loading import taken_as_exact
from relfit.workflows.prompt_verdict import judge_following
from relfit.workflows.reference import Look
from relfit.workflows.trait_verdict import judge_traits
from relfit.workflows.verdict import decide

_MOST_MODELS_FOR_HOLM = 12  # in the tests that do not decide


@isolated()
def conclude(plan: Plan, looks: Sequence[Look], early_stop: EarlyStop | None = None) -> Comparison:
    """The first look has all the models."""
    last, shuffle = looks[-1], looks[-1].reference.shuffle
    last.measure(plan.tests)
    deciding = last.standings[plan.decide_by]
    methods = last.reference.options.methods.showing_medians(deciding.measurement.runs)
    summaries = dict[str, SetSummary]()
    for look in looks:  # which leaves each set's last summary
        summaries |= SetSummary.of_each(methods.as_shown(look.loaded.sets), methods.as_shown(look.loaded.samples))
    models = [name for name in summaries if name != last.loaded.sets.reference_name]
    train = last.loaded.train
    reports, warnings = _examine_each(looks, methods)
    values = {name: deciding.distance(name) for name in models}
    intervals = {name: interval_of(deciding.estimate(name), plan.level.alpha) for name in models}
    verdict = decide(deciding, TESTS[plan.decide_by].name, values, intervals, plan.require, plan.margin)
    ranking, gate, (p, q) = verdict.ranking, verdict.gate, verdict.pair
    assert ranking is not None
    # The last look has the pair, unless its models were set aside in favour of one that had been dropped.
    of_pair = next(look for look in reversed(looks) if {p, q} <= set(methods.as_shown(look.loaded.sets).models))
    of_pair.measure(plan.tests)
    measured = {test: of_pair.standings[test] for test in plan.tests} | {plan.decide_by: deciding}
    sets, samples = methods.as_shown(of_pair.loaded.sets), methods.as_shown(of_pair.loaded.arranged.for_exhibits)
    traits = judge_traits(looks, reports, methods)
    gate = gate and traits.applied_to(gate, last.veto)
    prompts = judge_following(last, methods, gate, plan.margin)
    results = {
        test: _among_all_pairs(standings, ranking, p, q, decides=standings is deciding)
        for test, standings in measured.items()
    }
    level = last.level.divided(len(ranking.pairs))
    warnings += [*traits.warnings(prompts.gate, last.veto), *prompts.warnings, *few_runs(ranking.runs)]
    return Comparison(
        **vars(replace(verdict, gate=prompts.gate)),
        **traits.verdicts,
        reference=summaries[sets.reference_name],
        models=[summaries[name] for name in models],
        decided_by=plan.decide_by,
        tests=results,
        by_depth=deciding.by_depth(p, q),
        distances={
            test: {name: standings.distance(name) for name in models if name in standings.order}
            for test, standings in measured.items()
        },
        exhibits=find_exhibits(sets.of_models([p, q]), samples.of_models([p, q]), level, shuffle),
        reports=traits.reports,
        methods=methods,
        train=train and SetSummary.of(train.name, train.features),
        prompts=prompts.following,
        run_distances={test: standings.measurement.runs for test, standings in measured.items()},
        clearly_positive={
            test: [name for name in standings.order if standings.estimate(name).is_clearly_positive()]
            for test, standings in measured.items()
        },
        debiased=last.reference.options.debias,
        class_count=len(np.unique(samples.labels[samples.reference_name])) if samples.labels else None,
        early_stop=early_stop,
        equalised=looks[0].loaded.extraction.equalised,
        extractor=last.loaded.extraction.identity,
        feature_count=sets.all[0].features.shape[1],
        paired=sets.paired,
        design=last.loaded.arranged.design,
        is_trade_off=last.veto.is_trade_off,
        alpha=plan.level.alpha,
        seed=plan.seed,
        warnings=[*warnings, *_caveats(results, plan, samples, shuffle)],
    )


def _among_all_pairs(standings: Standings, ranking: Ranking, p: str, q: str, *, decides: bool) -> RelativeResult:
    """Holm's correction needs every pair's p-value. Where those are unknown or too many, Bonferroni's serves."""
    if decides:
        test = ranking.between(p, q)
    elif len(standings.order) == len(ranking.order) <= _MOST_MODELS_FOR_HOLM:
        test = standings.ranking(ranking.metric).between(p, q)
    else:
        test = standings.compare(p, q, among=len(ranking.pairs))
    return standings.measurement.annotate(test, p, q)


def _examine_each(looks: Sequence[Look], methods: Methods) -> tuple[dict[str, ModelReport], list[str]]:
    """Every model on the rows of its own last look."""
    reports = dict[str, ModelReport]()
    warnings = list[str]()
    for look in reversed(looks):
        leaving = [name for name in look.loaded.sets.models if name not in reports]
        sets, samples = look.loaded.sets.of_models(leaving), look.loaded.arranged.for_exhibits.of_models(leaving)
        level = look.level.divided(len(looks[0].loaded.sets.models) / len(leaving))
        reports |= examine(sets, samples, look.screened.reports, level, look.reference.shuffle, methods)
        # An earlier look adds only what the later ones cannot know: the doubts about the models that it dropped.
        warnings += unheard(merged(look.screened.warnings, look.warnings()), warnings)
    return reports, warnings


def _caveats(results: Mapping[str, RelativeResult], plan: Plan, samples: Samples, shuffle: Shuffle) -> Iterator[str]:
    """The tests' warnings, of which only the deciding test's are serious, and what could not be done."""
    for test, result in results.items():
        if test == plan.decide_by:
            yield from result.warnings
        elif plan.names_tests or not result.withheld:
            yield from map(as_remark, result.warnings)
    if samples.moments:
        yield taken_as_exact(samples.reference_name)
    elif comparable_units(samples, shuffle) < MIN_GALLERY_SAMPLES:
        unit = ("groups" if samples.groups else "samples") + (" in a common mix of classes" if samples.labels else "")
        yield as_remark(f"No images were picked: galleries and findings need {MIN_GALLERY_SAMPLES} {unit} in each set.")
