"""Image files in a folder and its sub-folders."""

import os
import stat
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from feature_extractors.errors import Caveat, InputError, UnreadableImage
from feature_extractors.sources.base import MAX_FILE_BYTES, ImageFiles, Payload, has_image_suffix, is_hidden, too_large
from feature_extractors.sources.listing import find_labels_file, passed_over, read_labels

# Without O_NONBLOCK, opening a named pipe would wait for ever.
_READ_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


class Files(ImageFiles):
    """Image files below one folder."""

    reads_anywhere = True

    def __init__(self, title: str, root: Path, names: Sequence[str]) -> None:
        self.title, self.path, self.names = title, root, names

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        for row in rows:
            yield row, read_file(f"{self.path}/{self.names[row]}")

    def beside(self, names: Collection[str]) -> Mapping[str, bytes]:
        return {name: data for name in names if isinstance(data := read_file(f"{self.path}/{name}"), bytes)}

    def locate(self, row: int) -> str:
        return f"{self.title if Path(self.title).is_dir() else self.path}/{self.names[row]}"


def list_folder(path: Path) -> tuple[list[str], list[str]]:
    """The sorted names of all its files, but the hidden ones; and a remark on the links that repeat an image."""
    repeats: list[str] = []
    try:
        names = sorted(_file_names(str(path.resolve()), repeats))
    except OSError as error:
        raise InputError(f"{path}: cannot list {error.filename}: {error.strerror}.") from error
    text = (
        f"{path}: {len(repeats):,} links lead to an image that it has already, such as {''.join(repeats[:1])}, and "
        "were left out. To pair one image with several samples, use --group-by or --prompts instead of repeating it."
    )
    return names, [Caveat(text, "repeated links", str(path), serious=False)] if repeats else []


def files_of_images(title: str, path: Path, images: Sequence[str], others: Sequence[str]) -> Files:
    source = Files(title, path.resolve(), images)
    source.warnings = passed_over(source.title, images, others, source.beside)
    if (file := find_labels_file(others)) and isinstance(content := read_file(f"{path}/{file}"), bytes):
        source.classes, warnings = read_labels(source.title, file, content, images)
        source.warnings += warnings
    return source


def read_file(path: str) -> bytes | UnreadableImage:
    """With bare system calls: for a small image, a file object costs as much as the reading."""
    try:
        descriptor = os.open(path, _READ_FLAGS)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                return UnreadableImage("it is not a regular file")
            if status.st_size > MAX_FILE_BYTES:
                return UnreadableImage(too_large(status.st_size))
            data = b""
            while len(data) < status.st_size and (block := os.read(descriptor, status.st_size - len(data))):
                data += block
            return data
        finally:
            os.close(descriptor)
    except OSError as error:
        return UnreadableImage(error.strerror or str(error))


def _file_names(root: str, repeats: list[str]) -> Iterator[str]:
    """Each file once. Links wait until last, so that a file keeps its own name rather than a link's."""
    seen: set[tuple[str, bool]] = set()
    pending = deque([(root, "", True)])  # real path, name below the root, whether it is a folder
    while pending:
        real_path, name, is_folder = pending.popleft()
        key = real_path, not is_folder and has_image_suffix(name)  # a link may give a nameless blob its suffix
        if key in seen:
            repeats += [name] if key[1] else []
            continue
        seen.add(key)
        if not is_folder:
            yield name
            continue
        with os.scandir(real_path) as listing:
            entries = sorted((entry for entry in listing if not is_hidden(entry.name)), key=lambda e: e.name)
        for entry in entries:
            entry_name = f"{name}/{entry.name}" if name else entry.name
            if entry.is_symlink():
                target = os.path.realpath(entry.path)
                leads_to_folder = Path(target).is_dir()
                # A link to a folder above the root is a loop, and would bring in the root's neighbours.
                if not Path(root).is_relative_to(target):
                    pending.append((target, entry_name, leads_to_folder))
            else:
                pending.appendleft((entry.path, entry_name, entry.is_dir()))
