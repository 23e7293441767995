"""Output whose encoding lacks some of our signs, whose reader has gone, or whose disk is full."""

import codecs
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from feature_extractors import InputError

_PLAIN = {
    "─": "-",
    "–": "-",
    "−": "-",
    "α": "alpha",
    "∞": "-inf",
    "≤": "<=",
    "×": "x",
    "±": "+/-",
    "é": "e",
    "…": "...",
    "“": '"',
    "”": '"',
}


def _plainly(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_PLAIN.get(sign) or sign.encode("ascii", "backslashreplace").decode() for sign in signs), error.end


class _Forgiving:
    """A reader such as `head` may close its pipe. That must not stop the work, or change the exit code.

    Nor may a full disk under the messages. Under the result, it is an error.
    """

    def __init__(self, stream: Any, *, has_result: bool) -> None:
        self._stream, self._has_result = stream, has_result

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._unless_gone(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._unless_gone(self._stream.flush)

    def _unless_gone(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:  # what is left in the buffer must go somewhere when Python exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            if self._has_result and not isinstance(error, BrokenPipeError):
                raise InputError(f"Cannot write the result to standard output: {error.strerror}.") from error


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Signs that the encoding lacks are spelled out or become escapes, so that no result is lost to it."""
    codecs.register_error("relfit", _plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="relfit")
    out, err = (stream or io.StringIO() for stream in (sys.stdout, sys.stderr))  # None if it was closed
    streams: list[Any] = [_Forgiving(out, has_result=True), _Forgiving(err, has_result=False)]
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        yield
        streams[1].flush()
