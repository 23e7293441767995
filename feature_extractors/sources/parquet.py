"""Parquet and Arrow files: Hugging Face's, with a column of images, and tables of numbers or of vectors."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.arrays import index_columns
from feature_extractors.errors import Caveat, InputError, UnreadableImage, import_extra
from feature_extractors.feature_set import FeatureSet, features_of, rows_by_part
from feature_extractors.sources.base import ImageSource, Opened, Payload, check_image_count, has_image_suffix, row_names
from feature_extractors.sources.datasets import IMAGE_KEYS
from feature_extractors.sources.fields import CLASSES, Field, FieldKind, as_values, classes_in
from feature_extractors.sources.folder import read_file
from feature_extractors.storage.user_files import naming_damage

_BATCH_ROWS = 64
_BINARY = ("binary", "large_binary", "binary_view")  # as Arrow names its types


class _ColumnFile:
    """Either format. An Arrow file is mapped, so nothing is read before it is needed."""

    def __init__(self, path: Path) -> None:
        self.path, self._title = path.resolve(), str(path)
        with self._opened() as file:
            self.schema = getattr(file, "schema_arrow", file.schema)
            groups = [file.metadata.row_group(group) for group in range(getattr(file, "num_row_groups", 0))]
            self._group_sizes = [group.num_rows for group in groups or [file]]

    def __len__(self) -> int:
        return sum(self._group_sizes)

    def table(self, columns: Sequence[str]) -> Any:
        with self._opened() as file:
            return file.select(columns) if self.path.suffix == ".arrow" else file.read(columns)

    def cells(self, column: str, rows: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Of the ascending rows."""
        with self._opened() as file:
            if self.path.suffix == ".arrow":
                yield from ((row, file.column(column)[row].as_py()) for row in rows)
                return
            for group, start, group_rows in rows_by_part(rows, self._group_sizes):
                batches, wanted = file.iter_batches(_BATCH_ROWS, [group], [column], use_threads=False), set(group_rows)
                cells = zip(
                    range(group_rows[-1] + 1), chain.from_iterable(batch.column(0) for batch in batches), strict=False
                )
                yield from ((start + row, cell.as_py()) for row, cell in cells if row in wanted)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        arrow, parquet = (
            import_extra(module, "parquet", f"Reading {self._title}") for module in ("pyarrow", "pyarrow.parquet")
        )
        with naming_damage(self._title):
            if self.path.suffix == ".arrow":
                with arrow.memory_map(str(self.path)) as data:
                    is_stream = data.read_at(6, 0) != b"ARROW1"
                    yield (arrow.ipc.open_stream if is_stream else arrow.ipc.open_file)(data).read_all()
            else:
                with parquet.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
                    yield file


def open_parquet(path: Path) -> Opened:
    file = _ColumnFile(path)
    images = [column.name for column in file.schema if _holds_files(column.type)]
    if not images:
        return _features_in(file, str(path))
    known = [key for key in IMAGE_KEYS if key in images] or images
    if known[0] not in IMAGE_KEYS and len(known) > 1:
        raise InputError(f"{path}: has the image columns {images}; expected a single one, or one called 'image'.")
    source = Parquet(file, str(path), known[0])
    others = [name for name in images if name != known[0]]
    if others:
        text = f"{path}: read the column {known[0]}, and passed over {', '.join(others)}."
        source.warnings = [Caveat(text, "other columns", str(path), serious=False)]
    return source


def has_samples(path: Path) -> bool:
    """Rather than names and captions that go with samples elsewhere."""
    schema = _ColumnFile(path).schema
    types = [column.type for column in schema if column.name not in index_columns(schema)]
    has_text = any("string" in str(kind) for kind in types)  # at any depth
    return any(_holds_files(kind) or _holds_vectors(kind) for kind in types) or not has_text


