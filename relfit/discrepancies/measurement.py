"""Any number of models against one reference, under any of the discrepancies in the table."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from importlib import import_module

from scipy.special import stdtrit
from torch import Tensor

from feature_extractors import ALONE, SILENT, Processes, Progress
from relfit.core.caller import warn
from relfit.core.estimate import Estimate
from relfit.core.inference import holm, over_all_looks, rank_in_order, relative_test, withheld
from relfit.core.outcomes import Alternative, Ranking, RelativeResult
from relfit.core.sensitivity import USUAL_SHARE, Sensitivity, sensitivity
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
    processes: Processes = ALONE
    progress: Progress = SILENT


@dataclass(frozen=True)
class Measurement:
    """Every model's estimate under one discrepancy."""

    estimates: dict[str, Estimate]
    kernel: Kernel | None = None
    locations: Tensor | None = None
    withheld: str | None = None  # why no test of these estimates can be trusted
    warnings: tuple[str, ...] = ()
    values_by_location: dict[str, Tensor] = field(default_factory=dict)  # if the locations were random
    alpha_share: float = 1.0  # if this is one look among several
    earlier: "Measurement | None" = None  # the look before, which may have had models that were then dropped

    @property
    def order(self) -> list[str]:
        """The closest first, and dropped models after those that outlasted them."""
        return list(dict.fromkeys([*sorted(self.estimates, key=self.distance), *getattr(self.earlier, "order", ())]))

    def last_with(self, *names: str) -> "Measurement":
        """The latest look that had all these models."""
        has_all = all(name in self.estimates for name in names)
        return self if has_all or self.earlier is None else self.earlier.last_with(*names)

    def estimate(self, name: str) -> Estimate:
        return self.last_with(name).estimates[name]

    def distance(self, name: str) -> float:
        return float(self.estimate(name).value)

    def sensitivity(self, p: str, q: str, tail: float, share: float = USUAL_SHARE) -> Sensitivity:
        look = self.last_with(p, q)
        return sensitivity(look.estimates[p], look.estimates[q], tail * look.alpha_share, share)

    def compare(
        self, p: str, q: str, alternative: Alternative, alpha: float, margin: float | None = None
    ) -> RelativeResult:
        look = self.last_with(p, q)
        result = relative_test(
            look.estimates[p],
            look.estimates[q],
            alternative=alternative,
            alpha=alpha * look.alpha_share,
            margin=margin,
        )
        result = over_all_looks(result, alpha, look.alpha_share)
        return withheld(result, self.withheld) if self.withheld else result

    def test(self, alternative: Alternative, alpha: float, margin: float | None = None) -> RelativeResult:
        """Of two models, the first against the second. Its warnings are raised too."""
        p, q = self.estimates
        result = self.annotate(self.compare(p, q, alternative, alpha, margin), p, q)
        warn(result.warnings)
        return result

    def margin_tests(self, model: str, margin: float, alpha: float) -> dict[str, RelativeResult]:
        """Against each other model: a rejection shows that `model` is at most that share further than it."""
        return {other: self.compare(other, model, "greater", alpha, margin) for other in self.order if other != model}

    def ranking(self, metric: str, alpha: float, margin: float | None = None) -> Ranking:
        ranking = rank_in_order(
            self.order, lambda p, q: self.compare(p, q, "two-sided", alpha), metric=metric, alpha=alpha
        )
        ranking = replace(ranking, distances={name: self.distance(name) for name in ranking.order})
        if margin is None:
            return ranking
        # A model must pass against every other, which needs no correction. Trying each model in turn does.
        worst = [max(test.pvalue for test in self.margin_tests(name, margin, alpha).values()) for name in ranking.order]
        within = [name for name, pvalue in zip(ranking.order, holm(worst), strict=True) if pvalue <= alpha]
        return replace(ranking, margin=float(margin), within_margin=within)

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
    return {metric: measured[metric] for metric in metrics}
