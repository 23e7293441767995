"""Noticing what a checkpoint has lost: a kind of image, its variety, or its following of the prompts.

A figure is lost if it has fallen from that of an earlier checkpoint of the same name. It stays lost until it is back
above half of that.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import torch
from natsort import natsorted
from torch import Tensor
from torch.nn.functional import normalize

from feature_extractors import Caveat, FeatureSet, plain_part
from relfit.core.neighbours import nearest_rows
from relfit.core.records import Record, plain
from relfit.core.splits import Shuffle
from relfit.core.veto import Figure
from relfit.discrepancies.balls import Offsets
from relfit.exhibits.memorisation import Copy
from relfit.exhibits.pictures import likest, thumbnails
from relfit.exhibits.single_model import ModelReport
from relfit.training.checkpoint import Checkpoint
from relfit.training.falls import ENOUGH_FOR_A_KIND, Fall, could_show_a_loss, find_fall
from relfit.training.history import Loss, Strip, Update

EXAMPLES = 5
_CELLS = 20
_ROWS_IN_A_CELL = 25  # on average, at the least
_MOST_CLASSES = 100  # any more would each have too few samples to be missed
_FITTED_ROWS = 5000
_MOST_TOLD = 3


@dataclass(frozen=True, eq=False)
class Kinds:
    reference: Tensor  # on the CPU
    names: list[str]
    members: np.ndarray  # each real row's place among the names
    centres: Tensor | None  # of the cells; None for classes

    @classmethod
    def of(cls, reference: Tensor, classes: Sequence[str], centres: Tensor | None) -> "Kinds":
        """A resumed run gives the `centres` that it had, so that its cells stay the same."""
        if centres is None and 1 < len(set(classes)) <= _MOST_CLASSES:
            places = {name: place for place, name in enumerate(natsorted(set(map(str, classes))))}
            return cls(reference, list(places), np.array([places[str(label)] for label in classes]), None)
        directions = normalize(reference - reference.mean(0))
        centres = _cells(directions) if centres is None else centres
        members = nearest_rows(directions, centres.to(directions)).rows[:, 0].numpy()
        return cls(reference, [f"kind {number + 1}" for number in range(len(centres))], members, centres)

    def title(self, name: str) -> str:
        return name if self.centres is not None else f"the class {name}"

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.members, minlength=len(self.names)) / len(self.members)

    @cached_property
    def examples(self) -> dict[str, list[int]]:
        """By kind, the rows of its most typical real images."""
        examples = {}
        for place, name in enumerate(self.names):
            rows = np.flatnonzero(self.members == place)
            directions = normalize(self.reference[rows] - self._centre)
            examples[name] = rows[(-directions @ directions.mean(0)).argsort(stable=True)[:EXAMPLES].numpy()].tolist()
        return examples

    @property
    def most_typical(self) -> dict[str, int]:
        """By kind, its first example."""
        return {name: rows[0] for name, rows in self.examples.items() if rows}

    def nearest(self, name: str, samples: Tensor) -> list[int]:
        """For each of the kind's examples, another of the `samples` that is nearest to it."""
        examples = Offsets.of(self.reference[self.examples[name]], self._centre)
        return likest(-examples.gaps(Offsets.of(samples.to(self.reference), self._centre)))

    @cached_property
    def _centre(self) -> Tensor:
        return self.reference.mean(0)


