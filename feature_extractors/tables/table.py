"""A table from a file or from another library, with its columns found by name and read as text or numbers."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from feature_extractors.arrays import columns_of
from feature_extractors.errors import InputError, did_you_mean, import_extra
from feature_extractors.names import PROMPT_NAMES, called, check_distinct
from feature_extractors.paths import expanded
from feature_extractors.storage.user_files import decoded, naming_damage
from feature_extractors.tables import cells
from feature_extractors.tables.formats import read_delimited, read_json

_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[-\d"{\[\]])')
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True, eq=False)
class Table:
    title: str
    frame: pd.DataFrame
    warnings: Sequence[str] = ()
    decimal_comma: bool = False  # where the numbers themselves leave it open

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def called(self, names: Iterable[str]) -> list[str]:
        return called(self.names, names)

    def column(self, name: object) -> str:
        matches = self.called([str(name)])
        if matches:
            return matches[0]
        raise InputError(
            f"{self.title}: has no column {str(name)!r}.{did_you_mean(str(name), self.names)} "
            f"Its columns are {', '.join(self.names)}."
        )

    def texts(self, name: str) -> np.ndarray:
        return cells.as_texts(self.frame[name])

    def numbers(self, name: str) -> np.ndarray:
        try:
            return cells.as_numbers(self.frame[name], self.decimal_comma)
        except ValueError as error:
            raise InputError(f"{self.title}: in the column {name!r}, {error}.") from None

    def is_numeric(self, name: str) -> bool:
        return cells.is_numeric(self.frame[name])

    def wordings(self) -> list[str]:
        """The columns that may hold prompts: those that are called so, or else those of varied sentences."""
        named = [name for name in self.called(PROMPT_NAMES) if any(self.texts(name))]
        return named or [name for name in self.names if cells.are_sentences(self.frame[name])]


def open_table(source: Any, title: str = "the table") -> Table:
    """From a path, or from a table of pandas, Polars or Arrow, which is then called `title`."""
    if not isinstance(source, str | os.PathLike):
        return _tidy(Table(title, _from_library(source)))
    path = expanded(source)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the table {source}: {error.strerror}.") from None
    return table_from_bytes(data, str(source))


def table_from_bytes(data: bytes, title: str) -> Table:
    """The content tells the format, whatever the file is called."""
    if data.startswith(_SPREADSHEETS):
        raise InputError(f"{title}: is a spreadsheet or an archive. Save the table as CSV.")
    if data.startswith(b"PAR1"):
        arrow, parquet = (
            import_extra(module, "parquet", f"Reading {title}") for module in ("pyarrow", "pyarrow.parquet")
        )
        with naming_damage(title):
            return _tidy(Table(title, _from_library(parquet.read_table(arrow.BufferReader(data)))))
    text, remarks = decoded(data, title)
    with naming_damage(title):
        if _JSON_START.match(text) or title.lower().endswith((".json", ".jsonl", ".ndjson")):
            return _tidy(Table(title, read_json(text, title), remarks))
        frame, delimiter = read_delimited(text, title)
    return _tidy(Table(title, frame, remarks, decimal_comma=delimiter == ";"))


def _from_library(table: Any) -> pd.DataFrame:
    if hasattr(table, "column_names") and hasattr(table, "to_pandas"):  # Arrow may hold an index
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame({name: np.asarray(table[name]) for name in columns_of(table) or ()})
    if table.index.names == [None]:
        return table.reset_index(drop=not has_keys(table.index), names="key", allow_duplicates=True)
    return table.reset_index(drop=set(table.index.names) <= set(table.columns))


def has_keys(index: pd.Index) -> bool:
    """Row numbers are no keys, even where joined tables start them again. Numbers that come in runs are."""
    return index.names != [None] or not pd.api.types.is_integer_dtype(index) or bool((np.diff(index) == 0).any())


def _tidy(table: Table) -> Table:
    """With trimmed names, and without the rows that are empty, or the unnamed columns that are."""
    frame = table.frame.set_axis(cells.as_texts(pd.Series(list(table.frame.columns), dtype=object)), axis=1)
    maybe_empty = np.arange(len(frame))
    for place in range(frame.shape[1]):
        maybe_empty = maybe_empty[cells.as_texts(frame.iloc[maybe_empty, place]) == ""]
    used = [bool(name) or any(cells.as_texts(frame.iloc[:, place])) for place, name in enumerate(frame.columns)]
    frame = frame.iloc[np.delete(np.arange(len(frame)), maybe_empty), np.flatnonzero(used)].reset_index(drop=True)
    frame.columns = [name or f"unnamed {place}" for place, name in enumerate(frame.columns, 1)]
    if frame.empty:
        raise InputError(f"{table.title}: has no rows.")
    check_distinct(frame.columns, table.title)
    return replace(table, frame=frame)
