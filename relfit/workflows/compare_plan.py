"""What a comparison tests, and for how long it goes on loading more rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from feature_extractors import InputError, Sampler
from relfit.core.arrays import no_effect
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.sets import Sets, TooFewRows
from relfit.core.splits import Schedule
from relfit.discrepancies.standings import MeasureOptions, Standings
from relfit.discrepancies.table import TESTS, find_test
from relfit.results.comparison import EarlyStop
from relfit.workflows.loading import Loader
from relfit.workflows.reference import Look, Reference
from relfit.workflows.verdict import judge_gate


@dataclass(frozen=True)
class Plan:
    """What is tested, settled before any data are seen."""

    tests: Sequence[str]
    decide_by: str
    level: Level
    seed: int
    require: str | None = None
    margin: float | None = None
    names_tests: bool = False  # the caller chose them, and so is told why one gives no verdict

    def obstacle_to_stopping_early(self, design: Design, methods: Methods) -> str | None:
        option = "stop_early (--stop-early)"
        others = (test for test, discrepancy in TESTS.items() if discrepancy.stops_early)
        if methods:
            return (
                f"{option} cannot be combined with training runs: it waits for more samples, and the doubt about a "
                "method is mostly in its runs."
            )
        if not TESTS[self.decide_by].stops_early:
            return (
                f"{self.decide_by} cannot decide when to stop early, because its bias changes with the number of "
                f"samples. Let {' or '.join(others)} decide."
            )
        if design.has_prompts:
            return (
                f"{option} cannot be combined with prompts: the critic learns from the reference, so what it measures "
                "would change from look to look."
            )
        return None

    def unused(self, kernel: object, debias: bool) -> tuple[str, ...]:
        """Warnings of the options that none of the tests reads."""
        is_read = any(TESTS[test].takes_kernel for test in self.tests)
        of_kernel = no_effect("kernel", kernel is not None and not is_read, "none of the tests takes one")
        return of_kernel + no_effect("debias=False", not debias and "rel-fid" not in self.tests, "Rel-FID is not run")


def chosen_tests(sources: Sets[Any], tests: str | Sequence[str] | None, decide_by: str | None) -> tuple[list[str], str]:
    """The tests that run, and the one of them that gives the verdict."""
    possible = [test for test, discrepancy in TESTS.items() if discrepancy.takes_moments or not sources.moments]
    asked = {find_test(name).test for name in (tests.split(",") if isinstance(tests, str) else tests or possible)}
    chosen = [name for name in TESTS if name in asked]
    decide_by = chosen[0] if decide_by is None else find_test(decide_by).test
    sources.refuse_for_moments(**{test: test not in possible for test in [decide_by, *chosen]})
    if decide_by not in chosen:
        raise InputError(f"{decide_by} is to decide, but it is not among the tests ({', '.join(chosen)}).")
    return chosen, decide_by


def until_settled(loader: Loader, plan: Plan, options: MeasureOptions) -> tuple[list[Look], EarlyStop]:
    """The looks after which models were dropped, and the last one."""
    sources = loader.sources
    drawn = [name for name, source in sources.named.items() if isinstance(source, Sampler)]
    # Rows with given labels may be sorted by them, even a sampler's.
    schedule = Schedule.drawn(loader.offered, plan.seed, drawn if loader.design.labels is None else ())
    live = list(sources.models)
    dropped = list[str]()
    looks = list[Look]()
    earlier = None
    for number, (size, share) in enumerate(schedule.looks, 1):
        is_last = number == len(schedule.looks)
        loaded = loader.load({name: schedule.rows(name, size) for name in [sources.reference_name, *live]})
        look = Look(loaded, plan.level.at_look(share), Reference(options), earlier)
        try:
            if loaded.arranged.lacks_classes and not is_last:
                continue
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
        live, earlier, options = staying, look, look.reference.options  # a bandwidth stays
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
