"""Image files in a folder, and what lies beside them: files that are passed over, and StyleGAN's labels."""

import io
import json
import os
import posixpath
import re
import stat
import tarfile
import zipfile
from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image

from feature_extractors.errors import Caveat, InputError, UnreadableImage, counted
from feature_extractors.images.decode import FORMATS, SUFFIXES
from feature_extractors.images.pixel_values import random_rows
from feature_extractors.sources.base import MAX_FILE_BYTES, ImageSource, Payload, has_image_suffix, is_hidden, too_large
from feature_extractors.sources.fields import (
    PROMPTS,
    Field,
    FieldKind,
    Reader,
    as_values,
    fields_beside,
    fullest,
    spelling,
)
from feature_extractors.sources.prompt_formats import prompt_in_image

# Without O_NONBLOCK, opening a named pipe would wait for ever.
_READ_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)

_LABELS_FILE = "dataset.json"
ARCHIVE_SUFFIXES = (".tar", ".tgz", ".tbz2", ".txz", ".tar.gz", ".tar.bz2", ".tar.xz", ".zip")
ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
PART_SUFFIXES = (
    ARCHIVE_SUFFIXES,
    (".parquet", ".arrow"),
    ARRAY_SUFFIXES,
)  # of several in one folder, the first kind is the set
_SIDECARS = frozenset(
    [
        ".txt",
        ".json",
        ".jsonl",
        ".cls",
        ".csv",
        ".tsv",
        ".yaml",
        ".yml",
        ".xml",
        ".md",
        ".log",
        ".caption",
        ".html",
        ".db",
        ".ini",
    ]
)
_OTHER_IMAGES = frozenset(
    [
        ".jp2",
        ".j2k",
        ".jxl",
        ".heic",
        ".heif",
        ".exr",
        ".hdr",
        ".dcm",
        ".nii",
        ".tga",
        ".psd",
        ".dng",
        ".cr2",
        ".nef",
        ".arw",
        ".svg",
        ".pbm",
        ".pnm",
        ".pfm",
        ".apng",
        ".qoi",
    ]
)
WEIGHT_SUFFIXES = (".safetensors", ".ckpt", ".bin", ".pth", ".pt")
_PIXELS = re.compile(rb"'descr': '\|u1'|'shape': \(\d+, (3, \d+, \d+|\d+, \d+, 3)\)")  # in the header of an .npy file
_SERIOUS_SHARE = 0.01


class ImageFiles(ImageSource):
    """Images with names of their own, and other files beside them."""

    @abstractmethod
    def beside(self, names: Collection[str]) -> Mapping[str, bytes]:
        """The contents of those files that exist."""

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        def candidates() -> Iterator[Field]:
            yield from fields_beside(kind, self.title, [self.names[row] for row in rows], self.beside)
            if kind == PROMPTS:
                prompts = {row: as_values(prompt_in_image(payload)) for row, payload in self.read(rows)}
                yield Field("each image's metadata", [prompts[row] for row in rows])

        return fullest(candidates())

    def _look_at(self, others: Sequence[str]) -> None:
        """The files that are no images may hold further samples, or the classes."""
        self.warnings = passed_over(self.title, self.names, others, self.beside)
        labels_files = sorted((name for name in others if posixpath.basename(name) == _LABELS_FILE), key=len)
        for file, content in self.beside(labels_files[:1]).items():
            self.classes, warnings = _read_labels(self.title, file, content, self.names)
            self.warnings += warnings


class Files(ImageFiles):
    """Image files below one folder."""

    reads_anywhere = True

    def __init__(self, title: str, root: Path, names: Sequence[str], others: Sequence[str] = ()) -> None:
        self.title, self.path, self.names = title, root.resolve(), names
        self._look_at(others)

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


def suffix_of(name: str) -> str:
    return next(
        (suffix for suffix in ARCHIVE_SUFFIXES if name.lower().endswith(suffix)), posixpath.splitext(name)[1].lower()
    )


