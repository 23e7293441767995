"""Image files inside zip and tar archives, read in place."""

import posixpath
import tarfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from feature_extractors.errors import InputError
from feature_extractors.images.decode import UnreadableImage
from feature_extractors.sources.base import (
    MAX_FILE_BYTES,
    ImageSource,
    Payload,
    has_image_suffix,
    is_hidden,
    no_images,
    too_large,
)
from feature_extractors.storage.damage import DAMAGE, naming_damage

Member = TypeVar("Member")


class Zip(ImageSource):
    def __init__(self, path: Path) -> None:
        self.title, self.path = str(path), path.resolve()
        with naming_damage(path), zipfile.ZipFile(path) as archive:
            listing = ((info.filename, info.file_size, info) for info in archive.infolist())
            self.names, self._members = _choose_images(listing, self.title)

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        with naming_damage(self.title), zipfile.ZipFile(str(self.path)) as archive:
            for row in rows:
                payload: Payload
                try:
                    with archive.open(self._members[row]) as member:
                        payload = member.read(self._members[row].file_size)  # bounded, should the size lie
                except DAMAGE as error:
                    payload = UnreadableImage(str(error))
                yield row, payload


class Tar(ImageSource):
    def __init__(self, path: Path) -> None:
        self.title, self.path = str(path), path.resolve()
        with naming_damage(path), tarfile.open(path) as archive:
            self.names, self._extents = _choose_images(_tar_listing(archive), self.title)
            # tarfile takes a cut or a damaged header for the end. A whole archive ends in zeros.
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it has no end marker")
            while archive.fileobj.read(2**20):  # a compressed stream checks its checksum at the end
                pass

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        with naming_damage(self.title), tarfile.open(str(self.path)) as archive:
            # Stored order: seeking backwards in a compressed stream starts it again.
            for row in sorted(rows, key=self._extents.__getitem__):
                offset, size = self._extents[row]
                archive.fileobj.seek(offset)
                yield row, archive.fileobj.read(size)

    def first_pictures(self, count: int) -> list:
        return list(self.pictures(sorted(range(len(self)), key=self._extents.__getitem__)[:count]).values())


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


def _choose_images(listing: Iterable[tuple[str, int, Member]], title: str) -> tuple[list[str], list[Member]]:
    """The images in sorted order. Of two members with one name the later wins, as it does on unpacking."""
    images = {}
    for stored_name, size, member in listing:
        name = posixpath.normpath(stored_name.replace("\\", "/")).lstrip("/")
        parts = [part for part in name.split("/") if part != ".."]
        if has_image_suffix(stored_name) and not any(map(is_hidden, parts)):
            if size > MAX_FILE_BYTES:
                raise InputError(f"{title}: cannot read {name}: {too_large(size)}.")
            images[name] = member
    if not images:
        raise no_images(title)
    names = sorted(images)
    return names, [images[name] for name in names]