def _cells(directions: Tensor) -> Tensor:
    """Their centres, with like cells side by side. What a run has lost must not turn on the user's seed."""
    shuffle = Shuffle(0)
    rows = directions[shuffle.order(len(directions))[:_FITTED_ROWS]].numpy()
    count = min(_CELLS, len(rows) // _ROWS_IN_A_CELL, len(np.unique(rows.sum(1))))
    if count < 2:
        return directions.mean(0, keepdim=True)
    with warnings.catch_warnings(action="ignore"):  # of an empty cell, which is dropped
        centres, members = scipy.cluster.vq.kmeans2(rows, count, iter=20, minit="++", seed=shuffle.generator())
    centres = centres[np.unique(members)]
    return torch.from_numpy(centres[scipy.cluster.hierarchy.leaves_list(scipy.cluster.hierarchy.average(centres))])


class Subject(NamedTuple):
    """What can be lost, by the checkpoints of one name."""

    checkpoints: str | None
    is_kind: bool
    name: str

    def figure_of(self, update: Update) -> Figure | None:
        return (update.amounts if self.is_kind else update.figures).get(self.name)

    def is_lost_in(self, update: Update) -> bool:
        return self.name in (update.lost if self.is_kind else update.collapsed)


@dataclass(frozen=True)
class Album(Record):
    """The pictures that a run keeps. Each subject has one entry at most, so their number does not grow with the run."""

    peaks: Mapping[Subject, Strip] = field(default_factory=dict)  # its samples when there was most of it
    losses: Mapping[Subject, Loss] = field(default_factory=dict)  # the latest time that it was lost, newest first

    def to_dict(self) -> dict[str, Any]:
        """Each entry is a row that begins with its subject, since torch loads no keys of such a type."""
        return {key: [plain([*subject, entry]) for subject, entry in part.items()] for key, part in vars(self).items()}


class Review(NamedTuple):
    update: Update  # now with what it has lost
    album: Album
    warnings: list[str]  # of what is newly lost


@dataclass(frozen=True)
class Watch:
    kinds: Kinds
    reference: FeatureSet
    threshold: float  # the update's share of α, which is divided among the subjects
    settings: Sequence[Update] = ()  # of a sweep, which has no order, so that each is held against all the others

    def review(
        self, update: Update, checkpoint: Checkpoint, report: ModelReport, earlier: Sequence[Update], album: Album
    ) -> Review:
        earlier = [] if self.settings else [past for past in earlier if past.name == update.name and past.figures]
        standards = _standards(earlier or [other for other in self.settings if other.step != update.step])
        subjects = _subjects_of(update)
        repeats = report.repeats
        assert repeats is not None
        peaks = dict(album.peaks)
        lost = dict[Subject, str]()
        for subject in subjects:
            now = subject.figure_of(update)
            before = list(filter(None, map(subject.figure_of, standards)))
            assert now is not None
            if not before or now.value > max(before).value:
                if not repeats.rejected:
                    peaks[subject] = self._samples(subject, checkpoint)
                continue
            share = 1 if earlier and subject.is_lost_in(earlier[-1]) else self.threshold / len(subjects)
            fall = find_fall(now, before, share, self._widest_pool(update))
            if fall:
                lost[subject] = self._sentence(subject, update, fall, peaks[subject].caption)
        if repeats.rejected:
            lost[Subject(update.name, False, "repeats")] = f"{update.label} repeats itself: {repeats.in_words}."
        copies = next(
            (test.copies for test in (report.reference_copies, report.memorisation) if test and test.copies), []
        )
        if copies:
            example = f"{copies[0].sample.file}, after {copies[0].original.source}"
            lost[Subject(update.name, False, "copies")] = (
                f"{update.label} copies real images, as in its sample {example}."
            )
        new = {
            subject: Loss(text, list(self._strips(subject, checkpoint, peaks.get(subject), copies)))
            for subject, text in lost.items()
            if not (earlier and subject.is_lost_in(earlier[-1]))
        }
        losses = new | {subject: loss for subject, loss in album.losses.items() if subject not in new}
        update = replace(
            update,
            lost=[subject.name for subject in lost if subject.is_kind],
            collapsed=[subject.name for subject in lost if not subject.is_kind],
            losses=[losses[subject] for subject in lost],
        )
        return Review(update, Album(peaks, losses), _warnings(new))

    def unwatched_kinds(self, updates: Sequence[Update]) -> list[str]:
        """Those whose complete loss at the end of these updates would not have shown."""
        last, share = updates[-1], self.threshold / len(_subjects_of(updates[-1]))
        series = _standards(updates) + ([last] if self.settings else [])
        return [
            name
            for name in self.kinds.names
            if not could_show_a_loss(
                [update.amounts[name] for update in series or [last]], share, self._widest_pool(last)
            )
        ]

    def _widest_pool(self, update: Update) -> int:
        if self.settings or update.paired:
            return 1
        return math.ceil(ENOUGH_FOR_A_KIND * len(self.kinds.names) / update.count)

    def _sentence(self, subject: Subject, update: Update, fall: Fall, peak: str) -> str:
        when = f"over its last {fall.pooled} checkpoints " if fall.pooled > 1 else ""
        before = f"down from {fall.peak:.2g}" + ("" if when else f" at {peak}")
        if not subject.is_kind:
            what = "much of its variety" if subject.name == "variety" else "much of its following of the prompts"
            return f"{update.label} has lost {what}: {when}it is {fall.value:z.2f}, {before}."
        title = self.kinds.title(subject.name)
        if self.kinds.centres is not None:
            example = self.reference.name(self.kinds.most_typical[subject.name])
            title += f", of real images like {example if self.reference.names else f'row {example}'}"
        amount = f"{fall.value:.2f} times as many as the data have"
        return f"{update.label} has lost {title}: {when}it draws {amount}, {before}."

    def _strips(
        self, subject: Subject, checkpoint: Checkpoint, peak: Strip | None, copies: Sequence[Copy]
    ) -> Iterator[Strip]:
        if subject == Subject(subject.checkpoints, False, "copies"):
            pairs = [(copy.original.picture, copy.sample.picture) for copy in copies]
            shown = [(real, made) for real, made in pairs if real is not None and made is not None][:EXAMPLES]
            yield Strip("real", [original for original, _ in shown])
            yield Strip(checkpoint.label, [sample for _, sample in shown])
            return
        typical = list(self.kinds.most_typical.values())
        rows = self.kinds.examples[subject.name] if subject.is_kind else typical[:: math.ceil(len(typical) / EXAMPLES)]
        pictures = thumbnails(self.reference, rows)
        caption = f"real: {subject.name}" if subject.is_kind else "real"
        yield Strip(caption, [pictures[row] for row in rows if row in pictures])
        if peak:
            yield peak
        yield self._samples(subject, checkpoint)

    def _samples(self, subject: Subject, checkpoint: Checkpoint) -> Strip:
        """Among those that have thumbnails, which are a random part: the nearest to a kind, or else any."""
        rows = list(checkpoint.pictures)
        if subject.is_kind and rows:
            rows = [rows[place] for place in self.kinds.nearest(subject.name, plain_part(checkpoint.features)[rows])]
        return Strip(checkpoint.label, [checkpoint.pictures[row] for row in rows[:EXAMPLES]])


def _subjects_of(update: Update) -> list[Subject]:
    kinds = [Subject(update.name, True, name) for name in update.amounts]
    return kinds + [Subject(update.name, False, name) for name in ("variety", "following") if name in update.figures]


def _standards(updates: Sequence[Update]) -> list[Update]:
    """One that repeats itself sets none, since a single image can fill a kind by chance."""
    return [update for update in updates if "repeats" not in update.collapsed]


def has_lost_more(update: Update, other: Update, share_of_alpha: float) -> bool:
    """Whether it is shown to have under half as much as the `other`, of something that it has lost."""
    subjects = _subjects_of(update)
    for subject in (subject for subject in subjects if subject.is_lost_in(update)):
        ours, theirs = subject.figure_of(update), subject.figure_of(other)
        if ours and theirs and find_fall(ours, [theirs], share_of_alpha / len(subjects), 1):
            return True
    return False


def _warnings(new: Mapping[Subject, Loss]) -> list[str]:
    """One for all the kinds, and one for each collapse."""
    kinds = {subject.name: loss.text for subject, loss in new.items() if subject.is_kind}
    texts = list(kinds.values())[:_MOST_TOLD]
    untold = list(kinds)[_MOST_TOLD:]
    texts += [f"It has also lost {', '.join(untold)}."] if untold else []
    warnings: list[str] = [" ".join(texts)] if texts else []
    return warnings + [Caveat(loss.text, subject.name) for subject, loss in new.items() if not subject.is_kind]
