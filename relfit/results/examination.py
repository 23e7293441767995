"""What a comparison and a diagnosis share: their sets, realism and variety, and the table of images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from feature_extractors import Equalised, FeatureSet, Identity, ValueRange
from relfit.core.records import Record, plain
from relfit.core.sets import Samples, Sets
from relfit.core.used_design import UsedDesign
from relfit.core.verdict import Verdict
from relfit.exhibits.single_model import ModelReport
from relfit.exhibits.words import wording_of
from relfit.results.following import Following
from relfit.results.reported import Reported, frame_of

if TYPE_CHECKING:
    import pandas as pd

_ALWAYS = ["model", "set", "row", "source", "realism", "finding"]


@dataclass(frozen=True)
class SetSummary(Record):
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
    def of(cls, name: str, images: FeatureSet, groups: np.ndarray | None = None) -> "SetSummary":
        count = len(images.offered) - len(images.skipped) if images.offered else len(images)
        units = len(images) if groups is None else len(np.unique(groups))
        group_count = units if units < len(images) else None  # partners have groups of one row
        return cls(name, count, len(images.skipped), images.value_range, group_count, count - len(images))

    @classmethod
    def of_each(cls, sets: Sets[FeatureSet], samples: Samples) -> dict[str, "SetSummary"]:
        stored = {sets.reference_name: cls(sets.reference_name, sets.moments.count or 0)} if sets.moments else {}
        return stored | {name: cls.of(name, images, samples.groups.get(name)) for name, images in sets.named.items()}

    def to_dict(self) -> dict[str, Any]:
        notes = {key: plain(getattr(self, key)) for key in ("skipped", "groups", "value_range") if getattr(self, key)}
        return {"name": self.name, "count": self.count, "used": self.used} | notes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Examination(Reported):
    reference: SetSummary
    train: SetSummary | None
    equalised: Equalised | None  # unless the sets were alike, or were taken as they are
    design: UsedDesign
    extractor: Identity | None
    feature_count: int
    alpha: float
    seed: int
    prompts: Following | None = None  # if they were read
    realism: Verdict | None = None  # it and `variety` are None against a reference of moments. Real images have 1.
    variety: Verdict | None = None
    within_prompt: Verdict | None = None  # how much one prompt's or group's images differ, where there are several

    @property
    def traits(self) -> dict[str, Verdict]:
        """Realism and variety, if they were measured."""
        return {"realism": self.realism, "variety": self.variety} if self.realism and self.variety else {}

    @property
    def how_made_alike(self) -> str:
        return str(self.equalised or "")

    @property
    def unit(self) -> str:
        return "prompt" if self.prompts else "group"

    def _to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(Examination)}

    def _per_image(self, reports: Mapping[str, ModelReport]) -> "pd.DataFrame":
        import pandas as pd

        parts = [self._columns(model, name, report) for model, report in reports.items() for name in report.images]
        table = pd.concat(map(frame_of, parts), ignore_index=True)
        table = table.reindex(columns=list(dict.fromkeys([*_ALWAYS, *table.columns])))
        return table.assign(finding=table["finding"].astype("Int64").where(table["finding"] > 0))

    def _columns(self, model: str, name: str, report: ModelReport) -> dict[str, Any]:
        known = report.images[name]
        sources: Sequence[str] = [f"{name}/{file}" for file in known["file"]]
        columns: dict[str, Any] = {"model": model, "set": name, "source": sources}
        columns |= {key: values for key, values in known.items() if key != "file" and len(values)}
        if self.prompts and name in self.prompts.rated:
            rated = self.prompts.rated[name]
            columns |= {"prompt": list(map(wording_of, rated.prompts)), "prompt_rating": rated.ratings}
        if name == model and report.repeats and report.repeats.twins:
            twins = report.repeats.twins
            columns["twin"] = [sources[twins[row]] if row in twins else None for row in range(len(sources))]
        copies = [copy for test in (report.reference_copies, report.memorisation) if test for copy in test.copies]
        if name == model and copies:
            originals = {copy.sample.row: copy.original.source for copy in copies}
            columns["copy_of"] = list(map(originals.get, known["row"]))
        return columns
