"""What a result has to say, as a list of blocks. The terminal and the page draw the same list."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

from relfit.report.layout import paragraph, shared_prefix, text_table

INK = "#1d2430"
MODEL_COLOURS = ("#1b68b3", "#c2540f", "#15805c", "#8a4fb0", "#a8326a", "#7d6608")


@dataclass(frozen=True)
class Names:
    """Call it on a model's name to drop the prefix that all share."""

    order: Sequence[str] = ()  # the best first
    runs: Mapping[str, str] = field(default_factory=dict)  # by method, the run that is meant

    def __call__(self, name: str) -> str:
        return name.removeprefix(self.prefix) + (f" ({self.runs[name]})" if name in self.runs else "")

    @cached_property
    def prefix(self) -> str:
        return shared_prefix(self.order)

    @property
    def notes(self) -> list[str]:
        return [f"The models' names all begin with {self.prefix}, which is left out."] if self.prefix else []

    def colour(self, model: str) -> str:
        """A model has one on the whole page, and those after the first few have none."""
        return dict(zip(self.order, MODEL_COLOURS, strict=False)).get(model, INK)


class Place(IntEnum):
    """Where the page puts a block. The terminal keeps the order of the list."""

    TOP = 0
    URGENT = 1
    BODY = 2
    EVIDENCE = 3
    NOWHERE = 4


@dataclass(frozen=True, kw_only=True)
class Block:
    place: Place = Place.BODY


@dataclass(frozen=True)
class Text(Block):
    lines: Iterable[str | None]  # the empty ones are left out
    is_note: bool = False
    attached: bool = False  # the terminal leaves no blank line before it


@dataclass(frozen=True)
class Table(Block):
    """Each row begins with its name. The notes are for whoever shows it to place."""

    headers: list[str]
    rows: list[list[str]]
    bold: list[bool]
    notes: list[str] = field(default_factory=list)
    name_column: int = 0  # which may fold

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, str | None]], bold: list[bool], notes: Iterable[str | None]) -> "Table":
        """From each row's cells by their headers. A column of None is left out, and so is a note that is empty."""
        headers = [header for header, cell in rows[0].items() if cell is not None]
        return cls(headers, [[str(row[header]) for header in headers] for row in rows], bold, list(filter(None, notes)))

    def noting(self, *notes: str | None) -> "Table":
        return replace(self, notes=[*self.notes, *filter(None, notes)])


@dataclass(frozen=True)
class Drawn(Block):
    """Images or a plot, which only the page shows, by a macro of templates/exhibits.html."""

    macro: str
    arguments: Sequence[Any] = ()


@dataclass(frozen=True)
class Section(Block):
    """Without a title it only holds its blocks together, side by side if it is called "columns"."""

    name: str
    title: str
    blocks: Sequence[Block]


def terminal_only(*blocks: Block) -> Block:
    """For what the page says in its heading, or beside the images."""
    return Section("", "", blocks, place=Place.NOWHERE)


def as_text(blocks: Iterable[Block]) -> str:
    paragraphs: list[list[str]] = []
    for block in _flattened(blocks):
        if isinstance(block, Table):
            paragraphs.append([text_table(block.headers, block.rows, [block.name_column])])
        elif isinstance(block, Text):
            if not block.attached:
                paragraphs.append([])
            paragraphs[-1] += [paragraph(line) for line in block.lines if line]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _flattened(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        yield from _flattened(block.blocks) if isinstance(block, Section) else [block]
