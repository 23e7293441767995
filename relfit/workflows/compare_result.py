"""The result of comparing models, and its JSON form."""

from dataclasses import dataclass, field
from typing import Any

import relfit
from feature_extractors import FeatureSet, Identity, PathLike, ValueRange
from relfit.core.results import Ranking, RelativeResult
from relfit.core.sets import Paired
from relfit.exhibits.collection import Exhibits

FORMAT = 1


@dataclass(frozen=True)
class SetSummary:
    name: str
    count: int
    skipped: int = 0
    value_range: ValueRange | None = None

    @classmethod
    def of(cls, name: str, embedding: FeatureSet) -> "SetSummary":
        return cls(name, len(embedding), len(embedding.skipped), embedding.value_range)

    def to_dict(self) -> dict[str, Any]:
        notes = {"skipped": self.skipped, "value_range": self.value_range and list(self.value_range)}
        return {"name": self.name, "count": self.count} | {key: value for key, value in notes.items() if value}


@dataclass(frozen=True, repr=False)
class Comparison:
    """Print it for a summary, call `to_html` for the report, or leave it as a notebook cell's last value.

    `tests` and the exhibits are about `pair`: the two models, or of more, the runner-up and the best. A
    positive difference means that the second of the pair fits better.
    """

    reference: SetSummary
    models: list[SetSummary]
    pair: tuple[str, str]
    decided_by: str
    tests: dict[str, RelativeResult]
    distances: dict[str, dict[str, float]]  # by test, then by model
    ranking: Ranking  # under the deciding test
    exhibits: Exhibits
    extractor: Identity | None
    feature_count: int
    paired: Paired
    alpha: float
    seed: int
    warnings: list[str] = field(default_factory=list)

    @property
    def better(self) -> str | None:
        """The model that is closer to the reference than every other, or None where the data do not tell."""
        return self.ranking.order[0] if len(self.ranking.best_set) == 1 else None

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON; docs/formats.md describes it."""
        result = {
            "format": FORMAT,
            "version": relfit.__version__,
            "reference": self.reference.to_dict(),
            "models": [model.to_dict() for model in self.models],
            "verdict": {"better": self.better, "test": self.decided_by},
            "pair": dict(zip("pq", self.pair, strict=True)),
            "tests": {
                name: _without_locations(test) | {"distances": dict(self.distances[name])}
                for name, test in self.tests.items()
            },
            "examples": {
                name: {
                    "pvalue": gallery.pvalue,
                    "images": [
                        {
                            "source": image.source,
                            "set": image.set_name,
                            "row": image.row,
                            "pvalue": image.pvalue,
                            "confirmed": image.confirmed,
                            "other_model_makes": image.other_model_makes,
                        }
                        for image in gallery.images
                    ],
                }
                for name, gallery in self.exhibits.galleries.items()
            },
            "classes": {label: test.to_dict() for label, test in sorted(self.exhibits.classes.items())},
            "alpha": self.alpha,
            "seed": self.seed,
            "paired": self.paired,
            "extractor": self.extractor and self.extractor.to_dict(),
            "feature_count": self.feature_count,
            "warnings": list(self.warnings),
        }
        return result | ({"ranking": self.ranking.to_dict()} if len(self.models) > 2 else {})

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, also written to `path` if that is given."""
        from relfit.report import html

        return html.publish(html.comparison_page(self), path)

    def _repr_html_(self) -> str:
        from relfit.report import html

        return html.framed(self.to_html())

    def __repr__(self) -> str:
        from relfit.report import terminal

        return terminal.comparison_text(self)


def _without_locations(test: RelativeResult) -> dict[str, Any]:
    """Forty rows of features would be most of the file, and the seed determines them."""
    return {key: value for key, value in test.to_dict().items() if key != "locations"}
