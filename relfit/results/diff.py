"""The result of holding each output against its own target."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from feature_extractors import FeatureSet, Identity
from relfit.core.inference import Sensitivity
from relfit.core.outcomes import Interval
from relfit.core.records import Record
from relfit.core.used_design import UsedDesign
from relfit.core.verdict import Gate
from relfit.discrepancies.fidelity import HIGHEST_PSNR
from relfit.exhibits.pictures import SetImage, thumbnails
from relfit.report import claims, wording
from relfit.report.blocks import Block, Drawn, Names, Section, Table, Text, terminal_only
from relfit.results.ratings import Means
from relfit.results.reported import Tabulated, frame_of

if TYPE_CHECKING:
    import pandas as pd

By = Literal["features", "psnr"]

_NOT_WORSE = "A changed image need not be a worse one. `relfit compare` tests that, against real images."
_MOST_NAMED = 5
_PICTURES_SHOWN = 72
_PICTURE_SIDE = 256  # a blur must show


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


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Diff(Tabulated, Means):
    """Print it for a summary, call `to_html` for the report, or `per_image` for a table of all the images.

    The `means` are of the distances, or of the PSNRs. The `gate` has `passed` if all that was asked for is shown.
    """

    template = "diff.html"
    gate: Gate | ShareGate | None  # type: ignore[assignment]
    targets: str
    by: By
    tolerance: float
    changed: dict[str, Changed]
    max_changed: float | None
    under_limit: dict[str, bool]  # of each gated model, whether its changed share is shown to be under `max_changed`
    groups: int | None
    design: UsedDesign
    matched_by_name: bool  # rather than in their order
    extractor: Identity | None
    sets: Mapping[str, FeatureSet]  # with the partners in the same rows, as in the next three
    by_image: Mapping[str, np.ndarray]
    is_identical: Mapping[str, np.ndarray]
    prompts: Sequence[str] | None
    shares_prompts: bool  # only if they were asked for, and not merely found in the files

    @property
    def count(self) -> int:
        return len(self.sets[self.targets])

    def shared(self) -> "Diff":
        return replace(super().shared(), prompts=self.prompts if self.shares_prompts else None)

    def per_image(self) -> "pd.DataFrame":
        """A row for each image of each model, with its target and how far it is from that."""
        import pandas as pd

        def sources(name: str) -> list[str]:
            return [f"{name}/{self.sets[name].name(row)}" for row in range(self.count)]

        tables = []
        for name in self.values:
            rows = self.sets[name].row_numbers
            columns = {
                "set": name,
                "row": rows,
                "source": sources(name),
                "target": sources(self.targets),
                "psnr" if self.by == "psnr" else "distance": self.by_image[name],
                "changed": np.isin(rows, [image.row for image in self.changed[name].images]),
                "identical": self.is_identical[name],
            }
            tables.append(frame_of(columns | {"prompt": self.prompts} if self.prompts else columns))
        return pd.concat(tables, ignore_index=True)

    def _to_json(self) -> dict[str, Any]:
        targets = {"name": self.targets, "count": self.count, "groups": self.groups}
        keys = ("by", "tolerance", "max_changed", "changed", "matched_by_name", "extractor", "design")
        return {"targets": targets, **self._means_to_json()} | {key: getattr(self, key) for key in keys}

    def to_records(self) -> list[dict[str, Any]]:
        """One for each model, the nearest first."""
        ranked = {record["model"]: record for record in self._ranked_records()}
        records = []
        for name in self.order:
            changed = self.changed[name]
            record = {"model": name, "count": self.count} | self.record_of(name, "mean")
            record |= {"identical": changed.identical, "changed": changed.count, "changed_share": changed.share}
            record["changed_low"], record["changed_high"] = changed.interval
            records.append(record | ranked.get(name, {}))
        return records

    @property
    def claim(self) -> str:
        if self.ranking:
            words = replace(self._words, better=f"nearer to {self.targets}", best=f"nearest to {self.targets}")
            return claims.verdict(words, self.ranking, self.pair, echo=" is")
        ((name, changed),) = self.changed.items()
        if changed.identical == self.count:
            return f"All {self.count:,} images of {name} are identical to those of {self.targets}"
        how_many = f"{changed.count:,}" if changed.count else "None"
        return f"{how_many} of the {self.count:,} images of {name} changed from those of {self.targets}"

    @property
    def evidence(self) -> str:
        limit = f"PSNR below {self.tolerance:g} dB" if self.by == "psnr" else f"distance above {self.tolerance:g}"
        return super().evidence if self.ranking else f"a {limit} counts as a change"

    @property
    def what_was_read(self) -> str:
        first = next(iter(self.values))
        example = f"{first}/{self.sets[first].name(0)} with {self.targets}/{self.sets[self.targets].name(0)}"
        matching = "by name" if self.matched_by_name else f"in their order, such as {example}"
        seen = "were found to " if self.design.found else ""
        groups = f" They {seen}form {self.groups:,} groups, each of which counts once." if self.groups else ""
        return f"The {self.count:,} images were matched {matching}.{groups}"

    @property
    def pass_or_fail(self) -> str | None:
        outcomes = list(map(self._share_outcome, self.under_limit))
        if isinstance(self.gate, Gate):
            outcomes.append(claims.outcome(self._words, self.gate, len(self.values)))
        told = [outcome for outcome in outcomes if not outcome.passed] or outcomes
        if not told:
            return None
        notes = [note for outcome in told for note in outcome.notes]
        return str(claims.Outcome(told[0].passed, ", and ".join(outcome.reason for outcome in told), notes))

    def blocks(self) -> list[Block]:
        short = Names(self.order)
        furthest = []
        for name in self.order:
            named = [
                f"{image.file} ({self.figure(image.psnr or image.distance)})" for image in self.changed[name].images
            ]
            furthest += [f"Changed most in {short(name)}: {wording.first_few(named, _MOST_NAMED)}."] if named else []
        margin = None if isinstance(self.gate, Gate) else claims.within_margin(self._words, self.ranking)
        sentences = Text(
            [self._head_to_head(self._unit), self._tie(self._words), margin, self.pass_or_fail], attached=True
        )
        table = self._table(short)
        size = [sentences, table, Text(table.notes, is_note=True, attached=True), Drawn("spread", [self, short])]
        return [
            terminal_only(Text([f"{self.claim} ({self.evidence}).", self.what_was_read])),
            Section("size", "How far the images are from their targets", size),
            terminal_only(Text([*furthest, _NOT_WORSE] if furthest else [])),
            Drawn("partners", [self, short, _NOT_WORSE]),
        ]

    def figure(self, number: float) -> str:
        return f"{number:.2f} dB" if self.by == "psnr" else f"{number:.2f}"

    def furthest_pictures(self) -> dict[int, dict[str, np.ndarray | None]]:
        """By row and set. The models take turns, so that a poor one hides no other's worst."""
        distances = np.array(list(self.by_image.values())) * (-1 if self.by == "psnr" else 1)
        distances[np.array(list(self.is_identical.values()))] = -np.inf
        turns = np.argsort(-distances, kind="stable").T.ravel()
        differing = [row for row in dict.fromkeys(turns.tolist()) if np.isfinite(distances[:, row]).any()]
        rows = differing[: max(len(distances), _PICTURES_SHOWN // len(self.sets))]
        rows.sort(key=lambda row: -distances[:, row].max())
        pictures = {name: thumbnails(self.sets[name], rows, _PICTURE_SIDE) for name in (self.targets, *self.order)}
        return {row: {name: by_row.get(row) for name, by_row in pictures.items()} for row in rows}

    @property
    def _unit(self) -> str:
        return "group" if self.groups else "image"

    @property
    def _words(self) -> claims.Words:
        def needed(ahead: Sensitivity) -> str:
            return f"{claims.rounded_up(ahead.count)} {self._unit}s"

        amount = "{:g} dB" if self.by == "psnr" else "{:g}"
        return claims.Words("is", "nearer", "nearest", "further", amount.format, needed)

    def _share_outcome(self, name: str) -> claims.Outcome:
        changed = self.changed[name]
        limit = f"{100 * (self.max_changed or 0):g}%"
        claim = f"under {limit} of the images of {name} change"
        if self.under_limit[name]:
            bound = f"at most {changed.upper_bound:.1%}, as a one-sided {wording.level(self.alpha)} bound"
            return claims.Outcome(True, f"the data show that {claim} ({bound})")
        if changed.needed is None:
            return claims.Outcome(
                False, f"{changed.share:.1%} of the images of {name} changed, and the limit is {limit}"
            )
        note = f"If the share stayed at {changed.share:.1%}, showing it would take {changed.needed:,} images."
        return claims.Outcome(False, f"there are too few images to show that {claim}", [note])

    def _scale(self) -> str:
        if self.by == "features":
            return (
                f"A distance of 0 is the same image and 1 an unrelated one, {wording.seen_through(self.extractor)}. "
                f"An image has changed if it is above {self.tolerance:g}."
            )
        is_capped = any(changed.identical for changed in self.changed.values())
        capped = f" An identical image counts as {HIGHEST_PSNR:g} dB." if is_capped else ""
        return f"A higher PSNR is nearer, and an image has changed if it is below {self.tolerance:g} dB.{capped}"

    def _table(self, short: Names) -> Table:
        records = self.to_records()
        level = wording.level(self.alpha)
        rows = []
        measure, number = ("PSNR", "{:.2f}") if self.by == "psnr" else ("distance", "{:.3f}")
        for record in records:
            mean = wording.cell(record, wording.BRACKETED, number.format, "mean", "mean_low", "mean_high")
            row = {"Model": short(record["model"]), f"Mean {measure} [{level}]": mean}
            row |= {"Identical": f"{record['identical']:,}", "Changed": f"{record['changed']:,}"}
            if self.ranking:
                row |= {"Wins": wording.share(record["wins"]), "p-value": wording.pvalue_cell(record["pvalue"])}
            else:
                row[f"Share [{level}]"] = "{changed_share:.1%} [{changed_low:.1%}, {changed_high:.1%}]".format_map(
                    record
                )
            rows.append(row)
        return Table.of(rows, [record.get("unbeaten", False) for record in records], [*short.notes, self._scale()])

    def _for_a_paper(self) -> Table:
        bold = f"Bold: no other model is shown to be nearer ({self.evidence})." if self.ranking else None
        return self._table(Names()).noting(self.what_was_read, bold)
