"""What a result records of each set."""

from dataclasses import dataclass
from typing import Any

from feature_extractors import FeatureSet, ValueRange


@dataclass(frozen=True)
class SetSummary:
    name: str
    count: int
    skipped: int = 0
    value_range: ValueRange | None = None

    @classmethod
    def of(cls, name: str, feature_set: FeatureSet) -> "SetSummary":
        return cls(name, len(feature_set), len(feature_set.skipped), feature_set.value_range)

    def to_dict(self) -> dict[str, Any]:
        notes = {"skipped": self.skipped, "value_range": self.value_range and list(self.value_range)}
        return {"name": self.name, "count": self.count} | {key: value for key, value in notes.items() if value}
