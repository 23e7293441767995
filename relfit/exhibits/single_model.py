"""All that is known of each model on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.tiles import Tile
from relfit.core.veto import REASONS, Figure
from relfit.exhibits.appearance import Appearances
from relfit.exhibits.class_shares import ClassShares, find_class_shares
from relfit.exhibits.findings import (
    MIN_FINDING_SAMPLES,
    MOST_FITTING_ROWS,
    Examined,
    Finding,
    WholeSet,
    find_findings,
    scanned_rows,
    whole_set_fault,
)
from relfit.exhibits.memorisation import Memorisation
from relfit.exhibits.pictures import IMAGES_SHOWN, Extremes, likest, set_images
from relfit.exhibits.reference_copies import ReferenceCopies
from relfit.exhibits.repeats import (
    PromptRepeats,
    Repeats,
)
from relfit.exhibits.shares import Shares
from relfit.exhibits.within_class import comparable_units, in_one_mix, viewed


@dataclass(frozen=True, kw_only=True)
class ModelReport:
    findings: list[Finding]  # the confirmed ones, strongest first
    classes: ClassShares | None = None  # if the reference has classes
    memorisation: Memorisation | None = None  # if the training set was given
    reference_copies: ReferenceCopies | None = None  # unless the reference is only moments
    whole_set: WholeSet | None = None  # if most of its samples are at fault
    repeats: Repeats | None = None  # unless the reference is only moments
    prompt_repeats: PromptRepeats | None = None  # if it has several images for each prompt, or in each group
    extremes: Extremes | None = None
    searched: bool = True  # for faults. A model with too few samples is not, and nor is a run that is not shown.
    # A row for each image of the model and of the reference, by set and column. "finding" counts from 1; 0 is none.
    images: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def flagged_classes(self) -> dict[str, Shares]:
        return self.classes.flagged if self.classes else {}

    @property
    def shown_findings(self) -> dict[int, Finding]:
        """By their numbers, those that say more than the fault of the whole set does."""
        return {number: finding for number, finding in enumerate(self.findings, 1) if not finding.repeats_whole_set}

    @property
    def has_faults(self) -> bool:
        return bool(self.findings or self.whole_set or self.flagged_classes)

    @property
    def copies(self) -> bool:
        return "copies" in map(REASONS.get, self.flaws)

    @property
    def repeats_itself(self) -> bool:
        return "repeats" in map(REASONS.get, self.flaws)

    @property
    def flaws(self) -> list[str]:
        """Those that the veto is for."""
        tests = {"copies": self.reference_copies, "repeats": self.repeats, "prompt_repeats": self.prompt_repeats}
        memorises = ["memorisation"] if self.memorisation and self.memorisation.kind == "copies" else []
        return memorises + [name for name, test in tests.items() if test and test.rejected]

    @property
    def flaw_figures(self) -> dict[str, Figure]:
        tests = {"copies": self.reference_copies, "repeats": self.repeats}
        figures = {name: Figure.of_share(test.share, test.units) for name, test in tests.items() if test}
        if self.prompt_repeats:
            spreads = self.prompt_repeats.spreads.values
            figures["prompt_repeats"] = Figure(1 - spreads.mean(), spreads.std(ddof=1) / len(spreads) ** 0.5)
        return figures

    def with_column(self, key: str, of_samples: Any, of_reference: Any) -> "ModelReport":
        tables = zip(self.images.items(), (of_samples, of_reference), strict=True)
        return replace(self, images={name: {**table, key: column} for (name, table), column in tables})

    @property
    def faults(self) -> dict[str, Any]:
        """By their names in the JSON."""
        faults = {"findings": self.findings, "whole_set": self.whole_set, "extremes": self.extremes}
        return faults | {"class_shares": self.classes}


def examine(
    sets: Sets[FeatureSet],
    samples: Samples,
    screened: Mapping[str, ModelReport],
    level: Level,
    shuffle: Shuffle,
    methods: Methods,
    sharing: int = 1,
) -> dict[str, ModelReport]:
    """Adds its faults to each model's or run's `screened` report. So many tests are `sharing` the findings' level."""
    faults = collect_faults(methods.as_shown(sets), methods.as_shown(samples), level, shuffle, sharing)
    shown_as = {methods.shown_set(model): model for model in faults}
    reports = {}
    for name in samples.models:
        report = screened[name]
        if name in shown_as:
            found = faults[shown_as[name]]
            report = replace(
                report, findings=found.findings, whole_set=found.whole_set, classes=found.classes, searched=True
            )
        pair = {key: sets.named[key] for key in (name, sets.reference_name) if key in sets.named}
        tables = {key: _image_table(shown_as.get(key, key), images, report.findings) for key, images in pair.items()}
        reports[name] = replace(report, images=tables)
    return reports


