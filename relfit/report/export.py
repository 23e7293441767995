"""Tables for a paper or a spreadsheet. Whatever a name holds, it stays text in each."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from feature_extractors import printable
from relfit.report.blocks import Table

if TYPE_CHECKING:
    import pandas as pd

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "–": "--",
    "±": r"$\pm$",
    "∞": r"$\infty$",
}
_LATEX_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"  # those that its default fonts can draw


def as_markdown(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(cells)} |"

    lines = [line(list(map(_markdown_text, table.headers))), line([":--", *["--:"] * (len(table.headers) - 1)])]
    for (name, *cells), bold in zip(table.rows, table.bold, strict=True):
        lines.append(line([f"**{_markdown_text(name.strip())}**" if bold else _markdown_text(name), *cells]))
    return "\n\n".join(["\n".join(lines), " ".join(map(_markdown_text, table.notes))])


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", printable(text))


def as_latex(table: Table) -> str:
    """It needs no package. The notes are comments, to make a caption from."""
    lines = [f"% {printable(note)}" for note in table.notes]
    lines += [f"\\begin{{tabular}}{{l{'r' * (len(table.headers) - 1)}}}", r"\hline"]
    lines += [" & ".join(map(_latex_text, table.headers)) + r" \\", r"\hline"]
    for (name, *cells), bold in zip(table.rows, table.bold, strict=True):
        # Without its braces, a name that begins with [ or * would be read as an option of the line break before it.
        first = f"\\textbf{{{_latex_text(name)}}}" if bold else f"{{{_latex_text(name)}}}"
        numbers = (re.sub(r"(?<![\w-])-(?=\d)", "$-$", _latex_text(cell)) for cell in cells)
        lines.append(" & ".join([first, *numbers]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _latex_text(text: str) -> str:
    def of(sign: str) -> str:
        letter, *accents = list(unicodedata.normalize("NFD", sign))
        is_drawn = sign.isascii() or (
            sign < "\u0180" and letter.isascii() and len(accents) == 1 and accents[0] in _LATEX_ACCENTS
        )
        return _LATEX.get(sign) or (sign if is_drawn else f"U+{ord(sign):04X}")

    parts = re.split("(?<=-)(?=-)|(?<=')(?=')", printable(text))  # which would be joined into one sign
    return "{}".join("".join(map(of, part)) for part in parts)


def as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """Unlike the other formats, it has the numbers in full."""
    file = io.StringIO()
    writer = csv.DictWriter(file, list(records[0]), lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow({key: _as_cell(value) for key, value in record.items()})
    return file.getvalue().removesuffix("\n")


def frame_as_csv(frame: "pd.DataFrame") -> str:
    return as_csv(frame.astype(object).where(frame.notna(), None).to_dict("records")) + "\n"


def _as_cell(value: Any) -> Any:
    if not isinstance(value, str | list):
        return value
    text = printable("; ".join(value) if isinstance(value, list) else value)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@"))  # to a spreadsheet
    return f"'{text}" if is_formula else text