class Parquet(ImageSource):
    """A row has one image, or a list of them."""

    keeps_order = True

    def __init__(self, file: _ColumnFile, title: str, column: str) -> None:
        self.title, self.path, self._file, self._column = title, file.path, file, column
        check_image_count(title, len(file))
        self.names, self._owners = row_names(len(file)), np.arange(len(file))
        if _items_of(file.schema.field(column).type) is not None:
            sizes = [len(cell or ()) for _, cell in file.cells(column, range(len(file)))]
            self.names = [
                f"{row}_{place}" for row, size in zip(self.names, sizes, strict=True) for place in range(size)
            ]
            self._owners = self._owners.repeat(sizes)

    def read(self, rows: Sequence[int]) -> Iterator[tuple[int, Payload]]:
        wanted = set(rows)
        for owner, cell in self._file.cells(self._column, np.unique(self._owners[list(rows)]).tolist()):
            first = int(np.searchsorted(self._owners, owner))
            for row, image in enumerate(cell if isinstance(cell, list) else [cell], first):
                if row in wanted:
                    yield row, self._payload(image)

    def field(self, kind: FieldKind, rows: Sequence[int]) -> Field | None:
        field = _field(self._file, kind)
        return field and Field(field.origin, [field.values[self._owners[row]] for row in rows])

    def _payload(self, image: Any) -> Payload:
        data, name = (image.get("bytes"), image.get("path")) if isinstance(image, dict) else (image, None)
        if data or not name:
            return data or UnreadableImage("the row holds no image data")
        file = self._file.path.parent / name
        if has_image_suffix(name) and file.is_file():
            return read_file(str(file))
        raise InputError(
            f"{self.title}: holds only the paths of its images, and there is no image file at {name}. "
            "Give the folder of images, or save the data set with the images embedded."
        )


def _features_in(file: _ColumnFile, title: str) -> FeatureSet:
    vectors = [column.name for column in file.schema if _holds_vectors(column.type)]
    if len(vectors) > 1:
        raise InputError(f"{title}: has vectors in the columns {', '.join(vectors)}. Save one of them on its own.")
    if not vectors:
        return features_of(
            file.table([name for name in file.schema.names if name not in index_columns(file.schema)]), title
        )
    column = file.table(vectors).column(0)
    cells = column.cast(getattr(column.type, "storage_type", column.type)).to_numpy()
    if len({None if cell is None else len(cell) for cell in cells}) != 1 or cells[0] is None:
        raise InputError(f"{title}: the vectors in its column {vectors[0]} differ in length, or some are missing.")
    return FeatureSet(features_of(np.stack(cells), title).features, classes=classes_in(_field(file, CLASSES)))


def _field(file: _ColumnFile, kind: FieldKind) -> Field | None:
    """Classes go by the names that Hugging Face records, and any column with such names is one of classes."""
    named: dict[str, Any] = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads(file.schema.metadata[b"huggingface"])["info"]["features"]
        named = {
            key: feature["names"]
            for key, feature in features.items()
            if isinstance(feature, dict) and "names" in feature
        }
    column = kind.among(file.schema.names) or (next(iter(named), None) if kind == CLASSES else None)
    if column is None or column not in file.schema.names:
        return None
    names, cells = dict(enumerate(named.get(column, ()))), file.table([column]).column(0).to_pylist()
    return Field(
        f"the column {column}",
        [as_values(names.get(cell, cell) if names and isinstance(cell, int) else cell) for cell in cells],
    )


def _items_of(arrow_type: Any) -> Any:
    """Their type, if it is a list of any kind, or a tensor with one axis."""
    if len(getattr(arrow_type, "shape", ())) > 1:
        return None
    stored = getattr(arrow_type, "storage_type", arrow_type)
    return stored.value_type if hasattr(stored, "value_field") else None


def _holds_files(arrow_type: Any) -> bool:
    items = _items_of(arrow_type)
    inner = arrow_type if items is None else items
    if inner.num_fields and _items_of(inner) is None:  # Hugging Face's record of bytes and a path
        fields = map(inner.field, range(inner.num_fields))
        return any(field.name == "bytes" and str(field.type) in _BINARY for field in fields)
    return str(inner) in _BINARY


def _holds_vectors(arrow_type: Any) -> bool:
    return str(_items_of(arrow_type)) in ("halffloat", "float", "double")
