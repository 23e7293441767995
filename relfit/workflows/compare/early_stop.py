"""Loading more rows only for as long as a comparison is open, and only of the models that it still needs."""

from collections.abc import Iterator

from feature_extractors import Sampler
from relfit.core.caller import isolated
from relfit.core.columns import TooFewRows
from relfit.core.schedule import Schedule
from relfit.discrepancies.measurement import MeasureOptions
from relfit.discrepancies.standings import Standings
from relfit.results.comparison import EarlyStop
from relfit.workflows.compare.plan import Plan
from relfit.workflows.loading import Loader
from relfit.workflows.reference import Look, Reference
from relfit.workflows.verdict import judge_gate


def until_settled(loader: Loader, plan: Plan, options: MeasureOptions) -> tuple[list[Look], EarlyStop]:
    """The looks after which models were dropped, and the last one."""
    sources = loader.sources
    drawn = [name for name, source in sources.named.items() if isinstance(source, Sampler)]
    # Rows with given labels may be sorted by them, even a sampler's.
    schedule = Schedule.drawn(loader.offered, plan.seed, drawn if loader.design.labels is None else ())
    live = list(sources.models)
    dropped = list[str]()
    looks = list[Look]()
    earlier = dict[str, Standings]()
    for number, (size, share) in enumerate(schedule.looks, 1):
        is_last = number == len(schedule.looks)
        loaded = loader.load({name: schedule.rows(name, size) for name in [sources.reference_name, *live]})
        look = Look(loaded, plan.level.at_look(share), Reference(options), earlier)
        try:
            look.measure(plan.tests if is_last else [plan.decide_by])
        except TooFewRows:
            if is_last:
                raise
            continue
        with isolated():
            needed = set(() if is_last else _still_needed(look.standings[plan.decide_by], plan))
        # The first process decides for all, since rounding on unlike devices could part them.
        staying = options.processes.gather([name for name in live if name in needed])[0]
        if len(staying) < 2:
            break
        options.progress.say(
            f"Look {number} of {len(schedule.looks)} settles nothing yet; {len(staying)} models go on."
        )
        looks += [look] if staying != live else []
        dropped += [name for name in live if name not in staying]
        live, earlier, options = staying, look.standings, look.reference.options  # the kernel stays
    return [*looks, look], EarlyStop(len(schedule.looks), number, dropped)


def _still_needed(standings: Standings, plan: Plan) -> Iterator[str]:
    """The models of which more samples could change the answer. Fewer than two mean that it is settled."""
    ranking = standings.ranking(plan.decide_by)
    if plan.margin is None:
        if plan.require is None or plan.require in ranking.best_set:
            yield from ranking.best_set
        return
    candidates = ranking.order if plan.require is None else [plan.require]
    for model in candidates:
        tests = standings.margin_tests(model, plan.margin, among=len(candidates))
        rivals = [rival for rival, test in tests.items() if test.better != "q"]
        if rivals and not judge_gate(model, plan.margin, standings, ranking).is_worse:
            yield from [model, *rivals, *ranking.best_set]
