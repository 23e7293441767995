"""Damaged files, as errors that name them."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from feature_extractors.errors import InputError

# RuntimeError covers encrypted members and unknown compression methods.
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)


@contextmanager
def naming_damage(title: object) -> Iterator[None]:
    """Turn whatever reading a damaged file raises into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{title}: cannot be read; it may be damaged or cut short ({error}).") from error
