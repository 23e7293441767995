"""The monitor's other entrance: the files that a run or a sweep has left."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feature_extractors import (
    BadValues,
    Caveat,
    EmbedOptions,
    FixedSampling,
    FoundRun,
    Frame,
    InputError,
    Misread,
    Progress,
    as_caveat,
    expanded,
    find_checkpoints,
    paths_in,
    shared_path,
)
from relfit.core.caller import embed_options, isolated, unheard, warn
from relfit.core.design import Design, Groups, Labels
from relfit.core.level import Level
from relfit.core.splits import Rng, as_seed
from relfit.exhibits.pictures import IMAGES_SHOWN
from relfit.kernels import Whitened
from relfit.training.checkpoint import Checkpoint, DecisionRules, whitens
from relfit.training.course import course_of
from relfit.training.history import Update
from relfit.training.judge import CHECKPOINT, WHOLE, Distances, compare_distances
from relfit.training.real_images import CannotBeAlike
from relfit.training.run_plan import RunPlan
from relfit.training.session import Session
from relfit.training.tracking import Tracking
from relfit.training.watch import Album, has_lost_more

_MOST_UNREAD = 3  # more checkpoints than were read. Then the fault lies with the run or the options.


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

    Each checkpoint is judged as by a `Monitor`. Those whose features show shared latents are paired, and those with
    under 20 samples are pooled with their neighbours. One that cannot be read is passed over, with a warning.

    Args:
        checkpoints: A folder, a zip archive or a pattern, with a folder, an archive, an array or a grid of samples for
            each checkpoint, or an animation of grids. The step is the one number that varies in their names, or the
            one that a pattern marks with {step}. Or a dict of sources by their steps.
        reference: Real images or their features.
        sweep: Whether the steps are a setting's values. By default they are if they are named like one, as in cfg7.
        train, groups, labels, independent, kernel: As in `Monitor`.
        as_is: As in `compare`.
        alpha: The chance of a false claim in each part: of the truly best being beaten, of a loss, and of the course.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.
        **options: Those of `embed`, such as `extractor`. Pictures that are seen to be grids are cut into tiles, whose
            size `tile` can give.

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
    choices = {"groups": groups, "labels": labels, "train": train, "independent": independent, "kernel": kernel}
    tracker = Tracker(reference, sweep, run, **choices, as_is=as_is, alpha=alpha, rng=rng, **vars(settings))
    result = tracker.judge_all(saved)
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
    """Making one embeds the reference. Checkpoints' features are cached, and its warnings wait for the result."""

    def __init__(
        self,
        reference: Any,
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
        **options: Any,
    ) -> None:
        rules = DecisionRules("mmd", Level(alpha).alpha, None, is_whitened=whitens(kernel))
        design = Design(None, groups, labels, independent=independent)
        sampling = FixedSampling(0, 1, None, as_seed(rng))
        self._new_session = partial(Session, reference, EmbedOptions(**options), design, rules, sampling, train=train)
        self._session = self._new_session(None if as_is else [])
        self._given_rules = self._session.state.rules
        self._sweep, self._run_path, self._progress = sweep, run, Progress(options["progress"])
        self._plan: RunPlan
        self._keys: list[Hashable] = []  # of the windows that have been judged
        self._records: list[_Record] = []

    def judge_all(self, run: FoundRun) -> Tracking:
        plan = self._plan_for(run)
        first, last = min(run.sources), max(run.sources)
        span = f"from {plan.axis} {first} ({_title(run.sources[first])}) to {plan.axis} {last}"
        self._progress.say(f"Found {len(run.sources):,} {'settings' if plan.is_sweep else 'checkpoints'}, {span}.")
        self._begin(plan, planned_updates=len(plan.windows))
        with self._progress.bar("Judging", len(plan.windows), "checkpoints") as bar:
            for _ in self._judge_the_rest(plan.keys({})):
                bar.update()
        return self.result()

    def follow(self, run: FoundRun, versions: Mapping[float, Hashable]) -> Iterator[Update]:
        """Judge what is new in a run that goes on. If anything earlier has changed, all are judged again."""
        plan = self._plan_for(run)
        keys = plan.keys(versions)
        if self._keys and plan == self._plan and self._keys == keys[: len(self._keys)] and not plan.is_sweep:
            self._plan = plan
        else:
            self._begin(plan, planned_updates=None)
        return self._judge_the_rest(keys)

    def _plan_for(self, run: FoundRun) -> RunPlan:
        facts = self._session.real.facts
        sizes = Counter(() if facts is None else facts[["height", "width"]].tolist())
        return RunPlan.of(
            run, self._sweep, self._session.options.tile_size, max(sizes, key=sizes.__getitem__, default=None)
        )

    def _begin(self, plan: RunPlan, planned_updates: int | None, album: Album | None = None) -> None:
        rules = replace(self._session.state.rules, planned_updates=planned_updates, groups=self._given_rules.groups)
        if plan.groups and not (rules.groups or rules.group_pattern):
            rules = replace(rules, groups=plan.groups)
        self._session.restart(rules, album or Album())
        self._plan, self._keys, self._records = plan, [], []
        self._shown: dict[str, Checkpoint] = {}  # the "first", the "kept" and the "last", for the galleries
        self._errors: list[InputError] = []

    def _judge_the_rest(self, keys: Sequence[Hashable]) -> Iterator[Update]:
        """If a checkpoint is smaller or more compressed than those before it, they are judged again."""
        plan, planned = self._plan, self._session.state.rules.planned_updates
        windows, told = list(plan.windows.values()), len(self._keys)
        while len(self._keys) < len(windows):
            try:
                update = self._judge(windows[len(self._keys)])
            except CannotBeAlike as error:
                self._session = self._new_session([*(self._session.state.savings or []), error.saving])
                self._begin(plan, planned)
                continue
            self._keys.append(keys[len(self._keys)])
            if len(self._keys) > told:
                told += 1
                yield update
        if plan.is_sweep:
            self._hold_against_each_other(windows)

    def _hold_against_each_other(self, windows: Sequence[list[float]]) -> None:
        """Settings have no order, so what one has lost is known only once all are measured."""
        state = self._session.state
        self._begin(self._plan, state.rules.planned_updates, Album(state.album.peaks))
        self._session.judge.settings = state.judged
        for window in windows:
            self._judge(window)

    def _judge(self, window: list[float]) -> Update:
        plan, step = self._plan, window[-1]
        titles = (_title(plan.found[step]), _shared_title(plan.found[step], self._run_path))
        options: dict[str, Any] = {"tile": None} if plan.reading.layout else {}
        try:
            update, checkpoint, doubts, _ = self._session.add(
                plan.source_at(window), step, None, self._latents, axis=plan.axis, progress=False, **options
            )
        except CannotBeAlike:
            raise
        except InputError as error:
            self._pass_over(error)
            update, _ = self._session.add_failure(error, step, None, plan.axis)
            self._records.append(_Record(update, *titles))
            return update
        distance = self._session.judge.distances(checkpoint)
        doubts = unheard(doubts, self._session.state.warnings)
        strip = list(islice(checkpoint.pictures.values(), IMAGES_SHOWN))
        self._records.append(_Record(update, *titles, distance, checkpoint.pairing, strip, doubts))
        self._shown = {"first": checkpoint, **self._shown, "last": checkpoint}
        self._shown |= {"kept": checkpoint} if update.keep else {}
        return update

    def _pass_over(self, error: InputError) -> None:
        """A run may diverge for good. One misread checkpoint may have too, but two tell how the run was saved."""
        if isinstance(error, BadValues) and not isinstance(error, Misread):
            return
        self._errors.append(error)
        if sum(isinstance(past, Misread) for past in self._errors) > 1:
            raise error
        if len(self._errors) >= len(self._session.state.judged) + _MOST_UNREAD:
            raise self._errors[0]

    @isolated()
    def result(self) -> Tracking:
        judged, state = [record for record in self._records if record.distance], self._session.state
        if self._errors and len(self._errors) >= len(judged):
            raise self._errors[0]
        if not judged:
            raise InputError(f"No checkpoint could be judged. {' '.join(state.warnings)}")
        kept_place = max(place for place, record in enumerate(judged) if record.update.keep)
        kept, plan = judged[kept_place], self._plan
        updates = [record.update for record in self._records]
        rival = next(
            (shown for shown in (self._shown["last"], self._shown["first"]) if shown is not self._shown["kept"]), None
        )
        shared = [first.latents is not None and first.latents == second.latents for first, second in pairwise(judged)]
        distances = [record.distance[WHOLE] for record in judged if record.distance]
        return Tracking(
            checkpoints=updates,
            sources={record.update.step: record.source for record in self._records},
            unbeaten=_unbeaten(judged, kept, Level(state.rules.alpha)),
            course=None if plan.is_sweep else course_of(distances, kept_place, state.rules.alpha),
            is_sweep=plan.is_sweep,
            paired=2 * sum(shared) > len(shared),
            tile=plan.reading.layout.size if plan.reading.layout else None,
            pooled=plan.pooled,
            unwatched=self._session.judge.watch().unwatched_kinds(state.judged),
            equalised=self._session.equalised,
            warnings=[*state.warnings, *_lasting_doubts(judged, kept)],
            shared_sources={record.update.step: record.shared_source for record in self._records},
            run=replace(state, updates=updates),
            reference=self._session.real,
            kinds=self._session.judge.kinds,
            strips={record.update.step: list(record.strip) for record in judged},
            find_exhibits=partial(self._session.judge.exhibits, self._shown["kept"], rival),
        )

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


