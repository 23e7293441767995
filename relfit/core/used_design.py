"""The design that a result rests on, and whether each part of it was given or found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from feature_extractors import listing
from relfit.core.records import Record
from relfit.core.sets import Samples

Origin = Literal["given", "prompts", "names", "order", "duplicates", "twins"]
_SHOWN_BY = {
    "prompts": "by its prompts",
    "names": "by its names",
    "order": "by its order",
    "duplicates": "of exact duplicates",
    "twins": "of near twins",
}
_MOST_NAMED = 3


@dataclass(frozen=True)
class UsedDesign(Record):
    paired: Literal["models", "all", "some"] | None = None  # the sets whose rows have partners in one another
    groups: dict[str, int] = field(default_factory=dict)  # how many each set has, unless its rows are independent
    by_class: bool = False
    found: list[str] = field(default_factory=list)  # those of the three that the data showed
    origins: dict[str, Origin] = field(default_factory=dict)  # of each set's groups
    partners: list[str] = field(default_factory=list)  # the sets that are paired with another
    searched: bool = False

    @classmethod
    def of(
        cls,
        samples: Samples,
        given: Samples | None = None,
        origins: Mapping[str, Origin] | None = None,
        links: Sequence[tuple[str, str]] = (),
    ) -> "UsedDesign":
        """Without the samples as they were `given`, nothing was looked for."""
        declared = samples if given is None else given
        units = declared.unit_ids
        sharing = [
            a for a in declared.groups if any(b != a and np.isin(units[a], units[b]).any() for b in declared.groups)
        ]
        linked = {*declared.paired_names, *sharing, *(name for pair in links for name in pair)}
        everyone = "all" if samples.reference_name in linked else "models"
        counts = {name: len(np.unique(ids)) for name, ids in samples.groups.items()}
        groups = {name: count for name, count in counts.items() if count < len(samples.named[name])}
        is_found = {"paired": links, "groups": origins, "by_class": samples.labels and not declared.labels}
        return cls(
            paired=None if not linked else everyone if linked >= set(samples.models) else "some",  # type: ignore[arg-type]
            groups=groups,
            by_class=bool(samples.labels),
            found=[part for part, evidence in is_found.items() if evidence],
            origins=dict.fromkeys(set(groups) & set(declared.groups), "given") | dict(origins or {}),  # type: ignore[arg-type]
            partners=[name for name in samples.named if name in linked],
            searched=given is not None,
        )

    def __str__(self) -> str:
        who = {"models": "the models", "all": "the models and the reference"}.get(self.paired or "")
        parts = {
            "groups": self._groups_in_words() if self.groups else "",
            "paired": f"the rows of {who or listing(self.partners)} are paired" if self.paired else "",
            "by_class": "each class is held against the reference's own" if self.by_class else "",
        }
        clauses = [f"{text} ({'found' if part in self.found else 'given'})" for part, text in parts.items() if text]
        if clauses:
            return f"Design: {'; '.join(clauses)}."
        why = "no pairs, groups or classes were found" if self.searched else "nothing else was looked for"
        return f"Design: independent rows; {why}."

    def _groups_in_words(self) -> str:
        if len(self.groups) > _MOST_NAMED:
            return f"{len(self.groups)} sets have {min(self.groups.values()):,} groups or more"
        return listing(
            [
                f"{name} has {count:,} groups {_SHOWN_BY.get(self.origins.get(name, ''), '')}".strip()
                for name, count in self.groups.items()
            ]
        )
