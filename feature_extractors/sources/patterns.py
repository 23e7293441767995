"""Glob and brace patterns, such as `samples/*_fake.png` and `shards/{000..127}.tar`."""

import glob
import re
from pathlib import Path, PurePath

import bracex

from feature_extractors.errors import InputError
from feature_extractors.sources.folder import ARCHIVE_SUFFIXES, suffix_of

_MOST_EXPANSIONS = 10**6


def is_pattern(path: Path) -> bool:
    """A file that really has such a name is itself."""
    return bool(re.search(r"[*?\[{]", str(path))) and not path.exists()


def split_at_archive(path: Path) -> tuple[Path, str]:
    """`data.zip/real` is the folder `real` inside an archive. Any other path comes back with ""."""
    for outer in reversed(path.parents):
        if suffix_of(outer.name) in ARCHIVE_SUFFIXES and not outer.is_dir():
            return outer, path.relative_to(outer).as_posix()
    return path, ""


def expand(pattern: PurePath) -> list[Path]:
    """Each of the braces' alternatives must match something, so that a lost shard does not go unnoticed."""
    try:
        alternatives = bracex.expand(pattern.as_posix(), keep_escapes=True, limit=_MOST_EXPANSIONS)
    except bracex.ExpansionLimitException as error:
        raise InputError(f"{pattern}: expands to more than {_MOST_EXPANSIONS:,} names.") from error
    paths: dict[Path, None] = {}
    for alternative in alternatives:
        outer, inside = split_at_archive(Path(alternative))
        # Unlike Path.glob, it takes absolute patterns and passes over hidden files.
        globbed = glob.iglob(_escaped(outer), recursive=True)  # noqa: PTH207
        matches = [str(outer)] if outer.exists() else sorted(globbed)
        if not matches and (len(alternatives) == 1 or not is_pattern(outer)):
            raise InputError(f"{alternative}: no such file or folder, and nothing matches it as a pattern.")
        paths |= dict.fromkeys(Path(match) / inside for match in matches if "__MACOSX" not in Path(match).parts)
    if not paths:
        raise InputError(f"{pattern}: nothing matches this pattern.")
    # `**` matches a folder and all that is in it.
    holding_others = {parent for path in paths for parent in path.parents}
    return [path for path in paths if path not in holding_others]


def _escaped(pattern: Path) -> str:
    """A folder that exists is itself, whatever brackets its name has."""
    folder = next((parent for parent in pattern.parents if parent.is_dir() and parent.parts), None)
    return str(Path(glob.escape(str(folder))) / pattern.relative_to(folder) if folder else pattern)
