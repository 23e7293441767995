"""JSON and JSON Lines, in the shapes that programs write a table in."""

import json
from typing import Any

import pandas as pd

from feature_extractors.errors import InputError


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
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        is_nested = any(isinstance(cell, dict) for record in value[:100] for cell in record.values())
        return pd.json_normalize(value) if is_nested else pd.DataFrame(value, dtype=object)
    if isinstance(value, list) and not any(isinstance(each, dict | list) for each in value):
        return pd.DataFrame({"": value}, dtype=object)
    if isinstance(value, dict) and value:
        lists = {key: each for key, each in value.items() if isinstance(each, list)}
        records = [each for each in lists.values() if each and isinstance(each[0], dict)]
        if {"images", "annotations"} <= lists.keys():  # COCO's captions
            files = {image.get("id"): image.get("file_name") for image in value["images"]}
            return _frame(
                [each | {"file_name": files.get(each.get("image_id"))} for each in value["annotations"]], title
            )
        if {"columns", "data"} <= lists.keys():
            return pd.DataFrame(value["data"], columns=value["columns"], dtype=object)
        if len(records) == 1:
            return _frame(records[0], title)
        if all(isinstance(each, dict) for each in value.values()):
            # By column and then by row, as pandas writes it, or the other way. A table is longer than it is wide.
            frame = pd.DataFrame(value, dtype=object)
            if frame.shape[1] > frame.shape[0]:
                return frame.T.reset_index(names="key")
            return frame if list(frame.index) == list(map(str, range(len(frame)))) else frame.reset_index(names="key")
        if not records and lists and len(lists) <= max(map(len, lists.values())):
            return pd.DataFrame({key: pd.Series(each, dtype=object) for key, each in lists.items()})
        if not records and not any(isinstance(each, dict) for each in value.values()):
            return pd.DataFrame({"key": list(value), "value": list(value.values())}).explode("value", ignore_index=True)
    raise InputError(f"{title}: holds no single table. Save a list of records, with the same fields in each.")
