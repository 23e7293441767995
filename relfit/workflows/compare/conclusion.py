"""From the loaded looks of a comparison to its tests, ranking, exhibits and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feature_extractors import as_remark
from relfit.core.caller import isolated, unheard
from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.runs import few_runs, typical_run
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.discrepancies.standings import Standings
from relfit.discrepancies.table import TESTS
from relfit.exhibits.class_shares import ClassShares
from relfit.exhibits.findings import Finding
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.model_pair import find_exhibits
from relfit.exhibits.single_model import collect_faults
from relfit.exhibits.whole_set import WholeSet
from relfit.exhibits.within_class import comparable_units
from relfit.results.comparison import Comparison, EarlyStop
from relfit.results.set_summary import SetSummary
from relfit.workflows.compare.look import Look
from relfit.workflows.compare.plan import Plan
from relfit.workflows.following import judge_following
from relfit.workflows.gate import judge_gate
from relfit.workflows.loading import check_for_copies
from relfit.workflows.moments import taken_as_exact


@isolated()
def conclude(looks: Sequence[Look], plan: Plan, early_stop: EarlyStop | None = None) -> Comparison:
    """The first look has all the models, and the last has been measured by all the tests."""
    methods = looks[-1].options.methods
    shown = {name: typical_run(each) for name, each in looks[-1].standings[plan.decide_by].measurement.runs.items()}
    looks = [replace(look, loaded=look.loaded.with_one_run(methods, shown)) if methods else look for look in looks]
    models, last = list(looks[0].loaded.sets.models), looks[-1]
    sets, samples, measured = last.loaded.sets, last.loaded.samples, {test: last.standings[test] for test in plan.tests}
    each_alone, deciding = _judge_each_alone(looks, models), measured[plan.decide_by]
    ranking = deciding.ranking(TESTS[plan.decide_by].name, plan.margin)
    p, q = models if len(models) == 2 else (ranking.order[1], ranking.order[0])
    results = {test: _among_all_pairs(each, ranking, p, q) for test, each in measured.items()}
    pair, level = last.loaded.of_models([p, q]), last.level.divided(len(ranking.pairs))
    exhibits = find_exhibits(pair.sets, pair.samples, level, last.options.shuffle)
    summaries = {
        name: SetSummary.of(name, each, look.loaded.samples.groups.get(name))
        for look in looks
        for name, each in look.loaded.sets.named.items()
    }
    if sets.moments:
        summaries[sets.reference_name] = SetSummary(sets.reference_name, sets.moments.count or 0)
    is_tie, train = len(ranking.best_set) > 1 and not deciding.measurement.withheld, last.loaded.train
    required = methods.sets_of(plan.require) if plan.require else []
    copies = any(name in required and each.kind == "copies" for name, each in each_alone.memorisation.items())
    gate = None if plan.require is None else judge_gate(plan.require, plan.margin, deciding, ranking, copies)
    prompts = judge_following(last.loaded, last.level, last.options.shuffle, plan.require, plan.margin, methods)
    if gate and prompts.following:
        follows = prompts.gate.passed if prompts.gate else plan.margin is None
        gate = replace(gate, passed=gate.passed and follows, following=prompts.gate, follows=follows)
    return Comparison(
        reference=summaries[sets.reference_name],
        models=[summaries[name] for name in models],
        pair=(p, q),
        decided_by=plan.decide_by,
        tests=results,
        distances={
            test: {name: each.distance(name) for name in models if name in each.order}
            for test, each in measured.items()
        },
        ranking=ranking,
        exhibits=exhibits,
        findings=each_alone.findings,
        whole_set=each_alone.whole_set,
        class_shares=each_alone.class_shares,
        memorisation=each_alone.memorisation or None,
        train=train and SetSummary.of(train.name, train.features),
        prompts=prompts.following,
        run_distances={test: each.measurement.runs for test, each in measured.items()},
        shown_runs=shown,
        gate=gate,
        outlook=deciding.sensitivity(p, q, among=2 * len(ranking.pairs)) if is_tie else None,
        clearly_positive={
            test: [name for name in each.order if each.estimate(name).is_clearly_positive()]
            for test, each in measured.items()
        },
        debiased=last.options.debias,
        class_count=len(np.unique(samples.labels[samples.reference_name])) if samples.labels else None,
        early_stop=early_stop,
        extractor=last.loaded.identity,
        feature_count=samples.all[0].shape[1],
        paired=sets.paired,
        alpha=plan.level.alpha,
        seed=plan.seed,
        warnings=[
            *each_alone.warnings,
            *prompts.warnings,
            *few_runs(ranking.runs),
            *_caveats(results, plan.decide_by, samples, last.options.shuffle),
        ],
    )


def _among_all_pairs(standings: Standings, ranking: Ranking, p: str, q: str) -> RelativeResult:
    """Holm's correction needs every pair's p-value, and only the deciding test has those of dropped models."""
    if len(standings.order) == len(ranking.order):
        test = standings.ranking(ranking.metric).between(p, q)
    else:
        test = standings.compare(p, q, among=len(ranking.pairs))
    return standings.measurement.annotate(test, p, q)


class _EachAlone(NamedTuple):
    findings: dict[str, list[Finding]]
    whole_set: dict[str, WholeSet]
    class_shares: dict[str, ClassShares]
    memorisation: dict[str, Memorisation]
    warnings: list[str]


def _judge_each_alone(looks: Sequence[Look], models: Sequence[str]) -> _EachAlone:
    """Every model's faults and copies, on the rows of its own last look."""
    found, judged = _EachAlone({}, {}, {}, {}, []), set[str]()
    for look in reversed(looks):
        leaving, shuffle = [name for name in look.loaded.sets.models if name not in judged], look.options.shuffle
        loaded, level = look.loaded.of_models(leaving), look.level.divided(len(models) / len(leaving))
        memorisation, copy_warnings = check_for_copies(loaded, level, shuffle, look.options.progress)
        faults = collect_faults(loaded.sets, loaded.samples, level, shuffle)
        judged.update(leaving)
        found.findings.update(faults.findings)
        found.whole_set.update(faults.whole_set)
        found.class_shares.update(faults.class_shares)
        found.memorisation.update(memorisation)
        # An earlier look adds only what the later ones cannot know: the doubts about the models that it dropped.
        found.warnings.extend(unheard([*copy_warnings, *loaded.find_warnings()], found.warnings))
    return found


def _caveats(
    results: Mapping[str, RelativeResult], decide_by: str, samples: Samples, shuffle: Shuffle
) -> Iterator[str]:
    """Those of a test that does not decide are only remarks."""
    for test, result in results.items():
        yield from result.warnings if test == decide_by else map(as_remark, result.warnings)
    if samples.moments:
        yield taken_as_exact(samples.reference_name, samples.moments)
    elif comparable_units(samples, shuffle) < MIN_GALLERY_SAMPLES:
        unit = ("groups" if samples.groups else "samples") + " in a common mix of classes" * bool(samples.labels)
        yield as_remark(f"No images were picked: galleries and findings need {MIN_GALLERY_SAMPLES} {unit} in each set.")
