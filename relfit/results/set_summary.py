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
    groups: int | None = None  # how many were used
    unused: int = 0  # the rows that stopping early saved

    @property
    def used(self) -> int:
        return self.count - self.unused

    @classmethod
    def of(cls, name: str, feature_set: FeatureSet, groups: np.ndarray | None = None) -> "SetSummary":
        count = len(feature_set.offered) - len(feature_set.skipped) if feature_set.offered else len(feature_set)
        return cls(
            name,
            count,
            len(feature_set.skipped),
            feature_set.value_range,
            None if groups is None else len(np.unique(groups)),
            count - len(feature_set),
        )

    def to_dict(self) -> dict[str, Any]:
        notes = {
            "skipped": self.skipped,
            "groups": self.groups,
            "value_range": self.value_range and list(self.value_range),
        }
        return {"name": self.name, "count": self.count, "used": self.used} | {
            key: value for key, value in notes.items() if value
        }