def scan_level(samples: Samples, level: Level, sharing: int) -> Level:
    return level.divided(sharing * (2 if samples.labels else 1))


def collect_faults(
    sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle, sharing: int = 1
) -> dict[str, ModelReport]:
    """A report for each model that has enough samples. With labels, the test of following them has half the level."""
    if samples.moments:
        return {}
    labels = samples.labels[samples.reference_name].tolist() if samples.labels else sets.reference.labels
    reports = search_models(sets, samples, scan_level(samples, level, sharing), shuffle)
    classes = find_class_shares(samples, labels, level, shuffle)
    for name, report in reports.items():
        findings = [*_off_label(sets, samples.of_models([name]), classes.get(name), shuffle), *report.findings]
        findings.sort(key=lambda finding: finding.pvalue)
        reports[name] = replace(report, findings=findings, classes=classes.get(name))
    return reports


def search_models(sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> dict[str, ModelReport]:
    """For findings and faults of the whole set. The chance of any false finding, of any model, is at most alpha."""
    reports, appearances, level = {}, Appearances(sets.named), level.divided(len(samples.models))
    for model in samples.models:
        pair = samples.of_models([model])
        if comparable_units(pair, shuffle) < MIN_FINDING_SAMPLES:
            continue
        rows = {name: np.flatnonzero(kept) for name, kept in in_one_mix(pair, shuffle).items()}
        # A view that had seen the rest of a group would show its scanned row more sharply than the other set's rows.
        fitting = {name: scanned[:MOST_FITTING_ROWS] for name, scanned in scanned_rows(pair, rows, shuffle).items()}
        points = viewed(pair, fitting, blind=True).with_columns(labels=pair.labels).take(rows)
        examined = Examined(sets, points, rows, appearances)
        whole_set, findings = whole_set_fault(examined, find_findings(examined, level, shuffle), level, shuffle)
        reports[model] = ModelReport(findings=findings, whole_set=whole_set)
    return reports


def _image_table(name: str, images: FeatureSet, findings: Sequence[Finding]) -> dict[str, Any]:
    """An image that two findings count belongs to the stronger."""
    numbers = np.zeros(len(images), np.int8)
    for number, finding in reversed(list(enumerate(findings, 1))):
        numbers[finding.rows.get(name, [])] = number
    files = images.names or [images.name(row) for row in range(len(images))]
    return {"row": images.row_numbers, "file": files, "finding": numbers, "class": images.labels}


def _off_label(sets: Sets[FeatureSet], pair: Samples, classes: ClassShares | None, shuffle: Shuffle) -> list[Finding]:
    """The contrast of each image is the nearest real one of the class that it was meant to be."""
    if not (classes and classes.off_label and classes.off_label.confirmed):
        return []
    rows = shuffle.generator().permutation(classes.off_label_rows)[:IMAGES_SHOWN].tolist()
    (name, real), (made, reference) = pair.named, pair.all
    asked = pair.labels[name][rows]
    is_other = torch.from_numpy(asked[:, None] != pair.labels[real]).to(made.device)
    nearest = likest(-Tile.between(made[rows], reference).squared_distances.masked_fill(is_other, torch.inf))
    images, contrast = set_images(name, sets.models[name], rows), set_images(real, sets.reference, nearest)
    shown: dict[str, Any] = {"images": images, "contrast": contrast, "labels": asked.tolist(), "mostly": None}
    return [Finding(**vars(classes.off_label), **shown, rows={name: np.array(classes.off_label_rows)})]
