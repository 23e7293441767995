"""A column's cells as text or as numbers, however a program or a person has spelled them."""

import re
import unicodedata
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?%?")
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—"})
_WORD = re.compile(r"(?<!\S)\W*[^\W\d_]")
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_GROUPED = {sign: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{sign}\d{{3}})+") for sign in ".,"}


def as_texts(column: pd.Series) -> np.ndarray:
    """Trimmed, and empty where a cell is. 7, 7.0 and "7" are one text, and "007" is another."""
    return _by_distinct(column, lambda cells: [_text(cell) for cell in cells], "")


def as_numbers(column: pd.Series, decimal_comma: bool = False) -> np.ndarray:
    """NaN where a cell is empty. Raises a ValueError that says which cell is no number, or is ambiguous."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    try:
        if not decimal_comma and "_" not in "".join(column):  # Python would read 1_2 as 12
            return column.to_numpy().astype(float)
    except (TypeError, ValueError):
        pass
    return _by_distinct(column, lambda cells: _numbers([_text(cell) for cell in cells], decimal_comma), np.nan)


def is_numeric(column: pd.Series) -> bool:
    """Most of its cells are numbers, so that one slip is reported rather than taken for text."""
    cells = [text.lower() for text in _sample(column)]
    numbers = sum(cell in _TRUTHS or cell.endswith("inf") or bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers > len(cells) and not any(re.fullmatch(r"0\d+", cell) for cell in cells)  # 007 is an id


def are_sentences(column: pd.Series) -> bool:
    """Most of its cells have three words or more, and they are not all the same."""
    cells = _sample(column)
    return len(set(cells)) > 1 and 2 * sum(len(_WORD.findall(cell)) > 2 for cell in cells) > len(cells)


def _sample(column: pd.Series) -> list[str]:
    texts = map(_text, column.iloc[:: max(1, len(column) // 2000)])
    return [text for text in texts if text.lower() not in MISSING]


def _by_distinct(column: pd.Series, convert: Callable[[list[Any]], list[Any]], empty: Any) -> np.ndarray:
    try:
        places, distinct = pd.factorize(column)
    except TypeError:  # lists cannot be hashed
        places, distinct = pd.factorize(column.map(str))
    return np.array([*convert(list(distinct)), empty], type(empty) if empty != "" else object)[places]


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None or cell is pd.NA else str(cell)


def _numbers(cells: list[str], decimal_comma: bool) -> list[float]:
    words = (_TRUTHS.get(cell, cell) for cell in map(str.lower, cells))
    plain = [re.sub(r"(?<=\d)[\s'](?=\d{3})|\s(?=%)", "", word).replace("−", "-") for word in words]
    point = _decimal_sign(plain, decimal_comma)
    thousands = ",."[point == ","]

    def number(cell: str, text: str) -> float:
        whole, sign, fraction = text.removesuffix("%").partition(point)
        whole = whole.replace(thousands, "") if _GROUPED[thousands].fullmatch(whole) else whole
        try:
            if "_" in text or thousands in whole:
                raise ValueError
            return (
                np.nan
                if text in MISSING
                else float(f"{whole}.{fraction}" if sign else whole + fraction) / (100 if "%" in text else 1)
            )
        except ValueError:
            raise ValueError(f"{cell!r} is not a number") from None

    return list(map(number, cells, plain))


def _decimal_sign(cells: list[str], decimal_comma: bool) -> str:
    """A cell settles it if its last sign cannot be one that groups thousands."""
    last = {cell: signs[-1] for cell in cells if (signs := re.findall(r"[.,]", cell)) and NUMBER.fullmatch(cell)}
    settled = {sign: cell for cell, sign in last.items() if not _GROUPED[sign].fullmatch(cell.removesuffix("%"))}
    if len(settled) > 1:
        raise ValueError(f"{settled['.']!r} has a decimal point, and {settled[',']!r} a decimal comma")
    doubtful = [cell for cell, sign in last.items() if sign == ",."[decimal_comma]]
    if doubtful and not settled:
        raise ValueError(
            f"{doubtful[0]!r} may have a decimal sign or a sign for thousands. Write it without the latter"
        )
    return next(iter(settled), ".,"[decimal_comma])
