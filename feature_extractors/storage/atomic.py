"""Writing files so that a failure never leaves half of one, and no file of the user's is replaced."""

import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from feature_extractors.errors import InputError
from feature_extractors.paths import expanded

PathLike = str | os.PathLike[str]

_HEAD_BYTES = 2**20


class OutputKind(NamedTuple):
    """An output may replace only an earlier one of its own kind."""

    name: str
    recognises: Callable[[Path], bool]

    @classmethod
    def beginning_with(cls, name: str, signature: bytes) -> "OutputKind":
        def recognises(path: Path) -> bool:
            with path.open("rb") as file:
                return bool(re.match(signature, file.read(_HEAD_BYTES), re.DOTALL))

        return cls(name, recognises)


def check_writable(path: PathLike, kind: OutputKind) -> None:
    """Fail now, not after hours of work, if `path` cannot or must not be written."""
    with _naming_failures(path):
        _check_place(path)
        target = _resolve(path)
        has_content = target.exists() and target.stat().st_size > 0  # mktemp leaves an empty file to be filled
        if has_content and not kind.recognises(target):
            raise InputError(
                f"Cannot write {path}: it exists, and is not {kind.name} that relfit wrote. "
                "Give the output another name, or remove that file."
            )
        probe = _partial_name(target)
        probe.touch(exist_ok=False)
        probe.unlink()


def _check_place(path: PathLike) -> None:
    target = _resolve(path)
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file.")


@contextmanager
def atomic_write(path: PathLike, kind: OutputKind) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once it is whole, and vanishes otherwise."""
    check_writable(path, kind)
    target = _resolve(path)
    partial = _partial_name(target)
    try:
        with _naming_failures(path):
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, partial)
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _resolve(path: PathLike) -> Path:
    return Path(os.path.realpath(expanded(path)))


def _partial_name(target: Path) -> Path:
    return target.with_name(f".relfit-{secrets.token_hex(6)}.partial")


@contextmanager
def _naming_failures(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
