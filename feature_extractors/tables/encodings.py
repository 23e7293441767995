"""From a text file's bytes to its text."""

import codecs
import re

from feature_extractors.errors import InputError, as_remark

# The longer marks first, since UTF-32's begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\x00-\x08]")  # accents and curly quotes come a few at a time
_ADVICE = "Save it as UTF-8."


def decoded(data: bytes, title: str) -> tuple[str, list[str]]:
    """With a remark if the encoding had to be guessed. Lines end in a bare newline."""
    encoding, remarks = _marked_encoding(data), list[str]()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", errors="replace")
        has_utf8 = not data.decode("utf-8", errors="ignore").isascii()
        if encoding != "utf-8" or has_utf8 or "\ufffd" in text or _NOT_WESTERN.search(text):
            raise InputError(f"{title}: line {line:,} is not {encoding.upper()} text. {_ADVICE}") from None
        word = text[max(0, error.start - 12) : error.start + 12].split("\n")
        example = next(part for part in word if not part.isascii()).strip()
        guess = f"is not UTF-8, and was read as Western Windows text. If “{example}” is wrong, save it as UTF-8."
        remarks.append(as_remark(f"{title}: {guess}"))
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # joined files have a mark each; old programs pad the end
    if "\0" in text:
        raise InputError(f"{title}: is not a text file. {_ADVICE}")
    return re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text, remarks


def _marked_encoding(data: bytes) -> str:
    if marked := next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None):
        return marked
    # Without a mark, UTF-16 shows in the zero beside each plain letter.
    even, odd = (data[start:200:2] for start in (0, 1))
    return "utf-16-le" if 2 * odd.count(0) > len(odd) else "utf-16-be" if 2 * even.count(0) > len(even) else "utf-8"