def is_part(name: str) -> bool:
    return any(suffix_of(name) in suffixes for suffixes in PART_SUFFIXES)


def is_sidecar(name: str) -> bool:
    return suffix_of(name) in _SIDECARS


def _by_suffix(names: Iterable[str]) -> str:
    counts = Counter(suffix_of(name) or "suffixless" for name in names).most_common(6)
    return ", ".join(counted(count, f"{suffix} file") for suffix, count in counts)


def no_images(title: str, others: Sequence[str]) -> InputError:
    holds = f"It holds {_by_suffix(others)}. " if others else ""
    suffixes = " ".join(sorted(SUFFIXES))
    return InputError(f"{title}: no images found. {holds}Looked in all sub-folders, except hidden ones, for {suffixes}")


def passed_over(title: str, kept: Sequence[str], others: Sequence[str], read: Reader) -> list[str]:
    """Warn of files that may hold samples. Captions do not, nor files that are named after a kept one, nor a kind of
    file whose content shows no images."""
    stems = {posixpath.splitext(name)[0] for name in kept} if others else set()
    kinds: dict[str, list[str]] = {}
    for name in others:
        if not is_sidecar(name) and stems.isdisjoint(name[: cut.start()] for cut in re.finditer(r"[._]", name)):
            kinds.setdefault(suffix_of(name), []).append(name)
    lost = []
    for suffix, names in kinds.items():
        if suffix in _OTHER_IMAGES or (suffix not in WEIGHT_SUFFIXES and (is_part(names[0]) or len(names) >= 5)):
            some = [names[row] for row in random_rows(len(names), 3)]
            contents = {} if suffix in _OTHER_IMAGES else read(some)
            if any(not contents.get(name) or _may_hold_images(contents[name]) for name in some):
                lost += names
    if not lost:
        return []
    text = f"{title}: read {_by_suffix(kept)}, and passed over {_by_suffix(lost)} (such as {lost[0]})."
    advice = " If those hold samples, convert them, or pick them with a pattern."
    return [Caveat(text + advice, "passed over", title, serious=len(lost) >= _SERIOUS_SHARE * len(kept))]


def _may_hold_images(data: bytes) -> bool:
    """An image, an archive that lists some, a table of files, or an array of bytes or of colour images."""
    with suppress(Exception):  # anything but an image
        return bool(Image.open(io.BytesIO(data), formats=FORMATS))
    with suppress(Exception), zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = (archive.open(name).read(200) for name in archive.namelist() if name.endswith(".npy"))
        return any(map(has_image_suffix, archive.namelist())) or any(map(_PIXELS.search, arrays))
    with suppress(Exception), tarfile.open(fileobj=io.BytesIO(data)) as bundle:
        return any(has_image_suffix(member.name) for member in bundle)
    return bool(_PIXELS.search(data[:200])) or (data.startswith(b"PAR1") and b"\x05bytes" in data[-(2**16) :])


def _read_labels(title: str, file: str, content: bytes, names: Sequence[str]) -> tuple[list[str] | None, list[str]]:
    """Each image's class from StyleGAN's `dataset.json`, and warnings. None if it is some other file of that name."""
    try:
        stored = json.loads(content)
        if not isinstance(stored, dict) or "labels" not in stored:
            return None, []
        folder = posixpath.dirname(file)
        labels = {spelling(posixpath.join(folder, name)): label for name, label in stored["labels"] or ()}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        text = f"{title}: {file} cannot be read ({error}), so the set has no classes."
        return [], [Caveat(text, "unreadable labels", title, serious=False)]
    if not labels or not all(isinstance(label, int | str) for label in labels.values()):  # none, or camera poses
        return [], []
    missing = [name for name in names if spelling(name) not in labels]
    if missing:
        text = f"{title}: {file} has no label for {missing[0]}, so the set has no classes."
        return [], [Caveat(text, "missing labels", title, serious=False)]
    return [str(labels[spelling(name)]) for name in names], []
