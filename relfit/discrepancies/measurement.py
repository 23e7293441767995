"""Any number of models against one reference, under any of the discrepancies in the table."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from scipy.special import stdtrit
from torch import Tensor

from feature_extractors import SILENT, Processes, Progress
from relfit.core.caller import warn
from relfit.core.estimate import Estimate
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.outcomes import Alternative, RelativeResult
from relfit.core.runs import Methods
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.discrepancies.table import DISCREPANCIES
from relfit.kernels import Kernel


@dataclass(frozen=True)
class MeasureOptions:
    shuffle: Shuffle
    kernel: object = None  # the caller's, for the discrepancies that take one
    whole_distances: bool = False  # otherwise values may be right only up to a term that all models share
    debias: bool = True  # Rel-FID
    processes: Processes = field(default_factory=Processes.of_command)
    progress: Progress = SILENT
    methods: Methods = field(default_factory=Methods)


@dataclass(frozen=True)
class Measurement:
    """Every model's estimate under one discrepancy."""

    estimates: dict[str, Estimate]
    kernel: Kernel | None = None
    locations: Tensor | None = None
    withheld: str | None = None  # why no test of these estimates can be trusted
    warnings: tuple[str, ...] = ()
    values_by_location: dict[str, Tensor] = field(default_factory=dict)  # if the locations were random
    runs: dict[str, dict[str, float]] = field(default_factory=dict)  # by method, each training run's value

    def by_method(self, methods: Methods) -> "Measurement":
        return replace(self, estimates=methods.averaged(self.estimates), runs=methods.values(self.estimates))

    def compare(
        self, p: str, q: str, level: Level, alternative: Alternative = "two-sided", **options: Any
    ) -> RelativeResult:
        """The `options` are those of `relative_test`."""
        return relative_test(
            self.estimates[p], self.estimates[q], level, alternative, withheld=self.withheld, **options
        )

    def test(self, alternative: Alternative, alpha: float, margin: float | None = None) -> RelativeResult:
        """Tests the first of two models against the second, and raises the result's warnings."""
        p, q = self.estimates
        result = self.annotate(self.compare(p, q, Level(alpha), alternative, margin=margin), p, q)
        warn(result.warnings)
        return result

    def annotate(self, result: RelativeResult, p: str, q: str) -> RelativeResult:
        """Add how this measurement was made to a test of the models `p` and `q`."""
        warnings = result.warnings + self.warnings
        if result.better and self.values_by_location and not self._holds_elsewhere(result, p, q):
            warnings += (
                f"Rel-UME's result holds at its {len(self.values_by_location[p])} random locations only: "
                "they disagree so much that another draw of them might favour the other model.",
            )
        locations = None if self.locations is None else self.locations.numpy(force=True)
        return replace(result, kernel=self.kernel, locations=locations, warnings=warnings)

    def _holds_elsewhere(self, result: RelativeResult, p: str, q: str) -> bool:
        """Whether the result survives when the draw of the locations counts as noise too."""
        differences = self.values_by_location[p] - self.values_by_location[q]
        if len(differences) < 2:
            return False
        stderr = (result.stderr**2 + float(differences.var()) / len(differences)) ** 0.5
        tail = result.alpha / 2 if result.alternative == "two-sided" else result.alpha
        return abs(result.difference) >= -stdtrit(len(differences) - 1, tail) * stderr


def measure(samples: Samples, metrics: Collection[str], options: MeasureOptions) -> dict[str, Measurement]:
    measured: dict[str, Measurement] = {}
    for module in dict.fromkeys(DISCREPANCIES[metric].module for metric in metrics):
        together = [metric for metric in metrics if DISCREPANCIES[metric].module == module]
        measurements = import_module(f"{__package__}.{module}").measure(samples, together, options)
        measured |= dict(zip(together, measurements, strict=True))
    return {metric: measured[metric].by_method(options.methods) for metric in metrics}
