"""Loading more rows only for as long as a comparison is open, and only of the models that it still needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from feature_extractors import Sampler
from relfit.core.caller import isolated
from relfit.core.columns import TooFewRows
from relfit.core.outcomes import Ranking
from relfit.core.schedule import Schedule
from relfit.core.sets import Samples
from relfit.discrepancies.measurement import Measurement, MeasureOptions, measure
from relfit.discrepancies.table import TESTS
from relfit.kernels import default_kernel
from relfit.results.comparison import EarlyStop
from relfit.workflows.compare.gate import judge_gate
from relfit.workflows.compare.plan import Plan
from relfit.workflows.loading import Loaded, Loader


@dataclass(frozen=True, eq=False)
class Look:
    loaded: Loaded
    alpha_share: float
    leaving: list[str]  # the models that no later look has


@dataclass(frozen=True, eq=False)
class Course:
    """The looks at which models left. The last of them has all the models that remained."""

    looks: list[Look]
    options: MeasureOptions  # with the kernel of the first look
    earlier: Measurement | None = None  # by the deciding test, at the look before the last
    summary: EarlyStop | None = None


def in_one_look(loader: Loader, plan: Plan, options: MeasureOptions) -> Course:
    loaded = loader.load()
    return Course([Look(loaded, 1.0, list(loaded.sets.models))], _with_kernel(options, loaded.samples, plan))


def until_settled(loader: Loader, plan: Plan, options: MeasureOptions) -> Course:
    sources, metric = loader.sources, TESTS[plan.decide_by].name
    drawn = [name for name, source in sources.named.items() if isinstance(source, Sampler)]
    # Rows with given labels may be sorted by them, even a sampler's.
    schedule = Schedule.drawn(loader.offered, plan.seed, () if loader.columns.labels is not None else drawn)
    sizes, live, looks, earlier = schedule.early_sizes, list(sources.models), list[Look](), None

    def ending(number: int, loaded: Loaded, share: float) -> Course:
        dropped = [name for look in looks for name in look.leaving]
        return Course([*looks, Look(loaded, share, live)], options, earlier, EarlyStop(len(sizes) + 1, number, dropped))

    for number, size in enumerate(sizes, 1):
        try:
            loaded = loader.load({name: schedule.rows(name, size) for name in [sources.reference_name, *live]})
        except TooFewRows:
            continue
        options = _with_kernel(options, loaded.samples, plan)
        with isolated():
            measured = measure(loaded.samples, [metric], options)[metric]
            measured = replace(measured, alpha_share=schedule.early_share, earlier=earlier)
            needed = set(_still_needed(measured, measured.ranking(metric, plan.alpha), plan))
        # The first process decides for all, since rounding on unlike devices could part them.
        staying = options.processes.gather([name for name in live if name in needed])[0]
        if len(staying) < 2:
            return ending(number, loaded, schedule.early_share)
        options.progress.say(f"Look {number} of {len(sizes) + 1} settles nothing yet; {len(staying)} models go on.")
        if leaving := [name for name in live if name not in staying]:
            looks.append(Look(loaded, schedule.early_share, leaving))
        live, earlier = staying, measured
    loaded = loader.load(dict.fromkeys([sources.reference_name, *live]))
    options = _with_kernel(options, loaded.samples, plan)
    return ending(len(sizes) + 1, loaded, schedule.last_share)


def _still_needed(measured: Measurement, ranking: Ranking, plan: Plan) -> Iterator[str]:
    """The models of which more samples could change the answer. Fewer than two mean that it is settled."""
    if plan.margin is None:
        if plan.require is None or plan.require in ranking.best_set:
            yield from ranking.best_set
        return
    candidates = ranking.order if plan.require is None else [plan.require]
    for model in candidates:
        tests = measured.margin_tests(model, plan.margin, plan.alpha / len(candidates))
        rivals = [rival for rival, test in tests.items() if test.better != "q"]
        if rivals and not judge_gate(model, plan.margin, measured, ranking).is_worse:
            yield from [model, *rivals, *ranking.best_set]


@isolated()
def _with_kernel(options: MeasureOptions, samples: Samples, plan: Plan) -> MeasureOptions:
    """One kernel serves every test that takes one, at every look."""
    if options.kernel is not None or not any(TESTS[test].takes_kernel for test in plan.tests):
        return options
    return replace(options, kernel=default_kernel(*samples.all))
