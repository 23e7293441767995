"""The result of comparing ratings, and its JSON form."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relfit.core.outcomes import Interval, Ranking, RelativeResult, warnings_to_dict
from relfit.core.records import Record
from relfit.core.sensitivity import Sensitivity
from relfit.results.reported import Tabulated
from relfit.results.verdict import Gate


class ColumnsRead(NamedTuple):
    """A wide table has no column of ratings or of models, since each of its columns is both."""

    rating: str | None
    key: str | None
    model: str | None


@dataclass(frozen=True)
class RatedModel:
    name: str
    count: int  # of the ratings that were used
    prompts: int
    mean: float
    interval: Interval
    wins: float | None  # the share of the prompts on which it alone is rated best, if the models share theirs


@dataclass(frozen=True)
class PromptGap(Record):
    key: str
    prompt: str | None  # its words, if the key is only an id
    lead: float  # of the best model over the runner-up
    ratings: dict[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class RatingComparison(Tabulated):
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value.

    In the `ranking`, a model's distance is how far its mean falls short of the best one.
    """

    models: list[RatedModel]
    ranking: Ranking
    gate: Gate | None  # if a model was required
    outlook: Sensitivity | None  # after a tie
    leads: np.ndarray | None  # of the best model over the runner-up on each prompt, if they share their prompts
    largest_gaps: list[PromptGap]
    columns: ColumnsRead
    higher_is_better: bool
    alpha: float
    warnings: list[str] = field(default_factory=list)
    few_judges: dict[str, int] = field(default_factory=dict)  # by column, the raters or seeds, if they are few

    @property
    def better(self) -> str | None:
        """The model that is rated better than every other, or None where the data do not tell."""
        return self.ranking.winner

    @property
    def means(self) -> dict[str, float]:
        return {each.name: each.mean for each in self.models}

    @property
    def intervals(self) -> dict[str, Interval]:
        return {each.name: each.interval for each in self.models}

    @property
    def wins(self) -> dict[str, float | None]:
        return {each.name: each.wins for each in self.models}

    @property
    def pair(self) -> tuple[str, str]:
        """The two models, or of more, the runner-up and the best."""
        first, second = self.means if len(self.models) == 2 else (self.ranking.runner_up, self.ranking.order[0])
        return first, second

    @property
    def test(self) -> RelativeResult:
        """The test of the `pair`. A positive difference means that the second is better."""
        return self.ranking.between(*self.pair)

    @property
    def paired(self) -> bool:
        return self.leads is not None

    def _to_json(self) -> dict[str, Any]:
        return {
            "models": [{"name": each.name, "count": each.count, "prompts": each.prompts} for each in self.models],
            "verdict": {"better": self.better, "test": "paired-t" if self.paired else "welch"},
            "means": self.means,
            "intervals": self.intervals,
            "wins": self.wins,
            "pair": dict(zip("pq", self.pair, strict=True)),
            "test": self.test,
            "ranking": self.ranking,
            "gate": self.gate,
            "outlook": self.outlook,
            "largest_gaps": self.largest_gaps,
            "columns": self.columns._asdict(),
            "few_judges": dict(self.few_judges),
            "higher_is_better": self.higher_is_better,
            "paired": self.paired,
            "alpha": self.alpha,
            **warnings_to_dict(self.warnings),
        }

    def to_records(self) -> list[dict[str, Any]]:
        """The records of the `ranking`, best first, with each model's mean in place of its distance."""
        by_name, records = {each.name: each for each in self.models}, []
        for record in self.ranking.to_records():
            own = by_name[record["model"]]
            figures = {"mean": own.mean, "mean_low": own.interval.low, "mean_high": own.interval.high, "wins": own.wins}
            del record["distance"]
            records.append({"model": own.name, "prompts": own.prompts} | figures | record)
        return records
