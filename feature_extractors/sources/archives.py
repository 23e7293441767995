"""Image files inside zip and tar archives, read in place."""

import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from feature_extractors.errors import InputError, UnreadableImage
from feature_extractors.sources.base import MAX_FILE_BYTES, ImageSource, Payload, has_image_suffix, is_hidden, too_large
from feature_extractors.sources.listing import find_labels_file, no_images, passed_over, read_labels
from feature_extractors.storage.damage import DAMAGE, naming_damage

Member = TypeVar("Member")


class _Archive(ImageSource, Generic[Member]):
    """`inside` picks some of the members: those below a folder, or those that match a pattern."""

    def _choose_images(
        self, listing: Iterable[tuple[str, int, Member]], inside: str, read: Callable[[Member], bytes]
    ) -> None:
        """In sorted order. Of two members with one name the later wins, as it does on unpacking."""
        images: dict[str, tuple[Member, int]] = {}
        others: dict[str, tuple[Member, int]] = {}
        for stored_name, size, member in listing:
            name = posixpath.normpath(stored_name.replace("\\", "/")).lstrip("/")
            if stored_name.endswith(("/", "\\")) or any(is_hidden(part) for part in name.split("/") if part != ".."):
                continue
            if name.startswith(f"{inside}/"):
                name = name[len(inside) + 1 :]
            elif inside and not fnmatchcase(name, inside):
                continue
            if size > MAX_FILE_BYTES and has_image_suffix(name):
                raise InputError(f"{self.title}: cannot read {name}: {too_large(size)}.")
            (images if has_image_suffix(name) else others)[name] = member, size
        if not images:
            raise no_images(self.title, list(others))
        self.names = sorted(images)
        self._members = [images[name][0] for name in self.names]
        self.warnings = passed_over(self.title, self.names, list(others))
        if (file := find_labels_file(others)) and others[file][1] <= MAX_FILE_BYTES:
            self.classes, warnings = read_labels(self.title, file, read(others[file][0]), self.names)
            self.warnings += warnings


class Zip(_Archive[zipfile.ZipInfo]):
    def __init__(self, path: Path, inside: str = "") -> None:
        self.title, self.path, self._file = str(path / inside), path.resolve() / inside, path.resolve()
        with naming_damage(path), zipfile.ZipFile(path) as archive:
            self._choose_images(
                ((info.filename, info.file_size, info) for info in archive.infolist()), inside, archive.read
            )

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        with naming_damage(self.title), zipfile.ZipFile(self._file) as archive:
            for row in rows:
                payload: Payload
                try:
                    with archive.open(self._members[row]) as member:
                        payload = member.read(self._members[row].file_size)  # bounded, should the size lie
                except DAMAGE as error:
                    payload = UnreadableImage(str(error))
                yield row, payload


class Tar(_Archive[tuple[int, int]]):
    def __init__(self, path: Path, inside: str = "") -> None:
        self.title, self.path, self._file = str(path / inside), path.resolve() / inside, path.resolve()
        with naming_damage(path), tarfile.open(path) as archive:
            self._choose_images(_tar_listing(archive), inside, partial(_read_extent, archive))
            # tarfile takes a cut or a damaged header for the end. A whole archive ends in zeros.
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end marker")
            while archive.fileobj.read(2**20):  # a compressed stream checks its checksum at the end
                pass

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        with naming_damage(self.title), tarfile.open(self._file) as archive:
            # Stored order: seeking backwards in a compressed stream starts it again.
            for row in sorted(rows, key=self._members.__getitem__):
                yield row, _read_extent(archive, self._members[row])

    def first_rows(self, count: int) -> Sequence[int]:
        return sorted(sorted(range(len(self)), key=self._members.__getitem__)[:count])


def _read_extent(archive: tarfile.TarFile, extent: tuple[int, int]) -> bytes:
    archive.fileobj.seek(extent[0])
    return archive.fileobj.read(extent[1])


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
