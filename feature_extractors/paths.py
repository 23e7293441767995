"""Paths as users give them, and as they stand in shared files, which must not tell where the user's folders are."""

import os
import re
from pathlib import Path

_ROOT = re.compile(r"(?<![\w/\\.*}\]~-])(?:(?:~|\.\.)?/(?!/)|(?:~|\.\.|[A-Za-z]:|\\)[/\\](?![/\\]))")
_FOLDER = re.compile(r"[^/\\\0]+[/\\]")


def expanded(path: str | os.PathLike[str]) -> Path:
    """Pathlib's own would raise on a name such as ~backup, which is no user's home."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def from_here(path: Path) -> Path | None:
    """Relative to the working folder. None if that would name folders which the user has not named, or the home."""
    here, home = Path.cwd(), expanded("~").resolve()
    for place in (Path(os.path.abspath(path)), Path(os.path.realpath(path))):  # noqa: PTH100
        if home.name and place.is_relative_to(home):
            is_near = here.is_relative_to(home)
        else:
            is_below = bool(here.name) and place.is_relative_to(here)
            is_near = is_below or here.is_relative_to(place.parent) or not path.is_absolute()
        if is_near:
            return Path(os.path.relpath(place, here))
    return None


def shared_path(path: Path) -> Path:
    """Relative to the working folder, or else its last part."""
    return from_here(path) or Path(path.name)


def shared_text(text: str) -> str:
    """With each path in it as `shared_path` gives it."""
    parts, done = [], 0
    while root := _ROOT.search(text, done):
        end = _end_of_folders(text, root)
        parts += [text[done : root.start()], _shared_folders(text[root.start() : end])]
        done = end
    return "".join([*parts, text[done:]])


def _end_of_folders(text: str, root: re.Match[str]) -> int:
    """A space ends a path, unless such a folder exists, or the path is the title with which a message begins."""
    end = root.end()
    end_of_title = text.find(": ") if root.start() == 0 else 0
    while folder := _FOLDER.match(text, end):
        exists = os.path.isdir(expanded(text[root.start() : folder.end()]))  # noqa: PTH112  (text may be too long for a path)
        if " " in folder[0] and not exists and folder.end() > end_of_title:
            break
        end = folder.end()
    return end


def _shared_folders(folders: str) -> str:
    if folders == "/":
        return folders
    if "\\" in folders and os.sep != "\\":  # stored on another system
        return ""
    return shared_path(expanded(folders) / "last part").as_posix().removesuffix("last part")
