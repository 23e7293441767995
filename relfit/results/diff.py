"""The result of holding each output against its own target, and its JSON form."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from feature_extractors import FeatureSet, Identity
from relfit.core.outcomes import Interval, Ranking, warnings_to_dict
from relfit.core.records import Record
from relfit.exhibits.pictures import SetImage
from relfit.results.per_image import frame_of
from relfit.results.ratings import RatingComparison
from relfit.results.reported import Tabulated, for_sharing
from relfit.results.verdict import Gate

if TYPE_CHECKING:
    import pandas as pd

By = Literal["features", "psnr"]
_OF_RATINGS = ("verdict", "wins", "pair", "test", "ranking", "outlook")


@dataclass(frozen=True, eq=False)
class ChangedImage(SetImage):
    target: str
    distance: float  # by PSNR, the root mean square of the pixels' differences, out of 255
    psnr: float | None


@dataclass(frozen=True)
class Changed(Record):
    """The images of one model that are further from their targets than the tolerance."""

    count: int
    share: float
    interval: Interval
    upper_bound: float  # one-sided, as the gate uses it
    identical: int  # how many of all its images equal their targets
    images: list[ChangedImage]  # the furthest first
    needed: int | None  # the images that would show this share to be under `max_changed`, if these are too few


@dataclass(frozen=True)
class ShareGate(Record):
    """The gate where no model is required, so that each must keep under `max_changed`."""

    passed: bool


@dataclass(frozen=True, repr=False, eq=False)
class Diff(Tabulated):
    """Print it for a summary, call `to_html` for the report, or `per_image` for a table of all the images."""

    targets: str
    by: By
    tolerance: float
    means: dict[str, float]  # of the distances, or of the PSNRs
    intervals: dict[str, Interval]
    changed: dict[str, Changed]
    max_changed: float | None
    ratings: RatingComparison | None  # with two models or more
    groups: int | None
    matched_by_name: bool  # rather than in their order
    extractor: Identity | None
    alpha: float
    warnings: list[str]
    _: KW_ONLY  # these have the partners in the same rows
    sets: Mapping[str, FeatureSet]
    values: Mapping[str, np.ndarray]
    is_identical: Mapping[str, np.ndarray]
    prompts: Sequence[str] | None
    shares_prompts: bool  # only if they were asked for, and not merely found in the files

    @property
    def better(self) -> str | None:
        """The model that is nearer to the targets than every other, or None where the data do not tell."""
        return self.ratings.better if self.ratings else None

    @property
    def ranking(self) -> Ranking | None:
        return self.ratings.ranking if self.ratings else None

    @property
    def wins(self) -> dict[str, float | None]:
        return self.ratings.wins if self.ratings else {}

    @property
    def order(self) -> list[str]:
        return list(self.ranking.order if self.ranking else self.means)

    @property
    def count(self) -> int:
        return len(self.sets[self.targets])

    @property
    def under_limit(self) -> dict[str, bool]:
        """Whether each model's changed share is shown to be under `max_changed`. A required model alone must be."""
        if self.max_changed is None:
            return {}
        gated = [self.ratings.gate.model] if self.ratings and self.ratings.gate else self.order
        return {name: self.changed[name].upper_bound < self.max_changed for name in gated}

    @property
    def gate(self) -> Gate | ShareGate | None:
        """It has `passed` if all that was asked for is shown."""
        is_under = all(self.under_limit.values())
        if self.ratings and self.ratings.gate:
            return replace(self.ratings.gate, passed=self.ratings.gate.passed and is_under)
        return None if self.max_changed is None else ShareGate(is_under)

    def per_image(self) -> "pd.DataFrame":
        """A row for each image of each model, with its target and how far it is from that."""
        import pandas as pd

        def sources(name: str) -> list[str]:
            return [f"{name}/{self.sets[name].name(row)}" for row in range(self.count)]

        def table(name: str) -> "pd.DataFrame":
            rows = self.sets[name].row_numbers
            return frame_of(
                {
                    "set": name,
                    "row": rows,
                    "source": sources(name),
                    "target": sources(self.targets),
                    "psnr" if self.by == "psnr" else "distance": self.values[name],
                    "changed": np.isin(rows, [each.row for each in self.changed[name].images]),
                    "identical": self.is_identical[name],
                    **({"prompt": self.prompts} if self.prompts else {}),
                }
            )

        return pd.concat(map(table, self.means), ignore_index=True)

    def shared(self) -> "Diff":
        return replace(for_sharing(self), prompts=self.prompts if self.shares_prompts else None)

    def _to_json(self) -> dict[str, Any]:
        rated = self.ratings.to_dict() if self.ratings else {"verdict": {"better": None, "test": None}}
        return {
            "targets": {"name": self.targets, "count": self.count, "groups": self.groups},
            "by": self.by,
            "tolerance": self.tolerance,
            "max_changed": self.max_changed,
            "means": self.means,
            "intervals": self.intervals,
            "changed": self.changed,
            "gate": self.gate,
            **{key: rated.get(key) for key in _OF_RATINGS},
            "matched_by_name": self.matched_by_name,
            "extractor": self.extractor and self.extractor.to_dict(),
            "alpha": self.alpha,
            **warnings_to_dict(self.warnings),
        }

    def to_records(self) -> list[dict[str, Any]]:
        """One for each model, the nearest first."""
        rated = {each["model"]: each for each in self.ratings.to_records()} if self.ratings else {}
        return [
            {"model": name, "count": self.count, "mean": self.means[name]}
            | dict(zip(("mean_low", "mean_high"), self.intervals[name], strict=True))
            | {"identical": own.identical, "changed": own.count, "changed_share": own.share}
            | dict(zip(("changed_low", "changed_high"), own.interval, strict=True))
            | rated.get(name, {})
            for name, own in ((name, self.changed[name]) for name in self.order)
        ]
