"""Reading a user's file: its text, or an error that names it."""

import lzma
import math
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import charset_normalizer

from feature_extractors.errors import InputError, as_remark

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

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # the first that fits is meant
# Accents and curly quotes come a few at a time, and never in the pairs that UTF-8's bytes make.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[ÂÃ][^\x00-\x7f]|â€|[\x01-\x08]")


@contextmanager
def naming_damage(title: object) -> Iterator[None]:
    """Turn whatever reading a damaged file raises into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{title}: cannot be read; it may be damaged or cut short ({error}).") from error


def decoded(data: bytes, title: str) -> tuple[str, list[str]]:
    """With a remark if the encoding had to be guessed. Lines end in a bare newline."""
    # The library's own ranking, and its threshold, would take a caption such as "→ car" for Windows text.
    readings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    reading = min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding), default=None)
    text = str(reading).replace("\ufeff", "").rstrip("\x1a\0")  # joined files have a mark each; some are padded
    if reading is None or "\0" in text or (reading.encoding == "cp1252" and _NOT_WESTERN.search(text)):
        raise InputError(f"{title}: is not UTF-8 text. Save it as UTF-8.")
    text = re.sub(r"\r\r?\n|\r", "\n", text)
    if reading.encoding != "cp1252":
        return text, []
    example = next((word for word in re.split(r"[\t\n ,;]", text) if not word.isascii()), "")
    guess = f"is not UTF-8, and was read as Western Windows text. If “{example}” is wrong, save it as UTF-8."
    return text, [as_remark(f"{title}: {guess}")]
