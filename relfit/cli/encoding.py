"""Output on a terminal, or into a file, whose encoding lacks some of our signs."""

import codecs
import io
import sys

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


def spell_out_missing_signs() -> None:
    """Other characters become escapes, so that no result is lost to an encoding."""
    codecs.register_error("relfit", _plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="relfit")
