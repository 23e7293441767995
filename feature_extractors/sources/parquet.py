"""Parquet files: Hugging Face's, with a column of image files, and plain tables of numbers."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from feature_extractors.errors import (
    InputError,
    UnreadableImage,
    as_remark,
    import_extra,
)
from feature_extractors.feature_set import FeatureSet, features_of
from feature_extractors.sources.base import ImageSource, Payload, row_names, rows_by_part
from feature_extractors.sources.fields import Field, Kind, as_values
from feature_extractors.sources.items import IMAGE_KEYS
from feature_extractors.storage.damage import naming_damage

_BATCH_ROWS = 64


def open_parquet(path: Path) -> ImageSource | FeatureSet:
    with naming_damage(path), _reader(path) as file:
        images = [column.name for column in file.schema_arrow if _holds_files(str(column.type))]
        if not images:
            table = file.read()
            stored_index = [name for name in table.column_names if name.startswith("__index_level_")]
            return features_of(table.drop_columns(stored_index), str(path))
        known = [key for key in IMAGE_KEYS if key in images] or images
        if known[0] not in IMAGE_KEYS and len(known) > 1:
            raise InputError(f"{path}: has the image columns {images}; expected a single one, or one called 'image'.")
        source = Parquet(
            path, known[0], [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        )
        source.classes = _labels(file)
        if others := [name for name in images if name != known[0]]:
            source.warnings = [as_remark(f"{path}: read the column {known[0]}, and passed over {', '.join(others)}.")]
        return source


class Parquet(ImageSource):
    def __init__(self, path: Path, column: str, group_sizes: Sequence[int]) -> None:
        self.title, self.path, self.names, self.keeps_order = (
            str(path),
            path.resolve(),
            row_names(sum(group_sizes)),
            True,
        )
        self._file, self._column, self._group_sizes = path.resolve(), column, group_sizes

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        with naming_damage(self.title), _reader(self._file) as file:
            for group, start, own in rows_by_part(rows, self._group_sizes):
                batches = file.iter_batches(_BATCH_ROWS, [group], [self._column], use_threads=False)
                cells, wanted = chain.from_iterable(batch.column(0) for batch in batches), set(own)
                for row, cell in enumerate(islice(cells, own[-1] + 1)):
                    if row in wanted:
                        value = cell.as_py()
                        data = value.get("bytes") if isinstance(value, dict) else value
                        yield start + row, data or UnreadableImage("the row holds no image data")

    def field(self, kind: Kind, rows: Sequence[int]) -> Field | None:
        with naming_damage(self.title), _reader(self._file) as file:
            if (column := kind.among(file.schema_arrow.names)) is None:
                return None
            cells = file.read([column]).column(0).take(list(rows)).to_pylist()
        return Field(f"the column {column}", list(map(as_values, cells)))


def _reader(path: Path) -> Any:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
    return parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)


def _holds_files(arrow_type: str) -> bool:
    return arrow_type in ("binary", "large_binary") or bool(re.match(r"struct<.*\bbytes: (large_)?binary", arrow_type))


def _labels(file: Any) -> list[str]:
    """The column `label`, by the names that Hugging Face records for it."""
    if "label" not in file.schema_arrow.names:
        return []
    labels = file.read(["label"]).column(0).to_pylist()
    if not all(isinstance(label, int | str) for label in labels):
        return []
    try:
        names = dict(
            enumerate(json.loads(file.schema_arrow.metadata[b"huggingface"])["info"]["features"]["label"]["names"])
        )
    except (KeyError, TypeError, ValueError):
        names = {}
    return [str(names.get(label, label)) for label in labels]
