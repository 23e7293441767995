"""Any number of models under one discrepancy, and the tests among them over one look at the data or several."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from scipy.special import stdtrit
from torch import Tensor

from feature_extractors import SILENT, Processes, Progress
from relfit.core.caller import warn
from relfit.core.estimate import Estimate
from relfit.core.inference import Sensitivity, relative_test, sensitivity, with_holm
from relfit.core.level import Level, holm
from relfit.core.outcomes import Alternative, Ranking, RelativeResult
from relfit.core.runs import Methods
from relfit.core.splits import Shuffle
from relfit.core.veto import Veto
from relfit.kernels import Kernel


@dataclass(frozen=True)
class MeasureOptions:
    shuffle: Shuffle
    kernel: object = None  # the caller's, for the discrepancies that take one
    whole_distances: bool = False  # otherwise values may be right only up to a term that all models share
    debias: bool = True  # Rel-FID
    deciding: str | None = None  # the metric that gives the verdict of `compare`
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
    by_depth: dict[str, "Measurement"] = field(default_factory=dict)  # "texture" and "subject", with layers

    def by_method(self, methods: Methods) -> "Measurement":
        by_depth = {depth: part.by_method(methods) for depth, part in self.by_depth.items()}
        estimates, runs = methods.averaged(self.estimates), methods.values(self.estimates)
        return replace(self, estimates=estimates, runs=runs, by_depth=by_depth)

    def compare(
        self, p: str, q: str, level: Level, alternative: Alternative = "two-sided", **options: Any
    ) -> RelativeResult:
        """The `options` are those of `relative_test`."""
        test = relative_test(
            self.estimates[p], self.estimates[q], level, alternative, withheld=self.withheld, **options
        )
        if not (test.better and self.by_depth):
            return test
        # The texture also sees what is no fault of a model, such as compression that was hidden by saving again.
        on_subject = self.by_depth["subject"].compare(p, q, level, margin=options.get("margin"))
        return test.as_trade_off() if on_subject.better not in (None, test.better) else test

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


@dataclass(frozen=True)
class Standings:
    """Two models are tested at the last look that had both. `among` divides that look's level further."""

    measurement: Measurement
    level: Level
    earlier: "Standings | None" = None  # at the look before, which may have had models that were then dropped
    veto: Veto = field(default_factory=Veto)

    @property
    def order(self) -> list[str]:
        """The closest first. Dropped models follow those that outlasted them, and any that are set aside come last."""
        latest = sorted(self.measurement.estimates, key=self.distance)
        return sorted(dict.fromkeys([*latest, *(self.earlier.order if self.earlier else ())]), key=self.veto.is_out)

    def estimate(self, name: str) -> Estimate:
        return self._last_with(name).measurement.estimates[name]

    def distance(self, name: str) -> float:
        return float(self.estimate(name).value)

    def sensitivity(self, p: str, q: str, among: int = 1, margin: float | None = None) -> Sensitivity:
        """What a one-sided test of these two models could find."""
        look = self._last_with(p, q)
        return sensitivity(look.estimate(p), look.estimate(q), look.level.divided(among).per_claim, margin)

    def compare(
        self, p: str, q: str, alternative: Alternative = "two-sided", *, among: int = 1, **options: Any
    ) -> RelativeResult:
        look = self._last_with(p, q)
        withheld = look.measurement.withheld or self.veto.undecided.get(p) or self.veto.undecided.get(q)
        return replace(look.measurement, withheld=withheld).compare(
            p, q, look.level.divided(among), alternative, **options
        )

    def by_depth(self, p: str, q: str) -> dict[str, RelativeResult]:
        """The same test on the texture alone, and on the subject alone."""
        look = self._last_with(p, q)
        return {
            depth: replace(look, measurement=part, earlier=None).compare(p, q)
            for depth, part in look.measurement.by_depth.items()
        }

    def rivals_of(self, model: str) -> list[str]:
        """The models that it has to beat, or to come near."""
        return [name for name in self.order if name != model and not self.veto.is_out(name)]

    def margin_tests(self, model: str, margin: float, among: int = 1) -> dict[str, RelativeResult]:
        """Against each rival: a rejection shows that `model` is at most that share further than it."""
        others = self.rivals_of(model)
        return {other: self.compare(other, model, "greater", among=among, margin=margin) for other in others}

    def ranking(self, metric: str, margin: float | None = None) -> Ranking:
        """All pairs count as one family, because which model comes out best is not known beforehand."""
        order, alpha, within = self.order, self.level.alpha, None
        names = [(worse, better) for better, worse in combinations(order, 2)]
        contest = [pair for pair in names if not any(map(self.veto.is_out, pair))]
        tests = dict(
            zip(contest, with_holm([self.compare(*pair, family=len(contest)) for pair in contest]), strict=True)
        )
        pairs = {pair: tests.get(pair) or self.compare(*pair, among=len(names)) for pair in names}
        set_aside = self.veto.set_aside
        # In a trade-off, the sound models and the others each have their own best.
        beaten = {
            worse
            for (worse, better), test in tests.items()
            if test.better == "q" and (worse in set_aside) == (better in set_aside)
        }
        if margin is not None:
            # A model must pass against every other, which needs no correction. Trying each model in turn does.
            sound = [name for name in order if name not in set_aside]
            worst = [
                max((test.pvalue for test in self.margin_tests(name, margin).values()), default=0) for name in sound
            ]
            within = [name for name, pvalue in zip(sound, holm(worst), strict=True) if pvalue <= alpha]
        return Ranking(
            order=order,
            best_set=[name for name in order if name not in beaten and not self.veto.is_out(name)],
            pairs=pairs,
            metric=metric,
            alpha=alpha,
            margin=None if margin is None else float(margin),
            within_margin=within,
            distances={name: self.distance(name) for name in order},
            runs=self.measurement.runs,
            disqualified=dict(set_aside),
        )

    def _last_with(self, *names: str) -> "Standings":
        has_all = all(name in self.measurement.estimates for name in names)
        return self if has_all or self.earlier is None else self.earlier._last_with(*names)
