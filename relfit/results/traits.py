"""Realism and variety: a figure for each model, the test among them, and their JSON form."""

from dataclasses import dataclass

from relfit.core.outcomes import Interval, Ranking
from relfit.core.records import Record, listed


@dataclass(frozen=True, eq=False)
class Trait(Record):
    """Higher is better, and real images have 1. In the `ranking`, a distance is how far a figure falls short."""

    values: dict[str, float]
    intervals: dict[str, Interval]
    pvalue: float | None  # of the runner-up against the best, or of a single model against real images
    ranking: Ranking | None = None  # of two models or more

    @listed
    def better(self) -> str | None:
        """The model whose figure is higher than every other's, or None where the data do not tell."""
        return self.ranking.winner if self.ranking else None

    def is_below_real(self, alpha: float) -> bool:
        """For a single model."""
        return self.ranking is None and self.pvalue is not None and self.pvalue <= alpha

    def above(self, model: str) -> list[str]:
        """The models whose figures are shown to be higher than this one's, the highest first."""
        pairs = self.ranking.pairs if self.ranking else {}
        return [better for (worse, better), test in pairs.items() if worse == model and test.better == "q"]

    def record_of(self, model: str, name: str) -> dict[str, float | None]:
        low, high = self.intervals.get(model, (None, None))
        return {name: self.values.get(model), f"{name}_low": low, f"{name}_high": high}
