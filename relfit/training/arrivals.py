"""Following a run that is still being written. Its last word is left to `track` itself."""

import os
import stat
import time
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from feature_extractors import FoundRun, NoCheckpoints, find_checkpoints, paths_in
from relfit.training.history import Update
from relfit.training.tracker import Tracker

_PAUSE = 1.0  # seconds between two looks, at the least
_IDLE_SHARE = 0.02  # of a core, which looking at a run that does not change may take
_LONG_QUIET = 60.0  # seconds after which the newest checkpoint counts as whole, even with fewer files than the others


class _Version(NamedTuple):
    """Of a checkpoint's files."""

    files: int
    digest: int

    @classmethod
    def of(cls, paths: Sequence[Path]) -> "_Version":
        stamps = [stamp for path in paths for stamp in _stamps(str(path))]
        return cls(len(stamps), hash(frozenset(stamps)))


def _stamps(path: str) -> Iterator[Hashable]:
    """A link may dangle, and a writer may delete a file at any time. With `Path`, a large run would take seconds."""
    with suppress(OSError):
        status = os.stat(path)  # noqa: PTH116
        if stat.S_ISDIR(status.st_mode):
            for entry in os.scandir(path):
                yield from _stamps(entry.path)
        else:
            yield path, status.st_size, status.st_mtime_ns


class Arrivals:
    """A checkpoint counts as whole once its files have stayed the same from one look to the next."""

    def __init__(self, run: Path, tracker: Tracker) -> None:
        self._run, self._tracker = run, tracker
        self._seen: dict[float, tuple[_Version, float]] = {}  # each with the time since which it has been so
        self._followed: Mapping[float, _Version] = {}
        self._told: set[tuple[float, _Version]] = set()
        self.pause = _PAUSE  # before the next look
        self.has_changed = False  # at the last look

    def look(self) -> Iterator[Update]:
        """The updates of checkpoints that are new or rewritten. After an error, it waits for the files to change."""
        start, self.has_changed = time.process_time(), False
        try:
            run = find_checkpoints(self._run)
        except NoCheckpoints:
            return
        whole = self._whole(run.sources)
        is_idle = whole == self._followed and len(whole) == len(run.sources)
        self.pause = max(_PAUSE, (time.process_time() - start) / _IDLE_SHARE) if is_idle else _PAUSE
        if whole == self._followed or len(whole) < 2:
            return
        self._followed, self.has_changed = whole, True
        for update in self._tracker.follow(FoundRun(run.word, {step: run.sources[step] for step in whole}), whole):
            if (update.step, whole[update.step]) not in self._told:
                self._told.add((update.step, whole[update.step]))
                yield update

    def _whole(self, sources: Mapping[float, Any]) -> dict[float, _Version]:
        """By our own clock, since a file server's may differ."""
        before, now = self._seen, time.monotonic()
        versions = {step: _Version.of(paths_in(source) or [self._run]) for step, source in sources.items()}
        steady = [step for step, version in versions.items() if step in before and before[step][0] == version]
        self._seen = {step: (version, now) for step, version in versions.items()} | {
            step: before[step] for step in steady
        }
        *older, newest = versions
        may_be_cut = bool(older) and versions[newest].files < versions[older[-1]].files
        if may_be_cut and newest in steady and now - self._seen[newest][1] < _LONG_QUIET:
            steady.remove(newest)
        return {step: versions[step] for step in steady}
