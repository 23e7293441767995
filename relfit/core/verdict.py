"""The answer to one question about the models, such as which is closest, most realistic or rated best."""

from dataclasses import dataclass, field
from typing import Any

from relfit.core.inference import Sensitivity
from relfit.core.outcomes import Interval, Ranking, RelativeResult
from relfit.core.records import Record, listed


@dataclass(frozen=True)
class Gate(Record):
    """The outcome of requiring one model to be the best, or nearly so. It must pass every check."""

    model: str
    margin: float | None
    is_shown: bool = field(repr=False)  # by the test of the question itself
    rival: str  # the model against which the evidence is weakest
    test: RelativeResult  # the rival as P, and the model as Q
    is_worse: bool  # the data show that it misses the bar, rather than failing to show that it meets it
    outlook: Sensitivity | None  # for showing the margin between equally good models
    copies: bool = False  # the model is set aside, because it copies real images
    repeats: bool = False  # or because it repeats itself
    follows: bool | None = None  # with prompts: whether it passes on following them
    following: "Gate | None" = None  # the evidence for that, if the critic could be trusted
    lower: dict[str, "Gate"] = field(default_factory=dict)  # "realism" or "variety", if it fails the model
    changes_too_much: bool = field(default=False, repr=False)  # in a diff, its share is not shown to be under the limit

    @listed
    def passed(self) -> bool:
        faults = [self.copies, self.repeats, self.follows is False, self.lower, self.changes_too_much]
        return self.is_shown and not any(faults)


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict(Record):
    """In the `ranking`, a model's distance is how far its figure falls short, so lower is always better there."""

    values: dict[str, float]  # by model, in the question's own units
    intervals: dict[str, Interval]
    ranking: Ranking | None = None  # of two models or more
    gate: Gate | None = field(default=None, repr=False)  # if a model was required
    outlook: Sensitivity | None = field(default=None, repr=False)  # after a tie: what more samples would find
    against_real: float | None = field(default=None, repr=False)  # a single model's p-value of being lower

    @listed
    def better(self) -> str | None:
        """The model that beats every other, or None where the data do not tell."""
        return self.ranking.winner if self.ranking else None

    @listed
    def pvalue(self) -> float | None:
        """Of the `test`, or of a single model against real images."""
        return self.test.pvalue if self.ranking else self.against_real

    @property
    def disqualified(self) -> dict[str, str]:
        """The models that are set aside, each with "repeats" or "copies"."""
        return self.ranking.disqualified if self.ranking else {}

    @property
    def order(self) -> list[str]:
        """The best first."""
        return list(self.ranking.order if self.ranking else self.values)

    @property
    def pair(self) -> tuple[str, str]:
        """The two models, or of more, the runner-up and the best. In a tie the runner-up is unbeaten too."""
        assert self.ranking is not None
        first, second = self.values if len(self.values) == 2 else (self.ranking.runner_up, self.ranking.order[0])
        return first, second

    @property
    def test(self) -> RelativeResult:
        """Of the `pair`. A positive difference means that the second is better."""
        assert self.ranking is not None
        return self.ranking.between(*self.pair)

    def is_below_real(self, alpha: float) -> bool:
        return self.against_real is not None and self.against_real <= alpha

    def above(self, model: str) -> list[str]:
        """The models that are shown to be better than this one, the best first."""
        pairs = self.ranking.pairs if self.ranking else {}
        return [better for (worse, better), test in pairs.items() if worse == model and test.better == "q"]

    def record_of(self, model: str, name: str) -> dict[str, Any]:
        low, high = self.intervals.get(model, (None, None))
        return {name: self.values.get(model), f"{name}_low": low, f"{name}_high": high}
