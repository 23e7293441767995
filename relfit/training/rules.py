"""All that a monitor's decisions depend on besides the samples, in plain values that its state can hold."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from relfit.core.columns import as_lists, check_row_count, group_ids
from relfit.core.design import Design
from relfit.core.group_patterns import ids_in
from relfit.core.records import Record
from relfit.core.sets import Sets


@dataclass(frozen=True)
class DecisionRules(Record):
    metric: str
    alpha: float
    planned_updates: int | None
    bandwidths: Sequence[float] = ()  # from the reference alone, so that distances compare across steps
    paired: bool = False
    groups: dict[str, list[str]] | None = None  # of "reference" and of "samples"
    labels: dict[str, list[str]] | Literal["folders"] | None = None
    group_pattern: tuple[str, int] | None = None  # with its flags

    @property
    def reads_files(self) -> bool:
        return self.group_pattern is not None or self.labels == "folders"

    @property
    def reference_classes(self) -> list[str] | None:
        return self.labels.get("reference") if isinstance(self.labels, dict) else None

    def threshold(self, test_number: int) -> float:
        """Shares that sum to alpha: even ones over a planned run, else 1/2, 1/6, 1/12 and so on without end."""
        if self.planned_updates is not None:
            return self.alpha / max(1, self.planned_updates - 1)
        return self.alpha / (test_number * (test_number + 1))

    def design(self, checkpoints: Collection[str]) -> Design:
        """What was given for "samples" holds for each of these. The reference's labels alone only name its kinds."""

        def spread(given: Any) -> Any:
            if not isinstance(given, dict):
                return given
            return {
                name: column
                for role, column in given.items()
                for name in (checkpoints if role == "samples" else [role])
            }

        groups = re.compile(*self.group_pattern) if self.group_pattern else spread(self.groups)
        are_only_kinds = isinstance(self.labels, dict) and set(self.labels) == {"reference"}
        return Design(groups=groups, labels=None if are_only_kinds else spread(self.labels))

    def groups_of_samples(self, names: Sequence[str]) -> np.ndarray | None:
        ids = (
            ids_in(names, re.compile(*self.group_pattern)) if self.group_pattern else (self.groups or {}).get("samples")
        )
        return group_ids(np.array(ids)) if ids and None not in ids else None


def stored_design(design: Design, reference_count: int) -> dict[str, Any]:
    """Its fields of the rules. The samples' count is checked at each update."""
    stored: dict[str, Any] = {"paired": bool(design.paired), "labels": design.labels}
    for option, given in (("groups", design.groups), ("labels", design.labels)):
        if isinstance(given, re.Pattern):
            stored["group_pattern"] = given.pattern, given.flags
        elif given is not None and not isinstance(given, str):
            stored[option] = as_lists(given, Sets({"samples": None}, None), option)
            if "reference" in stored[option]:
                check_row_count(stored[option]["reference"], reference_count, option, "reference")
    return stored
