"""What a source says of each image, such as its prompt or its class, wherever people keep that."""

import io
import json
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple
from unicodedata import normalize

from PIL import Image

from feature_extractors.arrays import is_array, to_numpy
from feature_extractors.tables.encodings import decoded

if TYPE_CHECKING:
    from feature_extractors.tables.table import Table

Values = tuple[str, ...]  # an image may have none, or several captions
Reader = Callable[[Collection[str]], Mapping[str, bytes]]  # of those files beside the images that exist

FILE_COLUMNS = (
    "file_name",
    "filename",
    "file",
    "image_path",
    "path",
    "image",
    "img",
    "image_name",
    "image_id",
    "name",
    "id",
)
_TABLES = ("metadata.jsonl", "metadata.csv", "metadata.parquet", "prompts.csv", "captions.csv")
_SETTINGS = re.compile(r"(^|\n)(Negative prompt:|Steps: \d)")  # what AUTOMATIC1111 writes after the prompt


class FieldKind(NamedTuple):
    columns: tuple[str, ...]  # its usual names in a table or a dict, the likeliest first
    suffixes: tuple[str, ...]  # of a file beside each image

    def among(self, names: Iterable[Any]) -> Any:
        own = {str(name).lower(): name for name in names}
        return next((own[name] for name in self.columns if name in own), None)


PROMPTS = FieldKind(("prompt", "caption", "captions", "text", "txt", "prompts", "sentences"), (".txt", ".caption"))
CLASSES = FieldKind(("label", "class", "fine_label", "class_name", "class_id", "cls", "labels", "target"), (".cls",))


class Field(NamedTuple):
    origin: str  # in words, such as "metadata.csv"
    values: list[Values]  # one for each row that was asked for

    def as_classes(self) -> list[str] | None:
        """If every row has one, and it is no measurement."""
        are_labels = all(len(each) == 1 and not re.fullmatch(r"-?\d*\.\d*[1-9]\d*", each[0]) for each in self.values)
        return [label for (label,) in self.values] if are_labels else None


def fullest(fields: Iterable[Field | None]) -> Field | None:
    """The first that covers every row, or else the one that covers most."""
    partial = []
    for field in fields:
        if field and all(field.values):
            return field
        partial += [field] if field and any(field.values) else []
    return max(partial, key=lambda field: sum(map(bool, field.values)), default=None)


def as_values(cell: Any) -> Values:
    """From a string, a number, bytes, or a list of those."""
    cell = to_numpy(cell).tolist() if is_array(cell) else cell
    if isinstance(cell, list | tuple):
        return tuple(value for each in cell for value in as_values(each))
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    is_value = isinstance(cell, str | bytes | int | float) and cell == cell and text.strip()
    return (text.strip(),) if is_value else ()


def fields_beside(kind: FieldKind, title: str, names: Sequence[str], read: Reader) -> Iterable[Field]:
    """From metadata tables in the images' folders, and from files that are named after each image."""
    yield _from_tables(kind, title, names, read)
    for suffix in (*kind.suffixes, ".json"):
        files = [(posixpath.splitext(name)[0] + suffix, name + suffix) for name in names]
        found = read({file for pair in files for file in pair})
        own = (next((file for file in pair if file in found), None) for pair in files)
        values = [_from_file(kind, found[file], f"{title}/{file}") if file else () for file in own]
        yield Field(f"the {suffix} beside each image", values)


def prompt_in_png(data: object) -> Values:
    if isinstance(data, bytes) and data.startswith(b"\x89PNG") and b"parameters\0" in data:
        with suppress(Exception):  # embedding names a damaged file
            image: Any = Image.open(io.BytesIO(data), formats=["PNG"])
            return as_values(_SETTINGS.split(image.info.get("parameters") or image.text["parameters"])[0])
    return ()


def by_file(kind: FieldKind, table: "Table") -> dict[str, Values] | None:
    """A table's values under its files' names. If it names no files and has one row, that is under ""."""
    columns, files = table.called(kind.columns), table.called(FILE_COLUMNS)
    if not columns or not (files or len(table) == 1):
        return None
    found: dict[str, Values] = {}
    for file, cell in zip(table.texts(files[0]) if files else [""], table.frame[columns[0]], strict=True):
        name = spelling(re.sub(r"#\d+$", "", file))  # Flickr8k numbers an image's captions so
        found[name] = tuple(dict.fromkeys((*found.get(name, ()), *as_values(cell))))
    return found


def spelling(name: str) -> str:
    """One for all systems: Windows has its own separator, and macOS stores accents apart from their letters."""
    return normalize("NFC", name.replace("\\", "/")).removeprefix("./")


def _from_tables(kind: FieldKind, title: str, names: Sequence[str], read: Reader) -> Field:
    above = [_folders_above(name) for name in names]
    files = read({folder + table for folders in above for folder in folders for table in _TABLES})
    listed: dict[str, Values] = {}
    used = []
    for file in sorted(files, key=lambda file: (file.count("/"), -_TABLES.index(posixpath.basename(file)))):
        from feature_extractors.tables.table import table_from_bytes  # pandas takes a while to load

        if found := by_file(kind, table_from_bytes(files[file], f"{title}/{file}")):
            listed |= {spelling(posixpath.join(posixpath.dirname(file), name)): each for name, each in found.items()}
            used.append(file)
    keys = ([spelling(each) for each in (name, *folders)] for name, folders in zip(names, above, strict=True))
    origin = "".join(used[:1]) if len(used) < 2 else f"{len(used):,} tables such as {used[0]}"
    return Field(origin, [next((listed[key] for key in own if key in listed), ()) for own in keys])


def _folders_above(name: str) -> list[str]:
    """The nearest first, each with its slash."""
    return [*reversed([name[: found.end()] for found in re.finditer("/", name)]), ""]


def _from_file(kind: FieldKind, data: bytes, title: str) -> Values:
    """Each line is a value, unless the text has a sampler's settings."""
    text = decoded(data, title)[0]
    if not title.endswith(".json"):
        return as_values(_SETTINGS.split(text)[0] if _SETTINGS.search(text) else text.split("\n"))
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(text), dict):
            return as_values(record.get(kind.among(record)))
    return ()
