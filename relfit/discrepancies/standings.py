"""The tests among any number of models under one discrepancy, over one look at the data or several."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

from relfit.core.estimate import Estimate
from relfit.core.inference import with_holm
from relfit.core.level import Level, holm
from relfit.core.outcomes import Alternative, Ranking, RelativeResult
from relfit.core.sensitivity import Sensitivity, sensitivity
from relfit.discrepancies.measurement import Measurement


@dataclass(frozen=True)
class Standings:
    """Two models are tested at the last look that had both. `among` divides that look's level further."""

    measurement: Measurement
    level: Level
    earlier: "Standings | None" = None  # at the look before, which may have had models that were then dropped

    @property
    def order(self) -> list[str]:
        """The closest first, and dropped models after those that outlasted them."""
        latest = sorted(self.measurement.estimates, key=self.distance)
        return list(dict.fromkeys([*latest, *(self.earlier.order if self.earlier else ())]))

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
        return look.measurement.compare(p, q, look.level.divided(among), alternative, **options)

    def margin_tests(self, model: str, margin: float, among: int = 1) -> dict[str, RelativeResult]:
        """Against each other model: a rejection shows that `model` is at most that share further than it."""
        others = (name for name in self.order if name != model)
        return {other: self.compare(other, model, "greater", among=among, margin=margin) for other in others}

    def ranking(self, metric: str, margin: float | None = None) -> Ranking:
        """All pairs count as one family, because which model comes out best is not known beforehand."""
        order, alpha, within = self.order, self.level.alpha, None
        names = [(worse, better) for better, worse in combinations(order, 2)]
        pairs = dict(zip(names, with_holm([self.compare(*pair, family=len(names)) for pair in names]), strict=True))
        beaten = {worse for (worse, _), result in pairs.items() if result.better == "q"}
        if margin is not None:
            # A model must pass against every other, which needs no correction. Trying each model in turn does.
            worst = [max(test.pvalue for test in self.margin_tests(name, margin).values()) for name in order]
            within = [name for name, pvalue in zip(order, holm(worst), strict=True) if pvalue <= alpha]
        return Ranking(
            order=order,
            best_set=[name for name in order if name not in beaten],
            pairs=pairs,
            metric=metric,
            alpha=alpha,
            margin=None if margin is None else float(margin),
            within_margin=within,
            distances={name: self.distance(name) for name in order},
            runs=self.measurement.runs,
        )

    def _last_with(self, *names: str) -> "Standings":
        has_all = all(name in self.measurement.estimates for name in names)
        return self if has_all or self.earlier is None else self.earlier._last_with(*names)
