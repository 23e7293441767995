"""The choices of a comparison, checked before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from feature_extractors import InputError
from relfit.core.inference import check_test_options
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Rng, as_seed
from relfit.core.validation import no_effect
from relfit.discrepancies.table import TESTS, find_test
from relfit.workflows.verdict import required_model


@dataclass(frozen=True)
class Plan:
    """What is tested, settled before any data are seen."""

    tests: Sequence[str]
    decide_by: str
    level: Level
    seed: int
    require: str | None
    margin: float | None

    @classmethod
    def checked(
        cls,
        sources: Sets[Any],
        alpha: float,
        rng: Rng,
        *,
        tests: str | Sequence[str] | None = None,
        decide_by: str | None = None,
        require: str | None = None,
        margin: float | None = None,
        stop_early: bool = False,
        models: Mapping[str, Any] | None = None,  # if the sources are their runs
    ) -> "Plan":
        check_test_options("two-sided", alpha, margin)
        possible = [test for test, each in TESTS.items() if each.takes_moments or not sources.moments]
        asked = {find_test(name).test for name in (tests.split(",") if isinstance(tests, str) else tests or possible)}
        chosen = [name for name in TESTS if name in asked]
        decide_by = chosen[0] if decide_by is None else find_test(decide_by).test
        sources.refuse_for_moments(**{test: test not in possible for test in [decide_by, *chosen]})
        if decide_by not in chosen:
            raise InputError(f"{decide_by} is to decide, but it is not among the tests ({', '.join(chosen)}).")
        sources.refuse_for_moments(stop_early=stop_early)
        if stop_early and not TESTS[decide_by].stops_early:
            others = " or ".join(test for test, each in TESTS.items() if each.stops_early)
            raise InputError(
                f"{decide_by} cannot decide when to stop early, because its bias changes with the number of samples. "
                f"Let {others} decide."
            )
        return cls(
            chosen, decide_by, Level(alpha), as_seed(rng), required_model(require, models or sources.models), margin
        )

    def unused(self, kernel: object, debias: bool) -> tuple[str, ...]:
        """Warnings of the options that none of the tests reads."""
        is_read = any(TESTS[test].takes_kernel for test in self.tests)
        of_kernel = no_effect("kernel", kernel is not None and not is_read, "none of the tests takes one")
        return of_kernel + no_effect("debias=False", not debias and "rel-fid" not in self.tests, "Rel-FID is not run")
