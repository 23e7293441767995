"""Finding the runs that a path holds, and each checkpoint's samples among all that a run or a sweep has left."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from natsort import natsorted

from feature_extractors.errors import InputError
from feature_extractors.paths import expanded
from feature_extractors.sources.base import has_image_suffix, is_hidden
from feature_extractors.sources.detection import open_source
from feature_extractors.sources.folder import WEIGHT_SUFFIXES, is_part, suffix_of
from feature_extractors.sources.patterns import expand, is_pattern, split_at_archive
from feature_extractors.sources.tiles import OF_REAL_IMAGES
from feature_extractors.storage.user_files import naming_damage

_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e-\d+)?)")
_STEP = "{step}"
_DEPTH = 3  # of folders without a number, such as outputs/samples/


class NoCheckpoints(InputError):
    """There are none yet."""


class FoundRun(NamedTuple):
    word: str  # that stands before the step in the names
    sources: dict[float, list[Path]]  # by step, ascending. Several files may share one.


def find_checkpoints(run: Path) -> FoundRun:
    """In a folder, a zip archive or a pattern's matches. The step is the one number that varies in their names."""
    run = expanded(run)
    with naming_damage(run):
        if _STEP in str(run):
            return _by_marked_step(run)
        if is_pattern(run) and not split_at_archive(run)[1]:
            families = [_matches(run)]
        elif run.is_dir() or suffix_of(split_at_archive(run)[0].name) == ".zip":
            families = _families_of_samples(run)
        else:
            raise (InputError if run.exists() else NoCheckpoints)(f"{run}: is not the folder of a run.")
    if len(families) > 1:
        patterns = " or ".join(f"'{run / _NUMBER.sub('*', str(family[0].relative_to(run)))}'" for family in families)
        raise InputError(f"{run}: has several series of samples. Pick one with a pattern in quotes: {patterns}.")
    if not families:
        raise NoCheckpoints(
            f"{run}: found no numbered samples, such as checkpoint-500/samples/, samples_500.npz or fakes000500.png."
        )
    return _by_varying_number(families[0])


def files_in(path: Path) -> Iterator[Path]:
    """At any depth. A file has itself."""
    entries = _entries(path)
    if entries is None:
        yield path
    for entry in entries or ():
        yield from files_in(entry) if not has_image_suffix(entry.name) else [entry]


def _matches(pattern: Path) -> list[Path]:
    try:
        return expand(pattern)
    except InputError as error:
        raise NoCheckpoints(str(error)) from None


def _entries(folder: Path, *, into_zip: bool = False) -> list[Path] | None:
    """None for a file."""
    archive, inside = split_at_archive(folder)
    if inside or (into_zip and folder.is_file()):
        place = zipfile.Path(archive, f"{inside}/" if inside else "")
        listing: Any = list(place.iterdir()) or None
    else:
        listing = folder.iterdir() if folder.is_dir() else None
    return None if listing is None else sorted(folder / entry.name for entry in listing if not is_hidden(entry.name))


def _families_of_samples(run: Path) -> list[list[Path]]:
    """Entries whose names differ only in their numbers. Weights look like arrays, so those are tried last."""
    families: dict[str, list[Path]] = {}
    folders = [run]
    for _ in range(_DEPTH):
        entries = [entry for folder in folders for entry in _entries(folder, into_zip=folder == run) or ()]
        entries = [entry for entry in entries if not OF_REAL_IMAGES.search(entry.name)]
        for entry in entries:
            if _NUMBER.search(entry.name):
                families.setdefault(str(entry.with_name(_NUMBER.sub("#", entry.name))), []).append(entry)
        folders = [entry for entry in entries if not _NUMBER.search(entry.name)]
    for tries_weights in (False, True):
        with_samples = [
            list(filter(None, (_samples_in(entry, tries_weights) for entry in family))) for family in families.values()
        ]
        most = max(map(len, with_samples), default=0)
        if most:
            return [family for family in with_samples if len(family) > 1 or len(family) == most]
    return []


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


def _by_varying_number(paths: Sequence[Path]) -> FoundRun:
    parts = [_NUMBER.split(path.as_posix()) for path in paths]  # the numbers are at the odd places
    for path, pieces in zip(paths, parts, strict=True):
        if len(pieces) != len(parts[0]):
            raise InputError(
                f"{paths[0]} and {path} are not named alike. Pick the checkpoints with a pattern in quotes."
            )
    places = range(1, len(parts[0]), 2)
    varying = [place for place in places if len({_step(pieces[place]) for pieces in parts}) > 1]
    # A checkpoint's folder and its file may both have the step.
    series = {tuple(_step(pieces[place]) for pieces in parts): place for place in reversed(varying)}
    if not series:
        raise NoCheckpoints(f"{paths[0]}: is the only checkpoint, and a run needs two with different numbers.")
    if len(series) > 1:
        marked = (
            "".join(_STEP if at == place else "*" if at in varying else part for at, part in enumerate(parts[0]))
            for place in sorted(series.values())
        )
        raise InputError(
            f"More than one number varies in names such as {paths[0]}. Mark the step in a pattern, in quotes: "
            f"{' or '.join(map(repr, marked))}. Files with one step are then one checkpoint."
        )
    ((steps, place),) = series.items()
    return _by_step(parts[0][place - 1], steps, paths)


def _by_marked_step(pattern: Path) -> FoundRun:
    before, _, after = pattern.as_posix().partition(_STEP)
    paths = _matches(Path(f"{before}[0-9]*{after}"))
    expression = re.compile(
        _NUMBER.pattern.join(re.escape(piece).replace(r"\*", "[^/]*?") for piece in (before, after))
    )
    matches = {path: match for path in paths if (match := expression.fullmatch(path.as_posix()))}
    if not matches:
        raise NoCheckpoints(f"{pattern}: nothing matches this pattern with a number for the step.")
    return _by_step(before, [_step(match[1]) for match in matches.values()], list(matches))


def _by_step(before: str, steps: Sequence[float], paths: Sequence[Path]) -> FoundRun:
    sources: dict[float, list[Path]] = {}
    for step, path in sorted(zip(steps, paths, strict=True)):
        sources.setdefault(step, []).append(path)
    word = re.search(r"([A-Za-z]*)[-_= ]?$", before)
    return FoundRun(word[1].lower() if word else "", sources)


def runs_in(path: Path) -> list[Path]:
    """Its sub-folders, its files of many samples, or a pattern's matches. Empty if it is the samples of one model."""
    path = expanded(path)
    archive, inside = split_at_archive(path)
    with naming_damage(path):
        if path.is_dir():
            entries = {entry: entry.is_dir() for entry in path.iterdir()}
        elif suffix_of(archive.name) == ".zip" and archive.is_file():
            listing = zipfile.Path(archive, f"{inside}/" if inside else "").iterdir()
            entries = {path / entry.name: entry.is_dir() for entry in listing}
        else:
            entries = {entry: entry.is_dir() for entry in (expand(path) if is_pattern(path) else ())}
    folders = [entry for entry, is_folder in entries.items() if is_folder and not is_hidden(entry.name)]
    files = [entry for entry, is_folder in entries.items() if not (is_folder or is_hidden(entry.name))]
    if not folders and any(has_image_suffix(entry.name) for entry in files):
        return []
    return natsorted(folders or [entry for entry in files if is_part(entry.name)], key=str)
