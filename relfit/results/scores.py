"""The result of scoring models, and its JSON form."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from feature_extractors import Identity
from relfit.core.inference import quantile
from relfit.core.outcomes import Interval, warnings_to_dict
from relfit.metrics.catalogue import METRICS, PROTOCOLS, MetricValue, label
from relfit.results.reported import Tabulated

ALPHA = 0.05  # of the intervals, and of the test behind `unbeaten`


@dataclass(frozen=True, repr=False)
class Scores(Tabulated):
    """`scores["name"]["fid"]` is a `MetricValue`. A figure that the inputs do not allow is absent.

    A figure that is `misleading` is here and in the JSON, but no table shows it.
    """

    reference: str
    models: dict[str, dict[str, MetricValue]]
    baseline: dict[str, MetricValue]  # one part of the reference against the rest: what noise looks like
    extractor: Identity | None
    seed: int
    warnings: list[str]
    unbeaten: list[str] | None = None  # the models that no other beats by Rel-KID, if that could be tested
    protocol: str | None = None

    def __getitem__(self, model: str) -> dict[str, MetricValue]:
        return self.models[model]

    @property
    def shown(self) -> list[str]:
        """The metrics that a table has."""
        figures = (item for row in self.models.values() for item in row.items())
        found = {metric for metric, figure in figures if not figure.misleading}
        order = [*(PROTOCOLS[self.protocol].metrics if self.protocol else ()), *METRICS]
        return [metric for metric in dict.fromkeys(order) if metric in found]

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each model, as `pandas.DataFrame` takes them. "low" and "high" are a 95% interval's."""
        records = []
        for name, row in self.models.items():
            record: dict[str, Any] = {
                "model": name,
                "count": next((each.count for each in row.values() if each.count), None),
            }
            for metric in self.shown:
                figure, others = row.get(metric), [each[metric] for each in self.models.values() if metric in each]
                record[metric] = figure and figure.value
                if any(each.stderr is not None for each in others):
                    bounds = (figure and interval_of(figure)) or (None, None)
                    record |= {
                        f"{metric}_stderr": figure and figure.stderr,
                        f"{metric}_low": bounds[0],
                        f"{metric}_high": bounds[1],
                    }
                if any(each.std is not None for each in others):
                    record[f"{metric}_std"] = figure and figure.std
            records.append(record | {"unbeaten": None if self.unbeaten is None else name in self.unbeaten})
        return records

    def _to_json(self) -> dict[str, Any]:
        return {
            "reference": {"name": self.reference},
            "models": [{"name": name, "scores": self._figures(row)} for name, row in self.models.items()],
            "baseline": self._figures(self.baseline),
            "unbeaten": self.unbeaten,
            "protocol": self.protocol,
            "seed": self.seed,
            "extractor": self.extractor and self.extractor.to_dict(),
            **warnings_to_dict(self.warnings),
        }

    def _figures(self, row: dict[str, MetricValue]) -> dict[str, Any]:
        return {metric: {"label": label(metric, self.extractor)} | asdict(figure) for metric, figure in row.items()}


def interval_of(figure: MetricValue) -> Interval | None:
    if figure.stderr is None:
        return None
    reach = quantile(ALPHA / 2, math.inf) * figure.stderr
    return Interval(figure.value - reach, figure.value + reach)
