"""The result of scoring models, and its JSON form."""

from dataclasses import asdict, dataclass
from typing import Any

import relfit
from feature_extractors import Identity
from relfit.core.results import warnings_to_dict
from relfit.metrics.table import MetricValue, label

FORMAT = 1


@dataclass(frozen=True, repr=False)
class Scores:
    """`scores["name"]["fid"]` is a `MetricValue`. A figure that the inputs do not allow is absent."""

    reference: str
    models: dict[str, dict[str, MetricValue]]
    baseline: dict[str, MetricValue]  # one part of the reference against the rest: what noise looks like
    extractor: Identity | None
    seed: int
    warnings: list[str]

    def __getitem__(self, model: str) -> dict[str, MetricValue]:
        return self.models[model]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": relfit.__version__,
            "reference": {"name": self.reference},
            "models": [{"name": name, "scores": self._figures(row)} for name, row in self.models.items()],
            "baseline": self._figures(self.baseline),
            "seed": self.seed,
            "extractor": self.extractor and self.extractor.to_dict(),
            **warnings_to_dict(self.warnings),
        }

    def __repr__(self) -> str:
        from relfit.report import terminal

        return terminal.scores_text(self)

    def _figures(self, row: dict[str, MetricValue]) -> dict[str, Any]:
        return {metric: {"label": label(metric, self.extractor)} | asdict(figure) for metric, figure in row.items()}
