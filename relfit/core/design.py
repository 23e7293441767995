"""How the rows belong together: in pairs, groups and classes, and by their prompts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np

from feature_extractors import FeatureSet, InputError, folder_labels
from relfit.core.arrays import check_choice, no_effect, on_device
from relfit.core.group_patterns import compiled, ids_in
from relfit.core.runs import Methods
from relfit.core.sets import ByRow, Paired, Samples, Sets, as_paired, by_row, with_checked_columns

Groups = ByRow | str | re.Pattern[str] | None
Labels = ByRow | Literal["folders"] | None


@dataclass(frozen=True)
class Design:
    """The caller's options, parsed once. Groups and labels are given for each row, or are read from the sources."""

    paired: Paired = None
    groups: Groups = None
    labels: Labels = None
    prompts: Any = None
    text_encoder: Any = None
    independent: bool = False  # nothing is looked for beyond what is declared

    def __post_init__(self) -> None:
        object.__setattr__(self, "paired", False if self.paired is False else as_paired(self.paired))
        if isinstance(self.labels, str):
            check_choice("labels, unless it is a dict,", self.labels, ("folders",))
        if isinstance(self.groups, str | re.Pattern):
            object.__setattr__(self, "groups", compiled(self.groups))

    @property
    def has_prompts(self) -> bool:
        return self.prompts is not None and self.prompts is not False

    @property
    def unused(self) -> tuple[str, ...]:
        return no_effect("text_encoder", self.text_encoder is not None and not self.has_prompts, "no prompts are read")

    def for_each_run(self, methods: Methods) -> "Design":
        options = ("groups", "labels", "prompts")
        return replace(self, **{option: methods.for_each_run(getattr(self, option), option) for option in options})

    def given_to(self, names: Sets[Sequence[str]]) -> Sets[Sequence[str]]:
        """The names of each source's rows, with the columns that are known before any row is read."""
        groups = (
            _matched(self.groups, names) if isinstance(self.groups, re.Pattern) else cast(ByRow | None, self.groups)
        )
        labels = None if self.labels == "folders" else self.labels
        return names.with_columns(groups=by_row(groups, names, "groups"), labels=by_row(labels, names, "labels"))

    def prepare(self, sets: Sets[FeatureSet], device: Any, names: Sets[Sequence[str]] | None = None) -> Samples:
        """From features to the checked tensors that tests take. `names` are from `given_to`, if they are at hand."""
        names = names or self.given_to(sets.map(FeatureSet.source_names))
        columns = names.columns_at({name: feature_set.source_rows() for name, feature_set in sets.named.items()})
        samples = replace(sets.holding(on_device(sets.named, device)), columns=columns)
        labels = classes_in(sets) if self.labels == "folders" else samples.labels
        return with_checked_columns(samples, samples.groups, None if self.labels is None else labels)


def classes_in(sets: Sets[FeatureSet]) -> ByRow:
    by_set = {
        name: feature_set.labels or folder_labels(feature_set.names or (), numbered=True)
        for name, feature_set in sets.named.items()
    }
    bare = [name for name, labels in by_set.items() if not labels]
    if bare:
        raise InputError(
            f"{bare[0]} has no classes. To compare class by class, every set needs a sub-folder for each, a "
            "column called label or class in its metadata table, .cls files, or items with labels."
        )
    return {name: spelled_as(set(by_set[sets.reference_name]), labels) for name, labels in by_set.items()}


def spelled_as(known: set[str], labels: Sequence[str]) -> np.ndarray:
    """A model's folder 00007/ is the reference's class 7."""
    by_number = {int(label): label for label in sorted(known) if label.isdecimal()}
    return np.array(
        [by_number.get(int(label), label) if label.isdecimal() and label not in known else label for label in labels]
    )


def _matched(pattern: re.Pattern[str], names: Sets[Sequence[str]]) -> ByRow:
    """A set in which no path matches has independent rows."""
    groups = {}
    for name, files in names.named.items():
        ids = ids_in(files, pattern)
        if any(ids) and not all(ids):
            other = next(file for file, group in zip(files, ids, strict=True) if not group)
            raise InputError(f"{name}: {pattern.pattern!r} matches some of its paths, but not {other}.")
        if any(ids):
            groups[name] = ids
    if not groups:
        raise InputError(f"{pattern.pattern!r} matches no path in any set. One is {next(iter(names.all[0]))}.")
    return groups
