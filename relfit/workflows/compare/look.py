"""One look at the data: the rows that were loaded, and what has been measured on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from relfit.core.caller import isolated
from relfit.core.level import Level
from relfit.discrepancies.measurement import MeasureOptions, measure
from relfit.discrepancies.standings import Standings
from relfit.discrepancies.table import TESTS
from relfit.kernels import choose_kernel, default_kernel
from relfit.workflows.loading import Loaded


@dataclass(frozen=True, eq=False)
class Look:
    loaded: Loaded
    level: Level
    options: MeasureOptions
    earlier: Mapping[str, Standings] = field(default_factory=dict)  # by test, at the look before
    standings: Mapping[str, Standings] = field(default_factory=dict)  # by test

    @isolated()
    def measuring(self, tests: Sequence[str]) -> "Look":
        """The same look with these tests measured too. The first that takes a kernel fixes it for all later ones."""
        samples, options = self.loaded.samples, self.options
        new = {TESTS[test].name: test for test in tests if test not in self.standings}
        if any(TESTS[test].takes_kernel for test in new.values()):
            options = replace(options, kernel=choose_kernel(options.kernel, samples.all, default_kernel))
        measured = {new[metric]: each for metric, each in measure(samples, new, options).items()}
        added = {test: Standings(each, self.level, self.earlier.get(test)) for test, each in measured.items()}
        return replace(self, options=options, standings={**self.standings, **added})
