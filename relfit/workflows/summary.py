"""What a result records of each set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feature_extractors import FeatureSet, ValueRange


@dataclass(frozen=True)
class SetSummary:
    name: str
    count: int
    skipped: int = 0
    value_range: ValueRange | None = None
    groups: int | None = None  # how many

    @classmethod
    def of(cls, name: str, feature_set: FeatureSet, groups: np.ndarray | None = None) -> "SetSummary":
        return cls(
            name,
            len(feature_set),
            len(feature_set.skipped),
            feature_set.value_range,
            None if groups is None else len(np.unique(groups)),
        )

    def to_dict(self) -> dict[str, Any]:
        notes = {
            "skipped": self.skipped,
            "groups": self.groups,
            "value_range": self.value_range and list(self.value_range),
        }
        return {"name": self.name, "count": self.count} | {key: value for key, value in notes.items() if value}
