"""What to call the sets."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from feature_extractors import PathLike


class Named(NamedTuple):
    """A source that has its name already."""

    name: str
    source: Any


def name_paths(paths: Sequence[PathLike]) -> list[str]:
    """The shortest tail of each path that tells it from the others."""
    # Not resolve(): a link's own name is the one that the user knows.
    parts = [Path(os.path.abspath(path)).parts for path in paths]  # noqa: PTH100
    names: list[str] = []
    for own in parts:
        length = min(len(own), 2 if re.search(r"[*?{]", own[-1]) else 1)  # a pattern alone says little
        while any(other != own and other[-length:] == own[-length:] for other in parts):
            length += 1
        names.append(unused_name(Path(*own[-length:]).as_posix(), names))
    return names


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
