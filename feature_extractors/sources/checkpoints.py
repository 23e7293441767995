"""Finding the runs that a path holds, and each checkpoint's samples among all that a run or a sweep has left."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from natsort import natsorted

from feature_extractors.errors import InputError
from feature_extractors.paths import expanded
from feature_extractors.sources.archives import zip_index
from feature_extractors.sources.base import has_image_suffix, is_hidden
from feature_extractors.sources.detection import open_source
from feature_extractors.sources.folder import WEIGHT_SUFFIXES, is_part, suffix_of
from feature_extractors.sources.frames import frames_of
from feature_extractors.sources.patterns import expand, is_pattern, split_at_archive
from feature_extractors.sources.tiles import OF_REAL_IMAGES
from feature_extractors.storage.user_files import naming_damage

_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e-\d+)?)")
_HASH = re.compile(r"(?<![^\W_])(?=\d*[a-f]|\d{20})[\da-f]{8,}(?![^\W_])")  # as W&B appends to a name
_OF_TRAINING = re.compile(r"(fakes|steps?|iter|iteration|epoch|kimg|checkpoint|ckpt)[-_= ]?$", re.IGNORECASE)
_OF_SAMPLES = re.compile(r"(seed|batch|img|image|idx)[-_= ]?$", re.IGNORECASE)
_STEP = "{step}"
_DEPTH = 3  # of folders without a number, such as outputs/samples/
_FEWEST_STEPS = 3  # that show even gaps


class NoCheckpoints(InputError):
    """There are none yet."""


class FoundRun(NamedTuple):
    word: str  # that stands before the step in the names
    sources: dict[float, Any]  # by step, ascending: a list of the paths that share it, or a frame


def find_checkpoints(run: Path) -> FoundRun:
    """In a folder, a zip archive, an animation or a pattern's matches. The step is the number that varies in a name."""
    run = expanded(run)
    with naming_damage(run):
        if _STEP in str(run):
            return _by_marked_step(run)
        if is_pattern(run) and not split_at_archive(run)[1]:
            families = [_matches(run)]
        elif run.is_dir() or suffix_of(split_at_archive(run)[0].name) == ".zip":
            families = _families_of_samples(run)
        elif has_image_suffix(run.name) and run.exists():
            return FoundRun("frame", dict(enumerate(frames_of(run), 1)))
        else:
            raise _no_samples(run, "is not the folder of a run")
        if len(families) > 1:
            patterns = " or ".join(f"'{pattern}'" for family in families for pattern in _patterns(family)[:1])
            raise InputError(f"{run}: has several series of samples. Pick one with a pattern in quotes: {patterns}.")
        if not families:
            examples = "checkpoint-500/samples/, samples_500.npz or fakes000500.png"
            raise _no_samples(run, f"found no numbered samples, such as {examples}")
        return _by_varying_number(families[0])


def files_in(path: Path) -> Iterator[Path]:
    """At any depth. A file has itself."""
    entries = _entries(path)
    if entries is None:
        yield path
    for entry in entries or ():
        yield from files_in(entry) if not has_image_suffix(entry.name) else [entry]


def _no_samples(run: Path, cause: str) -> InputError:
    events = next((file for file in files_in(run) if ".tfevents." in file.name), None)
    if events:
        return NoCheckpoints(
            f"{run}: has no samples apart from any in TensorBoard's event files, such as {events.name}, which relfit "
            "does not read. Save them as images with the step in their names."
        )
    return (InputError if run.is_file() and suffix_of(run.name) != ".zip" else NoCheckpoints)(f"{run}: {cause}.")


def _matches(pattern: Path) -> list[Path]:
    try:
        return expand(pattern)
    except InputError as error:
        raise NoCheckpoints(str(error)) from None


def _entries(folder: Path, *, into_zip: bool = False) -> Iterator[Path] | None:
    """None for a file. The paths are made one by one, since the first of 50,000 often tells enough."""
    archive, inside = split_at_archive(folder)
    if suffix_of(archive.name) == ".zip" and (inside or (into_zip and folder.is_file())):
        folder_inside = zip_index(archive).folders.get(inside)
        names: Any = folder_inside and folder_inside.names
    else:
        names = os.listdir(folder) if folder.is_dir() else None  # noqa: PTH208
    return None if names is None else (folder / name for name in sorted(names) if not is_hidden(name))


