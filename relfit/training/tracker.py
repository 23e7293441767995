"""The monitor's other entrance: the files that a run or a sweep has left."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import (
    FEWEST_IMAGES,
    BadValues,
    Caveat,
    EmbedOptions,
    FixedSampling,
    FoundRun,
    InputError,
    Misread,
    Progress,
    Saving,
    as_caveat,
    expanded,
    files_in,
    find_checkpoints,
    has_image_suffix,
    shared_path,
)
from relfit.core.caller import embed_options, isolated, unheard, warn
from relfit.core.design import Design, Groups, Labels
from relfit.core.level import Level
from relfit.core.splits import Rng, as_seed
from relfit.exhibits.pictures import IMAGES_SHOWN
from relfit.kernels import Whitened
from relfit.training.checkpoint import Checkpoint, DecisionRules, whitens
from relfit.training.history import Update
from relfit.training.judge import CHECKPOINT, Distances, compare_distances
from relfit.training.real_images import CannotBeAlike
from relfit.training.session import Session
from relfit.training.tracking import Tracking

_SETTINGS = {"cfg", "guidance", "scale", "nfe", "psi", "truncation", "temperature", "eta", "lr", "bits", "strength"}
_MOST_SAMPLING_STEPS = 1000  # "steps" up to here are a sampler's, and not those of training


def track(
    checkpoints: Any,
    reference: Any,
    *,
    train: Any = None,
    sweep: bool | None = None,
    groups: Groups = None,
    labels: Labels = None,
    independent: bool = False,
    kernel: Whitened | str | None = None,
    as_is: bool = False,
    alpha: float = 0.05,
    rng: Rng = 0,
    **options: Any,
) -> Tracking:
    """Judge a training run, or a sweep of a setting, from its samples: which to keep, and what was lost when.

    Each checkpoint is judged as by a `Monitor`. Those whose features show shared latents are paired.

    Args:
        checkpoints: A folder, a zip archive or a pattern, with a folder, an archive, an array or a grid of samples for
            each checkpoint. The step is the one number that varies in their names, or the one that a pattern marks
            with {step}. Or a dict of sources by their steps.
        reference: Real images or their features.
        sweep: Whether the steps are a setting's values. By default they are if they are named like one, as in cfg7.
        train, groups, labels, independent, kernel: As in `Monitor`.
        as_is: As in `compare`.
        alpha: The chance of any false claim in each part: of a checkpoint being beaten, and of a loss.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        **options: Those of `embed`, such as `extractor`. Grids are cut into tiles of the reference's size,
            unless `tile` gives another.

    Returns:
        A `Tracking`, with `keep_step`, `keep_source`, the `unbeaten` steps, the `course` of the run, and an `Update`
        for each of the `checkpoints`.

    Example:
        >>> import numpy, relfit
        >>> data, *samples = numpy.random.default_rng(0).normal(size=(4, 500, 4))
        >>> run = {100: samples[0] + 1, 200: samples[1], 300: samples[2] + 0.5}
        >>> relfit.track(run, data, progress=False).keep_step
        200
    """
    settings = embed_options(track, options)
    run = None if isinstance(checkpoints, Mapping) else Path(checkpoints)
    saved = find_checkpoints(run) if run else _given(checkpoints)
    keywords: dict[str, Any] = {
        "groups": groups,
        "labels": labels,
        "train": train,
        "independent": independent,
        "kernel": kernel,
        "as_is": as_is,
        "alpha": alpha,
        "rng": rng,
        **vars(settings),
    }
    tracker = Tracker(reference, saved, sweep, run, planned_updates=len(saved.sources), **keywords)
    with Progress(settings.progress).bar("Judging", len(saved.sources), "checkpoints") as bar:
        for step, source in saved.sources.items():
            tracker.add(step, source)
            bar.update()
    result = tracker.result()
    warn(result.warnings)
    return result


def _given(checkpoints: Mapping[Any, Any]) -> FoundRun:
    if len(checkpoints) < 2 or not all(isinstance(step, Real) and math.isfinite(step) for step in checkpoints):
        raise InputError(f"Give at least two sources, each under its step as a number; got {list(checkpoints)}.")
    return FoundRun("", {np.asarray(step).item(): checkpoints[step] for step in sorted(checkpoints)})


class _Record(NamedTuple):
    """What is kept of every checkpoint."""

    update: Update
    source: str
    shared_source: str
    distance: Distances | None = None
    latents: str | None = None
    strip: Sequence[np.ndarray] = ()
    doubts: Sequence[str] = ()


class Tracker:
    """Its checkpoints are files, so their features are cached, and its warnings wait for the result."""

    def __init__(
        self,
        reference: Any,
        saved: FoundRun,
        sweep: bool | None,
        run: Path | None = None,
        *,
        groups: Groups = None,
        labels: Labels = None,
        train: Any = None,
        independent: bool = False,
        kernel: Whitened | str | None = None,
        as_is: bool = False,
        alpha: float = 0.05,
        rng: Rng = 0,
        planned_updates: int | None = None,
        **options: Any,
    ) -> None:
        steps = list(saved.sources)
        is_setting = saved.word in _SETTINGS or (saved.word == "steps" and steps[-1] <= _MOST_SAMPLING_STEPS)
        self.is_sweep = (is_setting or any(step % 1 for step in steps)) if sweep is None else sweep
        self._axis = (saved.word or "setting") if self.is_sweep else "epoch" if "epoch" in saved.word else "step"
        span = f"from {self._axis} {steps[0]} ({_title(saved.sources[steps[0]])}) to {self._axis} {steps[-1]}"
        Progress(options["progress"]).say(
            f"Found {len(steps):,} {'settings' if self.is_sweep else 'checkpoints'}, {span}."
        )
        rules = DecisionRules("mmd", Level(alpha).alpha, planned_updates, is_whitened=whitens(kernel))
        sampling = FixedSampling(0, 1, None, as_seed(rng))
        self._new_session = partial(
            Session,
            reference,
            EmbedOptions(**options),
            Design(None, groups, labels, independent=independent),
            rules,
            sampling,
            train=train,
        )
        self._run_path = run
        self._tile: tuple[int, int] | None = None
        self._begin(None if as_is else [])
        self._given_tile = self._session.options.tile_size

    def _begin(self, savings: list[Saving] | None) -> None:
        self._session = self._new_session(savings)
        self._session.note(self._session.warnings)
        self._sources: dict[float, Any] = {}
        self._records: list[_Record] = []
        self._shown: dict[str, Checkpoint] = {}  # the "first", the "kept" and the "last", for the galleries
        self._has_misread = False

    def add(self, step: float, source: Any) -> Update:
        """The `source` may be a list of paths. If it is smaller or more compressed, the others are judged again."""
        try:
            update = self._judge(step, source)
        except CannotBeAlike as error:
            earlier = self._sources
            self._begin([*(self._session.state.savings or []), error.saving])
            for earlier_step, earlier_source in earlier.items():
                self.add(earlier_step, earlier_source)
            update = self._judge(step, source)
        self._sources[step] = source
        return update

    def _judge(self, step: float, source: Any) -> Update:
        is_grids = _is_few_images(source)
        titles = (_title(source), _shared_title(source, self._run_path))
        tile = self._given_tile or (self._usual_tile() if is_grids else None)
        is_one = isinstance(source, list) and len(source) == 1 and isinstance(source[0], Path)
        try:
            update, checkpoint, doubts, _ = self._session.add(
                source[0] if is_one else source, step, None, self._latents, axis=self._axis, tile=tile, progress=False
            )
        except BadValues as error:
            if isinstance(error, Misread):
                if self._has_misread:  # one may have diverged, but two tell how the run was saved
                    raise
                self._has_misread = True
            update, _ = self._session.add_failure(error, step, None, self._axis)
            self._records.append(_Record(update, *titles))
            return update
        distance = self._session.judge.distances(checkpoint)
        doubts = unheard(doubts, self._session.state.warnings)
        strip = list(islice(checkpoint.pictures.values(), IMAGES_SHOWN))
        self._records.append(_Record(update, *titles, distance, checkpoint.pairing, strip, doubts))
        self._shown = {"first": checkpoint, **self._shown, "last": checkpoint}
        self._shown |= {"kept": checkpoint} if update.keep else {}
        self._tile = tile if is_grids else self._tile
        return update

    @property
    def has_result(self) -> bool:
        return any(record.distance for record in self._records)

    @isolated()
    def result(self) -> Tracking:
        judged = [record for record in self._records if record.distance]
        if not judged:
            raise InputError(f"No checkpoint could be judged. {' '.join(self._session.state.warnings)}")
        kept = [record for record in judged if record.update.keep][-1]
        updates = [record.update for record in self._records]
        rival = next(
            (shown for shown in (self._shown["last"], self._shown["first"]) if shown is not self._shown["kept"]), None
        )
        shared = [first.latents is not None and first.latents == second.latents for first, second in pairwise(judged)]
        return Tracking(
            checkpoints=updates,
            sources={record.update.step: record.source for record in self._records},
            unbeaten=[
                record.update.step
                for record in judged
                if record is kept or not self._is_beaten(record, kept, len(judged))
            ],
            is_sweep=self.is_sweep,
            paired=2 * sum(shared) > len(shared),
            tile=self._tile,
            equalised=self._session.equalised,
            warnings=[*self._session.state.warnings, *_lasting_doubts(judged, kept)],
            shared_sources={record.update.step: record.shared_source for record in self._records},
            run=replace(self._session.state, updates=updates),
            reference=self._session.real,
            kinds=self._session.judge.kinds,
            strips={record.update.step: list(record.strip) for record in judged},
            find_exhibits=partial(self._session.judge.exhibits, self._shown["kept"], rival, "keep"),
        )

    def _is_beaten(self, record: _Record, kept: _Record, count: int) -> bool:
        """The data picked the one to keep, so the level is divided among all the pairs."""
        assert record.distance and kept.distance  # noqa: PT018
        level = Level(self._session.state.rules.alpha).divided(math.comb(count, 2))
        has_lost_more = bool(set(record.update.flaws) - set(kept.update.flaws))
        too_few = next(
            (doubt for doubt in (*record.doubts, *kept.doubts) if as_caveat(doubt).kind == "undecided"), None
        )
        return has_lost_more or compare_distances(record.distance, kept.distance, level, too_few).better == "q"

    def _usual_tile(self) -> tuple[int, int]:
        if self._session.real.facts is None:
            raise InputError("The reference does not tell the size of the grids' tiles. Give it with --tile.")
        return Counter(self._session.real.facts[["height", "width"]].tolist()).most_common(1)[0][0]

    def _latents(self, checkpoint: Checkpoint) -> str | None:
        return self._session.latents_seen(checkpoint, self._shown.get("last"))


def _lasting_doubts(judged: Sequence[_Record], kept: _Record) -> list[str]:
    """Those about the checkpoint to keep, or about most. Any run begins with samples that are grey, or all alike."""
    kinds = Counter(kind for record in judged for kind in {as_caveat(doubt).kind for doubt in record.doubts})
    by_kind: dict[str, str] = {}
    for record in (kept, *reversed(judged)):
        for doubt in map(as_caveat, record.doubts):
            if record is kept or 2 * kinds[doubt.kind] > len(judged):
                text, shared = (form.replace(CHECKPOINT, record.update.label) for form in (doubt, doubt.shared))
                by_kind.setdefault(doubt.kind, Caveat(text, doubt.kind, doubt.subject, doubt.serious, shared))
    return list(by_kind.values())


def _paths(source: Any) -> list[Path]:
    listed = source if isinstance(source, list | tuple) else [source]
    return list(map(Path, listed)) if all(isinstance(item, str | os.PathLike) for item in listed) else []


def _title(source: Any) -> str:
    paths = _paths(source)
    if not paths:
        return f"a {type(source).__name__}"
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def _shared_title(source: Any, run: Path | None) -> str:
    """A checkpoint goes by its run's folder, and its path within that. The `run` may be a pattern."""
    shared = []
    for path in _paths(source):
        places = [expanded(run), *expanded(run).parents] if run else []
        folder = next(filter(path.is_relative_to, places), path)
        shared.append(shared_path(folder) / path.relative_to(folder))
    return _title(shared or source)


def _is_few_images(source: Any) -> bool:
    """Too few to be samples, so they must be grids."""
    images = (file for path in _paths(source) for file in files_in(path) if has_image_suffix(file.name))
    return 0 < len(list(islice(images, FEWEST_IMAGES))) < FEWEST_IMAGES
