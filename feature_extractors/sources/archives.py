"""Image files inside zip and tar archives, read in place."""

import os
import posixpath
import re
import tarfile
import zipfile
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from feature_extractors.errors import InputError, UnreadableImage
from feature_extractors.sources.base import MAX_FILE_BYTES, Payload, has_image_suffix, is_hidden, too_large
from feature_extractors.sources.folder import ImageFiles, no_images
from feature_extractors.storage.user_files import DAMAGE, naming_damage

Member = TypeVar("Member")
Key = TypeVar("Key")


class _Archive(ImageFiles, Generic[Member]):
    """`inside` picks some of the members: those below a folder, or those that match a pattern."""

    @abstractmethod
    def _read_members(self, members: Mapping[Key, Member]) -> Iterator[tuple[Key, Payload]]: ...

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        return self._read_members({row: self._members[row] for row in rows})

    def beside(self, names: Collection[str]) -> Mapping[str, bytes]:
        members = {name: self._others[name] for name in names if name in self._others}
        return {name: data for name, data in self._read_members(members) if isinstance(data, bytes)} if members else {}

    def _choose_images(self, listing: Iterable[tuple[str, int, Member]], inside: str) -> None:
        """In sorted order. Of two members with one name the later wins, as it does on unpacking."""
        images: dict[str, Member] = {}
        others: list[str] = []
        self._others: dict[str, Member] = {}  # with those that a pattern leaves out, such as captions
        for stored_name, size, member in listing:
            name = _tidy(stored_name)
            if stored_name.endswith(("/", "\\")) or any(is_hidden(part) for part in name.split("/") if part != ".."):
                continue
            is_below = not inside or name.startswith(f"{inside}/")
            name = name.removeprefix(f"{inside}/")
            is_picked = is_below or fnmatchcase(name, inside)
            if not has_image_suffix(name):
                others += [name] if is_picked else []
                if size <= MAX_FILE_BYTES and (is_below or re.search(r"[*?[]", inside)):
                    self._others[name] = member
            elif is_picked and size > MAX_FILE_BYTES:
                raise InputError(f"{self.title}: cannot read {name}: {too_large(size)}.")
            elif is_picked:
                images[name] = member
        if not images:
            raise no_images(self.title, others)
        self.names = sorted(images)
        self._members = [images[name] for name in self.names]
        self._look_at(others)


class ZipFolder(NamedTuple):
    names: set[str]  # of what lies directly in it
    members: list[zipfile.ZipInfo]  # at any depth


class ZipIndex:
    """An open archive. A run has hundreds of sets in one, and each would otherwise read its whole index."""

    def __init__(self, path: Path) -> None:
        self.archive = zipfile.ZipFile(path)

    @cached_property
    def folders(self) -> dict[str, ZipFolder]:
        folders = defaultdict[str, ZipFolder](lambda: ZipFolder(set(), []))
        for info in self.archive.infolist():
            parts = _tidy(info.filename).split("/")
            for depth, part in enumerate(parts):
                folder = folders["/".join(parts[:depth])]
                folder.names.add(part)
                folder.members.append(info)
        return dict(folders)


def zip_index(path: Path) -> ZipIndex:
    """A forked process must not share its parent's place in the file."""
    status = path.stat()
    return _zip_index(path.resolve(), (os.getpid(), status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(4)
def _zip_index(path: Path, version: object) -> ZipIndex:
    return ZipIndex(path)


def _tidy(stored_name: str) -> str:
    return posixpath.normpath(stored_name.replace("\\", "/")).lstrip("/")


class Zip(_Archive[zipfile.ZipInfo]):
    def __init__(self, path: Path, inside: str = "") -> None:
        self.title, self.path, self._file = str(path / inside), path.resolve() / inside, path.resolve()
        with naming_damage(path):
            index = zip_index(path)
            members = index.folders[inside].members if inside and inside in index.folders else index.archive.infolist()
            self._choose_images(((info.filename, info.file_size, info) for info in members), inside)

    def _read_members(self, members: Mapping[Key, zipfile.ZipInfo]) -> Iterator[tuple[Key, Payload]]:
        with naming_damage(self.title):
            archive = zip_index(self._file).archive
            for key, info in members.items():
                payload: Payload
                try:
                    with archive.open(info) as member:
                        payload = member.read(info.file_size)  # bounded, should the size lie
                except DAMAGE as error:
                    payload = UnreadableImage(str(error))
                yield key, payload


class Tar(_Archive[tuple[int, int]]):
    def __init__(self, path: Path, inside: str = "") -> None:
        self.title, self.path, self._file = str(path / inside), path.resolve() / inside, path.resolve()
        with naming_damage(path), tarfile.open(path) as archive:
            self._choose_images(_tar_listing(archive), inside)
            # tarfile takes a cut or a damaged header for the end. A whole archive ends in zeros.
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end marker")
            while archive.fileobj.read(2**20):  # a compressed stream checks its checksum at the end
                pass

    def _read_members(self, members: Mapping[Key, tuple[int, int]]) -> Iterator[tuple[Key, Payload]]:
        with naming_damage(self.title), tarfile.open(self._file) as archive:
            # Stored order: seeking backwards in a compressed stream starts it again.
            for key, (start, size) in sorted(members.items(), key=lambda item: item[1]):
                archive.fileobj.seek(start)
                yield key, archive.fileobj.read(size)

    def first_rows(self, count: int) -> Sequence[int]:
        return sorted(sorted(range(len(self)), key=self._members.__getitem__)[:count])


def _tar_listing(archive: tarfile.TarFile) -> Iterator[tuple[str, int, tuple[int, int]]]:
    extents = {}
    for member in archive:
        if member.isfile():
            extents[member.name] = (member.offset_data, member.size)
        elif member.islnk() and member.linkname in extents:
            extents[member.name] = extents[member.linkname]
        else:
            continue
        yield member.name, member.size, extents[member.name]
