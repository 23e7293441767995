"""What the tests return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np

from feature_extractors import is_serious
from relfit.core.records import Record, listed

if TYPE_CHECKING:
    from relfit.kernels import Kernel

Alternative = Literal["two-sided", "greater", "less"]


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class _Result(Record):
    statistic: float
    pvalue: float
    alpha: float
    kernel: "Kernel | None" = field(default=None, repr=False)  # with its bandwidth, as the test used it
    locations: np.ndarray | None = field(default=None, repr=False, compare=False)
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({} if self.locations is None else {"locations": self.locations.tolist()})


@dataclass(frozen=True, kw_only=True)
class RelativeResult(_Result):
    """A test of which of two models is closer to the reference.

    `difference` estimates D(P, R) − D(Q, R), so a positive one means that Q fits better. `statistic` is
    `difference / stderr`. `confidence_interval` has level 1 − alpha, and is one-sided if the test is. With
    groups or a paired reference, it and the p-value hold whether those are a sample of many or a fixed list.
    """

    difference: float
    stderr: float
    confidence_interval: Interval
    alternative: Alternative
    degrees_of_freedom: float = math.inf  # of Student's t, with groups or the whitened kernel
    margin: float | None = None  # if given, `difference` estimates (1 + margin) D(P, R) − D(Q, R)
    withheld: bool = False  # the test cannot be trusted here, so its p-value is 1. `warnings` says why.
    alpha_share: float = 1.0  # of a look among several. The p-value and the interval allow for it already.
    only_within_margin: bool = field(default=False, repr=False)  # Q is shown to be within it, but not to be closer
    is_trade_off: bool = field(default=False, repr=False)  # withheld, since the subject alone shows the opposite

    @listed
    def better(self) -> Literal["p", "q"] | None:
        """The model that fits better, or None where the data do not tell."""
        if self.pvalue > self.alpha or self.only_within_margin:
            return None
        direction = {"greater": 1, "less": -1}.get(self.alternative, self.difference)
        return "q" if direction > 0 else "p"

    def as_trade_off(self) -> "RelativeResult":
        unbounded = Interval(-math.inf, math.inf)
        return replace(self, pvalue=1.0, confidence_interval=unbounded, withheld=True, is_trade_off=True)

    def summary(self) -> str:
        claim = f"{self.better.upper()} fits better" if self.better else "The data do not tell which model fits better"
        if self.is_trade_off:
            return "No model fits better, because one is closer in texture, and the other in subject."
        if self.margin and (self.alternative != "two-sided" or self.better == "p"):
            side = "beyond" if self.better == "p" or self.alternative == "less" else "within"
            claim = f"Q is {'shown' if self.better else 'not shown'} to be {side} the margin"
        return " ".join([f"{claim} (p = {self.pvalue:.2g}).", *self.warnings])


@dataclass(frozen=True, kw_only=True)
class FitResult(_Result):
    """A test of whether a model, or a second sample, has the data's distribution.

    `discrepancy` is the unscaled squared discrepancy, and `statistic` is that scaled by the sample size.
    """

    discrepancy: float
    count: int  # the rows that the test itself used, after any split or thinning

    @listed
    def rejected(self) -> bool:
        return self.pvalue <= self.alpha

    def summary(self) -> str:
        claim = "The distributions differ" if self.rejected else "There is no evidence that the distributions differ"
        return " ".join([f"{claim} (p = {self.pvalue:.2g}).", *self.warnings])


@dataclass(frozen=True, kw_only=True)
class Ranking(Record):
    """Models in order of their distance from the reference. All claims hold together at level alpha."""

    order: list[str]  # best first
    best_set: list[str]  # those that no other model beats, apart from any that are set aside
    pairs: dict[tuple[str, str], RelativeResult] = field(repr=False)  # (worse, better), with adjusted p-values
    metric: str
    alpha: float
    warnings: tuple[str, ...] = ()
    margin: float | None = None
    within_margin: list[str] | None = None  # those shown to be at most that share further than every other model
    distances: dict[str, float] = field(default_factory=dict)  # of each model from the reference
    runs: dict[str, dict[str, float]] = field(default_factory=dict)  # by method, the distance of each training run
    disqualified: dict[str, str] = field(default_factory=dict, repr=False)  # why some are set aside. They come last.

    @property
    def winner(self) -> str | None:
        """The model that beats every other, if there is one."""
        return self.order[0] if len(self.best_set) == 1 else None

    @property
    def runner_up(self) -> str:
        """The best model's closest rival: in a tie, one that is unbeaten too."""
        return (self.order if self.winner else self.best_set)[1]

    @listed
    def gaps(self) -> dict[str, RelativeResult]:
        """Each other model against the best: `difference` is how much further it is from the reference."""
        return {name: self.pairs[name, self.order[0]] for name in self.order[1:]}

    def summary(self) -> str:
        order, unbeaten = (", ".join(map(str, names)) for names in (self.order, self.best_set))
        return " ".join([f"Closest first: {order}. Unbeaten at α = {self.alpha:g}: {unbeaten}.", *self.warnings])

    def between(self, p: str, q: str) -> RelativeResult:
        """The test of any two of the models, in that order."""
        if (p, q) in self.pairs:
            return self.pairs[p, q]
        other = self.pairs[q, p]
        low, high = other.confidence_interval
        return replace(
            other, difference=-other.difference, statistic=-other.statistic, confidence_interval=Interval(-high, -low)
        )

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each model, best first, as `pandas.DataFrame` takes them.

        "stderr", "low", "high" and "pvalue" are those of "behind_best", and None for the best itself.
        """
        records = []
        for name in self.order:
            gap = self.gaps.get(name)
            tested = None if gap is None or gap.withheld else gap
            low, high = tested.confidence_interval if tested else (None, None)
            records.append(
                {
                    "model": name,
                    "distance": self.distances.get(name),
                    "behind_best": gap.difference if gap else 0.0,
                    "stderr": tested and tested.stderr,
                    "low": low,
                    "high": high,
                    "pvalue": tested and tested.pvalue,
                    "unbeaten": name in self.best_set,
                }
            )
        return records


Result = TypeVar("Result", RelativeResult, FitResult, Ranking)


def noting(warnings: tuple[str, ...], result: Result) -> Result:
    """The result with the warnings that were raised before the test began."""
    return replace(result, warnings=warnings + result.warnings)


def warnings_to_dict(warnings: Sequence[str]) -> dict[str, list[str]]:
    """All the warnings, and again those of them that cannot change the verdict."""
    remarks = [str(warning) for warning in warnings if not is_serious(warning)]
    return {"warnings": list(map(str, warnings)), "remarks": remarks}
