"""Fitting names, sentences and tables to the room that there is, without losing a character."""

import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TextIO

from rich.cells import cell_len

from feature_extractors import printable

_GAP = "  "
_USUAL_WIDTH = 80
_NARROWEST_NAME = 16
_LONGEST_WORD = 24


def shared_prefix(names: Iterable[str]) -> str:
    """It ends at a separator, so that no number is cut, and leaves something of every name."""
    names = list(names)
    prefix = re.match(r".*[/_\- ]", os.path.commonprefix([name[:-1] for name in names]), re.DOTALL)  # noqa: RUF071
    return prefix[0] if prefix and len(names) > 1 else ""


def words_of(name: str) -> list[str]:
    """The pieces between which a name may break: at separators, and within a very long word, but never in a number."""
    words = re.split(r"(?<=[/_\- ])|(?=\.[^\W\d])", printable(name))
    finer = (re.findall(r"[\d.]+|[^\d.]{1,12}", word) if len(word) > _LONGEST_WORD else [word] for word in words)
    return [piece for pieces in finer for piece in pieces if piece]


def folded(name: str, width: int) -> list[str]:
    """Its lines. One is longer than `width` only if it has a single word."""
    lines = [""]
    for word in words_of(name):
        if lines[-1] and cell_len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


def screen_width(stream: TextIO) -> int | None:
    """None for a pipe or a file, where sentences and names stay on one line so that they can be searched for."""
    return shutil.get_terminal_size().columns if stream.isatty() or "COLUMNS" in os.environ else None


def paragraph(text: str, stream: TextIO | None = None) -> str:
    text = printable(text)
    width = screen_width(stream or sys.stdout)
    if width is None:
        return text
    indent = "  " if text.startswith(("- ", "  ")) else ""
    lines = textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(part for line in lines for part in ([line] if cell_len(line) <= width else folded(line, width)))


def text_table(headers: Sequence[str], rows: Sequence[Sequence[str]], name_columns: Sequence[int] = (0,)) -> str:
    """Names and headers fold. If the columns still do not fit, they go on below, beside the first one again."""
    screen = screen_width(sys.stdout)
    width = screen or _USUAL_WIDTH
    columns = list(zip(headers, *rows, strict=True))

    def cells(name_width: int) -> list[list[list[str]]]:
        laid_out = []
        for index, (header, *body) in enumerate(columns):
            lines = [
                folded(cell, name_width) if index in name_columns and screen else [printable(cell)] for cell in body
            ]
            laid_out.append([folded(header, max(_width(lines), name_width // 2)), *lines])
        return laid_out

    layouts = (cells(name_width) for name_width in range(width // 2, _NARROWEST_NAME - 1, -2))
    first, *others = next((layout for layout in layouts if _total_width(layout) <= width), cells(width // 3))
    blocks = [[first]]
    for column in others:
        if len(blocks[-1]) > 1 and _total_width([*blocks[-1], column]) > width:
            blocks.append([first])
        blocks[-1].append(column)
    return "\n\n".join(map(_block, blocks))


def _width(column: Iterable[Sequence[str]]) -> int:
    return max((cell_len(line) for cell in column for line in cell), default=0)


def _total_width(columns: Sequence[list[list[str]]]) -> int:
    return sum(map(_width, columns)) + len(_GAP) * (len(columns) - 1)


def _block(columns: Sequence[list[list[str]]]) -> str:
    widths = list(map(_width, columns))
    lines = []
    for number, row in enumerate(zip(*columns, strict=True)):
        height = max(map(len, row))
        # Headers stand on the rule, and the other cells hang from their first line.
        padded = [[""] * (height - len(cell)) + cell if number == 0 else cell + [""] * height for cell in row]
        for level in range(height):
            spaces = [" " * (width - cell_len(cell[level])) for cell, width in zip(padded, widths, strict=True)]
            rest = (space + cell[level] for space, cell in zip(spaces[1:], padded[1:], strict=True))
            lines.append(_GAP.join([padded[0][level] + spaces[0], *rest]).rstrip())
        lines += ["─" * _total_width(columns)] if number == 0 else []
    return "\n".join(lines)
