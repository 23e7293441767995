"""The choices of a comparison, checked before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from feature_extractors import InputError
from relfit.core.design import Design
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.sets import Sets
from relfit.core.validation import no_effect
from relfit.discrepancies.table import TESTS, find_test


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
