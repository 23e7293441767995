"""Everything that a monitor must remember to resume a run, and its stored form."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import (
    Caveat,
    FixedSampling,
    Identity,
    InputError,
    Saving,
    ValueRange,
    check_same_extractor,
    format_range,
    kinds_of,
    with_kinds,
)
from relfit.core.outcomes import warnings_to_dict
from relfit.core.records import CpuTensor, Record
from relfit.results.reported import for_sharing
from relfit.training.checkpoint import Checkpoint, DecisionRules
from relfit.training.history import Update
from relfit.training.watch import Album

FORMAT = 2
_OF_THE_KEPT = ("keep_step", "keep_name", "keep_score")


@dataclass
class RunState(Record):
    rules: DecisionRules
    sampler: FixedSampling
    extractor: Identity | None
    reference: CpuTensor  # its fingerprint
    updates: list[Update] = field(default_factory=list, repr=False)
    kept: Checkpoint | None = None
    rival: Checkpoint | None = None  # the latest checkpoint or, if that is kept, the one that was kept before it
    value_range: ValueRange | None = None
    warnings: list[str] = field(default_factory=list)
    cells: CpuTensor | None = None  # the centres of the kinds, unless those are classes
    block_sizes: dict[str, int] = field(default_factory=dict)  # which fix the balls of realism and variety
    album: Album = field(default_factory=Album)
    savings: list[Saving] | None = None  # each way in which checkpoints were saved; None if they are taken as they are
    fitted_rows: list[CpuTensor] = field(default_factory=list)  # the real rows of each fit of the whitened kernel
    real_digests: CpuTensor | None = None  # which find those rows again, should the reference come in another order

    @property
    def judged(self) -> list[Update]:
        return [update for update in self.updates if update.status != "failed"]

    @property
    def kept_update(self) -> Update | None:
        """That of the `kept` checkpoint, which in a state of format 1 may be an earlier one than the one to keep."""
        names = self.kept and (self.kept.step, self.kept.name)
        return next((update for update in reversed(self.judged) if (update.step, update.name) == names), None)

    def record(self, update: Update, checkpoint: Checkpoint) -> None:
        self.updates.append(replace(update, losses=()))  # the album holds the latest of them
        if update.keep:
            self.rival, self.kept = self.kept, checkpoint
        else:
            self.rival = checkpoint

    def record_failure(self, step: int, name: str | None, axis: str = "step") -> Update:
        unmoved = {key: getattr(self.updates[-1], key) for key in _OF_THE_KEPT if self.updates}
        self.updates.append(Update(step=step, name=name, axis=axis, status="failed", distance=None, count=0, **unmoved))
        return self.updates[-1]

    def drift_warnings(self, value_range: ValueRange | None) -> list[str]:
        """After an update whose pixels were read in that range."""
        warnings: list[str] = []
        if self.value_range and value_range and self.value_range != value_range:
            text = (
                f"Pixel values were read as {format_range(self.value_range)} before, and as "
                f"{format_range(value_range)} at step {self.updates[-1].step}, so some update misread them. "
                "Give the monitor value_range."
            )
            warnings.append(Caveat(text, "changed range"))
        self.value_range = value_range or self.value_range
        if self.rules.planned_updates and len(self.judged) > self.rules.planned_updates:
            warnings.append(
                f"The run has gone past its {self.rules.planned_updates} planned updates, so its chance of "
                "a false flag now exceeds α."
            )
        return warnings

    def sides(self, digests: np.ndarray) -> list[np.ndarray]:
        """The `fitted_rows`, in a reference whose rows have these digests."""
        places = np.arange(len(digests))
        stored = None if self.real_digests is None else self.real_digests.numpy().view(digests.dtype)
        if stored is not None and np.array_equal(np.sort(stored), np.sort(digests)):
            places[stored.argsort(kind="stable")] = digests.argsort(kind="stable")
        return [places[rows.numpy()] for rows in self.fitted_rows]

    def for_sharing(self) -> "RunState":
        return for_sharing(self)

    def to_dict(self) -> dict[str, Any]:
        history = [update.to_state() for update in self.updates]
        warnings = {"warning_kinds": kinds_of(self.warnings), **warnings_to_dict(self.warnings)}
        return {"format": FORMAT, **super().to_dict(), "sampler": asdict(self.sampler), "history": history, **warnings}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "RunState":
        version = stored.get("format") if isinstance(stored, Mapping) else None
        if version not in (1, FORMAT):
            raise InputError(f"The monitor's state has format {version}, but this relfit reads formats 1 and {FORMAT}.")
        try:
            stored = _from_format_1(stored) if version == 1 else stored
            album = {
                key: {tuple(subject): entry for *subject, entry in rows}
                for key, rows in stored.get("album", {}).items()
            }
            state = super().from_dict({**stored, "updates": stored["history"], "album": album})
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"The monitor's state is incomplete or damaged ({error}).") from error
        weighed = [(text, text not in stored.get("remarks", ())) for text in state.warnings]
        return replace(state, warnings=with_kinds(weighed, stored.get("warning_kinds")))

    def check_can_resume(self, saved: "RunState") -> None:
        check_same_extractor({"the saved state": saved.extractor, "this monitor": self.extractor})
        current, theirs = self.reference, saved.reference
        if (
            theirs.shape != current.shape
            or theirs[0] != current[0]
            or (theirs - current).norm() > 1e-3 * current[1:].norm()
        ):
            raise InputError(
                "The saved state belongs to another reference set. "
                "Resume with the same real images, read in the same value_range."
            )


def _from_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    """It has the features of the `best` checkpoint, which was the last proven gain, and of its `rival`.

    If neither is the one to keep, updates are tested against the best until another is kept.
    """
    history = []
    for update in stored["history"]:
        as_kept = {"keep_step": "best_step", "keep_name": "best_name", "keep_score": "best_distance"}
        if_none_is_kept = {key: update.get(of_the_best) for key, of_the_best in as_kept.items()}
        history.append({"keep": update["status"] in ("first", "improved"), **if_none_is_kept, **update})
    kept, rival = stored["best"], stored["rival"]
    if rival and (rival["step"], rival.get("name")) == (history[-1]["keep_step"], history[-1]["keep_name"]):
        kept, rival = rival, kept
    rules = {**stored["rules"], "samples_for_kinds": 0}  # which keeps its amounts on one scale
    return {**stored, "rules": rules, "history": history, "kept": kept, "rival": rival}


def fingerprint(features: Tensor) -> Tensor:
    """The count, means and spreads: the same in any row order, and nearly so on other hardware."""
    return torch.cat([features.new_tensor([len(features)]), features.mean(0), features.std(0)]).double()