def _pieces(path: Path) -> list[str]:
    """The numbers are at the odd places. A hash in its name is no number, and becomes a star."""
    return _NUMBER.split((path.parent / _HASH.sub("*", path.name)).as_posix())


def _families_of_samples(run: Path) -> list[list[Path]]:
    """Entries whose names differ only in their numbers. Weights look like arrays, so those are tried last."""
    numbered: list[Path] = []
    folders = [run]
    for _ in range(_DEPTH):
        entries = [entry for folder in folders for entry in _entries(folder, into_zip=folder == run) or ()]
        entries = [entry for entry in entries if not OF_REAL_IMAGES.search(entry.name)]
        numbered += [entry for entry in entries if _NUMBER.search(entry.name)]
        folders = [entry for entry in entries if not _NUMBER.search(entry.name)]
    families = _by_name(numbered)
    for tries_weights in (False, True):
        with_samples = [
            list(filter(None, (_samples_in(entry, tries_weights) for entry in family))) for family in families
        ]
        most = max(map(len, with_samples), default=0)
        if most:
            _check_for_runs_within([entry for family in with_samples for entry in family])
            return [family for family in with_samples if len(family) > 1 or len(family) == most]
    return []


def _check_for_runs_within(entries: Sequence[Path]) -> None:
    """Numbered folders may be a run and its resumptions, or validation images. The steps are then inside them."""
    for folder in (entry for entry in entries[:2] if not _OF_TRAINING.search(_pieces(Path(entry.name))[0])):
        files = list(islice((file for file in _entries(folder) or () if has_image_suffix(file.name)), 100))
        inner = next((family for family in _by_name(files) if _are_steps(family)), None)
        if inner:
            (name,) = _patterns([Path(file.name) for file in inner])
            raise InputError(
                f"{folder.parent}: the numbers of its folders are no steps, since {folder.name} has a series of its "
                f"own. If each folder is a run, track one, such as '{folder / name}'. "
                f"If each is one validation image, track '{folder.parent / '*' / name.replace(folder.name, '*')}'."
            )


def _by_name(entries: Sequence[Path]) -> list[list[Path]]:
    """Those of one folder whose names differ only in their numbers."""
    families: dict[tuple[Path, tuple[str, ...]], list[Path]] = {}
    for entry in entries:
        words = _pieces(Path(entry.name))[::2]
        families.setdefault((entry.parent, tuple(words)), []).append(entry)
    return list(families.values())


def _are_steps(files: Sequence[Path]) -> bool:
    """Samples are numbered 0, 1, 2. Steps are named so, or come at even and round gaps."""
    parts = list(map(_pieces, files))
    series = _series(parts)
    if len(series) != 1:
        return False
    ((steps, place),) = series.items()
    gaps = set(np.diff(sorted(steps)).tolist())
    is_even = len(steps) >= _FEWEST_STEPS and len(gaps) == 1 and min(gaps) > 1 and min(gaps) % 10 == 0
    word = parts[0][place - 1]
    return bool(_OF_TRAINING.search(word) or (is_even and not _OF_SAMPLES.search(word)))


def _samples_in(entry: Path, tries_weights: bool) -> Path | None:
    """A folder with images, or else a file of samples."""
    parts = []
    for file in files_in(entry):
        if has_image_suffix(file.name):
            return entry
        if is_part(file.name) and (suffix_of(file.name) not in WEIGHT_SUFFIXES or (tries_weights and _opens(file))):
            parts.append(file)
    return parts[0] if len(parts) == 1 else entry if parts else None


def _opens(file: Path) -> bool:
    try:
        open_source(file, str(file))
    except InputError:
        return False
    return True


def _step(number: str) -> float:
    """A float would round a time stamp."""
    if number.isdecimal():
        return int(number)
    return int(float(number)) if float(number).is_integer() else float(number)


