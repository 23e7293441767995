"""Output whose encoding lacks some of our signs, or whose reader has gone."""

import codecs
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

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
    """A reader such as `head` may close its pipe. That must not stop the work, or change the exit code."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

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
        except BrokenPipeError:  # what is left in the buffer must go somewhere when Python exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Signs that the encoding lacks are spelled out or become escapes, so that no result is lost to it."""
    codecs.register_error("relfit", _plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="relfit")
    streams: list[Any] = [_Forgiving(sys.stdout), _Forgiving(sys.stderr)]
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        yield
        for each in streams:
            each.flush()