def _unbeaten(judged: Sequence[_Record], kept: _Record, level: Level) -> list[float]:
    """The truly best could lose to any of the others, so the level is divided among those.

    The data picked the one to keep, so first some difference must hold with the level divided among all the pairs.
    """
    others = [record for record in judged if record is not kept]
    if not any(_is_beaten(record, kept, level.divided(math.comb(len(judged), 2))) for record in others):
        return [record.update.step for record in judged]
    unbeaten = (
        record for record in judged if record is kept or not _is_beaten(record, kept, level.divided(len(others)))
    )
    return [record.update.step for record in unbeaten]


def _is_beaten(record: _Record, kept: _Record, level: Level) -> bool:
    assert record.distance and kept.distance  # noqa: PT018
    if set(record.update.conduct.flaws) - set(kept.update.conduct.flaws):
        return True
    too_few = next((doubt for doubt in (*record.doubts, *kept.doubts) if as_caveat(doubt).kind == "undecided"), None)
    is_further = compare_distances(record.distance, kept.distance, level, too_few).better == "q"
    return is_further or has_lost_more(record.update, kept.update, level.per_claim)


def _title(source: Any) -> str:
    if isinstance(source, Frame):
        return f"{source.title}, {source.names[0]}"
    paths = paths_in(source)
    if not paths:
        return f"the given {type(source).__name__}"
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def _shared_title(source: Any, run: Path | None) -> str:
    """A checkpoint goes by its run's folder, and its path within that. The `run` may be a pattern."""
    if isinstance(source, Frame):
        return f"{shared_path(Path(source.title))}, {source.names[0]}"
    shared = []
    for path in paths_in(source):
        places = [expanded(run), *expanded(run).parents] if run else []
        folder = next(filter(path.is_relative_to, places), path)
        shared.append(shared_path(folder) / path.relative_to(folder))
    return _title(shared or source)
