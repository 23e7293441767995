"""From text to cells: CSV and its kin, and JSON in the shapes that programs write a table in."""

import csv
import io
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from feature_extractors.errors import InputError
from feature_extractors.tables.cells import NUMBER

_DELIMITERS = "\t;,|"  # in a tie the rarer sign wins, as a comma may be part of a number
_NO_DELIMITER = "\x1f"
_HEAD_RECORDS = 200
_FILE = re.compile(r"[^\t,;|\n]+\.(png|jpe?g|webp|bmp|tiff?)(#\d+)?", re.IGNORECASE)
_FILE_AND_NUMBER = re.compile(rf"{_FILE.pattern} +[-\d.e]+\n", re.IGNORECASE)  # as tools for image quality print them
_PLAIN = re.compile(r"-?\d+([.,]\d+)?(e[-+]?\d+)?")


class _Record(NamedTuple):
    line: int  # the number of lines before it
    cells: list[str]


def read_delimited(text: str, title: str) -> tuple[pd.DataFrame, str]:
    """The cells under their headers, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    text = "\n" + text[declared.end() :] if declared else text
    text = re.sub(r"(?m) +(?=\S+$)", "\t", text) if _FILE_AND_NUMBER.match(text) else text
    heads = {sign: _head(text, sign) for sign in (declared[1] if declared else _DELIMITERS + _NO_DELIMITER)}
    delimiter = max(heads, key=lambda sign: _fitting(heads[sign], sign))
    if not heads[delimiter]:
        raise InputError(f"{title}: is empty.")
    start, names = _header(heads[delimiter], title)
    body = text.split("\n", start)[-1]
    try:
        cells = pd.read_csv(
            io.StringIO(body),
            sep=delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            names=range(max(len(record.cells) for record in heads[delimiter])),
        )
    except pd.errors.ParserError as error:
        raise _uneven(title, body, start, delimiter, len(names)) from error
    if not isinstance(cells.index, pd.RangeIndex) or (cells.iloc[:, len(names) :] != "").any(axis=None):
        raise _uneven(title, body, start, delimiter, len(names))
    cells = cells.iloc[:, : len(names)]
    if any(names):  # joined files repeat their header
        alike = cells[cells[0] == cells.iloc[0, 0]]
        cells = cells.drop(alike.index[(alike == cells.iloc[0]).all(axis=1)])
    return cells.set_axis(names, axis=1), delimiter


def _head(text: str, delimiter: str) -> list[_Record]:
    reader, records, line = csv.reader(io.StringIO(text[: 2**20]), delimiter=delimiter, skipinitialspace=True), [], 0
    with suppress(csv.Error):  # a quote that never closes
        for cells in islice(reader, _HEAD_RECORDS):
            if any(map(str.strip, cells)):
                records.append(_Record(line, [cell.strip() for cell in cells]))
            line = reader.line_num
    return records


def _fitting(records: list[_Record], delimiter: str) -> float:
    """How many records this delimiter explains."""
    if delimiter == _NO_DELIMITER:
        return 0.9 + sum(bool(NUMBER.fullmatch(record.cells[0])) for record in records[1:])
    return max(Counter(len(record.cells) for record in records if len(record.cells) > 1).values(), default=0)


def _header(records: list[_Record], title: str) -> tuple[int, list[str]]:
    """Its line and its names. Titles and comments above it fill fewer of the columns."""
    filled = [sum(map(bool, record.cells)) for record in records]
    usual = max(Counter(filled[len(filled) // 2 :]).items(), key=lambda item: item[::-1])[0]
    width = Counter(len(record.cells) for record in records).most_common(1)[0][0]

    def is_header(place: int) -> bool:
        cells = records[place].cells
        if cells[0].startswith("#") and place + 1 < len(records) and not _has_number(records[place + 1].cells):
            return False
        if usual == 1:
            return any(_has_number(record.cells) for record in records[place : place + 2])
        return 2 * (filled[place] + (not cells[0])) > usual and 2 * len(cells) > width

    place = next(filter(is_header, range(len(records))), 0)
    line, names = records[place]
    if len(names) > 1 and all(_FILE.fullmatch(record.cells[0]) for record in records[:2]):  # no column is called so
        return records[0].line, [""] * len(names)
    if len(names) == 1:
        return line, [""] if _has_number(names) else names
    if _looks_like_data(names, records[place + 1 :]):
        raise InputError(f"{title}: line {line + 1} looks like data, not like names: {', '.join(names)}. Add a header.")
    return line, names


def _has_number(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _looks_like_data(names: list[str], below: list[_Record]) -> bool:
    """Checkpoints may be named by numbers, but hardly by numbers that are like their own ratings."""

    def fits(column: int) -> bool:
        cells = [names[column], *(record.cells[column] for record in below if len(record.cells) > column)]
        heading, *values = (float(cell.replace(",", ".")) for cell in cells if _PLAIN.fullmatch(cell))
        reach = max(values, default=0) - min(values, default=0)
        return bool(values) and min(values) - reach <= heading <= max(values) + reach

    shapes = {re.sub(r"\d+", "0", cells[0]) for cells in [names, *(record.cells for record in below[:3])]}
    is_item = (len(shapes) == 1 and "0" in min(shapes)) or names[0].count(" ") > 2  # "item 1" above "item 2"; a prompt
    numeric = [column for column, name in enumerate(names) if _PLAIN.fullmatch(name)]
    return bool(numeric) and (is_item or all(map(fits, numeric)))


def _uneven(title: str, body: str, start: int, delimiter: str, width: int) -> InputError:
    reader, line = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True), start + 1
    with suppress(csv.Error):
        for cells in reader:
            if any(map(str.strip, cells[width:])):
                return InputError(
                    f"{title}: line {line:,} has {len(cells)} cells, but the header has {width}. "
                    f"Put text that holds {delimiter!r} in double quotes."
                )
            line = start + reader.line_num + 1
    return InputError(f"{title}: a quote in line {line:,} is never closed.")


def read_json(text: str, title: str) -> pd.DataFrame:
    try:
        value = json.loads(text)
        return _frame([value] if isinstance(value, dict) and title.endswith(".jsonl") else value, title)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(f"{title}: line {error.lineno:,} is not valid JSON ({error.msg}).") from None
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(f"{title}: line {number:,} is not valid JSON ({error.msg}).") from None
    return _frame(records, title)


def _frame(value: Any, title: str) -> pd.DataFrame:
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        is_nested = any(isinstance(cell, dict) for record in value[:100] for cell in record.values())
        return pd.json_normalize(value) if is_nested else pd.DataFrame(value, dtype=object)
    if isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        return pd.DataFrame({"": value}, dtype=object)
    if isinstance(value, dict) and value:
        lists = {key: items for key, items in value.items() if isinstance(items, list)}
        records = [items for items in lists.values() if items and isinstance(items[0], dict)]
        if {"images", "annotations"} <= lists.keys():  # COCO's captions
            files = {image.get("id"): image.get("file_name") for image in value["images"]}
            return _frame(
                [caption | {"file_name": files.get(caption.get("image_id"))} for caption in value["annotations"]], title
            )
        if {"columns", "data"} <= lists.keys():
            return pd.DataFrame(value["data"], columns=value["columns"], dtype=object)
        if len(records) == 1:
            return _frame(records[0], title)
        if all(isinstance(item, dict) for item in value.values()):
            # By column and then by row, as pandas writes it, or the other way. A table is longer than it is wide.
            frame = pd.DataFrame(value, dtype=object)
            if frame.shape[1] > frame.shape[0]:
                return frame.T.reset_index(names="key")
            return frame if list(frame.index) == list(map(str, range(len(frame)))) else frame.reset_index(names="key")
        if not records and lists and len(lists) <= max(map(len, lists.values())):
            return pd.DataFrame({key: pd.Series(items, dtype=object) for key, items in lists.items()})
        if not records and not any(isinstance(item, dict) for item in value.values()):
            return pd.DataFrame({"key": list(value), "value": list(value.values())}).explode("value", ignore_index=True)
    raise InputError(f"{title}: holds no single table. Save a list of records, with the same fields in each.")
