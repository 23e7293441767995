"""Tracking a run that is still being written."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from feature_extractors import FoundRun, InputError, NoCheckpoints, files_in, find_checkpoints
from relfit.training.history import Update
from relfit.training.tracker import Tracker

_PAUSE = 1.0  # seconds between two looks
_LONG_QUIET = 60.0  # seconds after which the newest checkpoint counts as whole, however it looks
_RECHECKED = 2  # of the checkpoints that were judged last


class _State(NamedTuple):
    """Of a checkpoint's files."""

    files: int
    size: int
    changed: float

    @classmethod
    def of(cls, paths: Sequence[Path]) -> "_State":
        stats = [file.stat() for path in paths for file in files_in(path)]
        return cls(len(stats), sum(stat.st_size for stat in stats), max((stat.st_mtime for stat in stats), default=0))


class Arrivals:
    """If a checkpoint turns out to have grown, or an earlier one appears, all are judged again from the cache."""

    def __init__(self, run: Path, new_tracker: Callable[[FoundRun], Tracker]) -> None:
        self._run, self._new_tracker = run, new_tracker
        self.tracker: Tracker | None = None
        self._judged: dict[float, _State] = {}
        self._waiting: dict[float, tuple[_State, float]] = {}  # each with the time since which it has been so

    def batches(self) -> Iterator[Iterator[Update]]:
        """For ever, the updates of the checkpoints that have become whole since the last look. Most are empty."""
        while True:
            yield self._new_updates()
            time.sleep(_PAUSE)

    def _new_updates(self) -> Iterator[Update]:
        try:
            run = find_checkpoints(self._run)
            latest = [step for step in list(self._judged)[-_RECHECKED:] if step in run.sources]
            new = [step for step in run.sources if step not in self._judged]
            states = {step: _State.of(run.sources[step]) for step in [*latest, *new]}
        except (NoCheckpoints, FileNotFoundError):  # a writer may rename or delete a file at any time
            return
        has_grown = any(states[step] != self._judged[step] for step in latest)
        if has_grown or (new and self._judged and new[0] < max(self._judged)):
            self.tracker, self._judged = None, {}
            return
        quiet = {step: self._quiet_for(step, states[step]) for step in new}
        for step in new:
            may_be_cut = step == new[-1] and quiet[step] < _LONG_QUIET
            usual = list(self._judged.values())[-1].files if self._judged else 0
            if quiet[step] < _PAUSE or (may_be_cut and states[step].files < usual):
                return
            self.tracker = self.tracker or self._new_tracker(run)
            try:
                update = self.tracker.add(step, run.sources[step])
            except InputError:
                if may_be_cut:
                    return
                raise
            self._judged[step] = states[step]
            yield update

    def _quiet_for(self, step: float, state: _State) -> float:
        """By our own clock, since a file server's may differ."""
        if self._waiting.get(step, (None,))[0] != state:
            self._waiting[step] = state, time.monotonic()
        return time.monotonic() - self._waiting[step][1]
