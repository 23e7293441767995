"""What to call the sets."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from feature_extractors import PathLike, expanded, from_here


class Named(NamedTuple):
    """A source that has its name already."""

    name: str
    source: Any


def name_paths(paths: Sequence[PathLike]) -> list[str]:
    """The shortest tail of each path that tells it from the others."""
    parts = [_parts(Path(path)) for path in paths]
    names: list[str] = []
    for whole in parts:
        length = min(len(whole), 2 if re.search(r"[*?{]", whole[-1]) else 1)  # a pattern alone says little
        while any(other != whole and other[-length:] == whole[-length:] for other in parts):
            length += 1
        names.append(unused_name(Path(*whole[-length:]).as_posix(), names))
    return names


def _parts(path: Path) -> tuple[str, ...]:
    """Names are shared, so they reach neither above the working folder nor above the home."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100  (a link's own name is the one that the user knows)
    relative = from_here(whole)
    home = expanded("~")
    if relative and relative.name == whole.name:
        return relative.parts
    return ("~", *whole.relative_to(home).parts) if whole.is_relative_to(home) else whole.parts


def name_source(source: Any, default: str, taken: Iterable[str] = ()) -> Named:
    if isinstance(source, Named):
        return source
    name = name_paths([source])[0] if isinstance(source, str | os.PathLike) else default
    return Named(unused_name(name, list(taken)), source)


def unused_name(name: str, taken: Collection[str]) -> str:
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    return candidate