def _series(parts: Sequence[Sequence[str]]) -> dict[tuple[float, ...], int]:
    """Each distinct series of numbers in names that are alike, with its place. A folder and its file may share one."""
    by_place = {place: tuple(_step(pieces[place]) for pieces in parts) for place in range(1, len(parts[0]), 2)}
    return {steps: place for place, steps in reversed(by_place.items()) if len(set(steps)) > 1}


def _patterns(paths: Sequence[Path]) -> list[str]:
    """One for each series of numbers that could be the steps. Each matches these paths, and no other series."""
    parts = list(map(_pieces, paths))
    alike = [pieces for pieces in parts if len(pieces) == len(parts[0])]
    fixed = [same[0] if len(set(same)) == 1 else "*" for same in zip(*alike, strict=True)]
    places = sorted(_series(alike).values())
    return ["".join([*fixed[:place], _STEP, *fixed[place + 1 :]]) for place in places]


def _by_varying_number(paths: Sequence[Path]) -> FoundRun:
    parts = list(map(_pieces, paths))
    for path, pieces in zip(paths, parts, strict=True):
        if len(pieces) != len(parts[0]):
            raise InputError(
                f"{paths[0]} and {path} are not named alike. Pick the checkpoints with a pattern in quotes."
            )
    series = _series(parts)
    if not series:
        raise NoCheckpoints(f"{paths[0]}: is the only checkpoint, and a run needs two with different numbers.")
    if len(series) > 1:
        raise InputError(
            f"More than one number varies in names such as {paths[0]}. Mark the step in a pattern, in quotes: "
            f"{' or '.join(map(repr, _patterns(paths)))}. Files with one step are then one checkpoint."
        )
    ((steps, place),) = series.items()
    return _by_step(parts[0][place - 1], steps, paths)


def _by_marked_step(pattern: Path) -> FoundRun:
    """Only the star is special, so a folder may have brackets in its name. It also looks into a zip archive."""
    first = next(place for place, part in enumerate(pattern.parts) if _STEP in part or "*" in part)
    found = {Path(*pattern.parts[:first]): ""}
    for part in pattern.parts[first:]:
        pieces = (re.escape(piece).replace(r"\*", ".*?") for piece in part.split(_STEP))
        expression = re.compile(rf"(?<!\d){_NUMBER.pattern}(?!\d)".join(pieces))
        found = {
            entry: step or "".join(match.groups()[:1])
            for folder, step in found.items()
            for entry in _entries(folder, into_zip=True) or ()
            if (match := expression.fullmatch(entry.name))
        }
    if not found:
        raise NoCheckpoints(f"{pattern}: nothing matches this pattern with a number for the step.")
    return _by_step(pattern.as_posix().partition(_STEP)[0], list(map(_step, found.values())), list(found))


def _by_step(before: str, steps: Sequence[float], paths: Sequence[Path]) -> FoundRun:
    sources: dict[float, list[Path]] = {}
    for step, path in sorted(zip(steps, paths, strict=True)):
        sources.setdefault(step, []).append(path)
    word = re.search(r"([A-Za-z]*)[-_= ]?$", before)
    return FoundRun(word[1].lower() if word else "", sources)


def runs_in(path: Path) -> list[Path]:
    """Its sub-folders, its files of many samples, or a pattern's matches. Empty if it is the samples of one model."""
    path = expanded(path)
    archive, _ = split_at_archive(path)
    with naming_damage(path):
        if path.is_dir():
            entries = {entry: entry.is_dir() for entry in path.iterdir()}
        elif suffix_of(archive.name) == ".zip" and archive.is_file():
            entries = {entry: _entries(entry) is not None for entry in _entries(path, into_zip=True) or ()}
        else:
            entries = {entry: entry.is_dir() for entry in (expand(path) if is_pattern(path) else ())}
    folders = [entry for entry, is_folder in entries.items() if is_folder and not is_hidden(entry.name)]
    files = [entry for entry, is_folder in entries.items() if not (is_folder or is_hidden(entry.name))]
    if not folders and any(has_image_suffix(entry.name) for entry in files):
        return []
    return natsorted(folders or [entry for entry in files if is_part(entry.name)], key=str)
