"""What a source says of each image, such as its prompt or its class, wherever people keep that."""

import json
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple
from unicodedata import normalize

import numpy as np

from feature_extractors.arrays import is_array, to_numpy
from feature_extractors.images.decode import SUFFIXES
from feature_extractors.names import PROMPT_NAMES, called, words_of
from feature_extractors.sources.prompt_formats import lines_by_number, prompt_among_settings, prompt_in_record
from feature_extractors.storage.user_files import decoded

if TYPE_CHECKING:
    from feature_extractors.tables.table import Table

Values = tuple[str, ...]  # an image may have none, or several captions
Reader = Callable[[Collection[str]], Mapping[str, bytes]]  # of those files beside the images that exist

TABLES = ("metadata.jsonl", "metadata.csv", "metadata.parquet", "prompts.csv", "captions.csv")
_LINES = "prompts.txt"
_IMAGE_FILE = re.compile(rf"({'|'.join(map(re.escape, SUFFIXES))})(#\d+)?$", re.IGNORECASE)
_OF_IMAGES = ("file", "filename", "filepath", "path", "image", "img")


class FieldKind(NamedTuple):
    columns: tuple[str, ...]  # its usual names in a table or a dict, the likeliest first
    suffixes: tuple[str, ...]  # of a file beside each image

    def among(self, names: Iterable[Any]) -> Any:
        return next(iter(called(names, self.columns)), None)


PROMPTS = FieldKind(PROMPT_NAMES, (".txt", ".caption"))
CLASSES = FieldKind(("label", "class", "fine_label", "class_name", "class_id", "cls", "labels", "target"), (".cls",))


class Field(NamedTuple):
    origin: str  # in words, such as "metadata.csv"
    values: list[Values]  # one for each row that was asked for


def classes_in(field: Field | None) -> list[str] | None:
    """If every row has one, and it is no measurement."""
    if field and all(len(row) == 1 and not re.fullmatch(r"-?\d*\.\d*[1-9]\d*", row[0]) for row in field.values):
        return [label for (label,) in field.values]
    return None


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
        return tuple(value for part in cell for value in as_values(part))
    data = cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")  # tokenizers refuse half an emoji
    text = data.decode(errors="replace")
    is_value = isinstance(cell, str | bytes | int | float) and cell == cell and text.strip()
    return (text.strip(),) if is_value else ()


def fields_beside(kind: FieldKind, title: str, names: Sequence[str], read: Reader) -> Iterable[Field]:
    """From metadata tables in the images' folders, and from files that are named after each image."""
    yield _from_tables(kind, title, names, read)
    for suffix in (*kind.suffixes, ".json"):
        files = [(posixpath.splitext(name)[0] + suffix, name + suffix) for name in names]
        contents = read({file for pair in files for file in pair})
        chosen = (next((file for file in pair if file in contents), None) for pair in files)
        values = [_from_file(kind, contents[file], f"{title}/{file}") if file else () for file in chosen]
        yield Field(f"the {suffix} beside each image", values)
    data = read([_LINES]).get(_LINES) if kind == PROMPTS else None
    if data:
        yield lines_field(decoded(data, f"{title}/{_LINES}")[0], _LINES, names)


def lines_field(text: str, title: str, names: Sequence[str]) -> Field:
    lines = lines_by_number(text, names) or [""] * len(names)
    return Field(f"the lines of {title}, by each image's number", list(map(as_values, lines)))


def file_columns(table: "Table", *taken: str) -> list[str]:
    """Those that hold the names of image files or, if none does, ids. The likeliest come first."""
    firsts = {name: "".join(as_values(table.frame[name].iloc[0])[:1]) for name in table.names if name not in taken}
    files = [name for name, first in firsts.items() if _IMAGE_FILE.search(first) and "://" not in first]
    ids = [name for name in firsts if words_of(name) & {*_OF_IMAGES, "id", "key", "name"}]
    return sorted(
        files or ids, key=lambda name: (words_of(name).isdisjoint(_OF_IMAGES), len(words_of(name) - {"name"}))
    )


def by_file(table: "Table", files: str, column: str) -> dict[str, Values]:
    """A column's values under the names in another, if one is given. A cell may list several."""
    values: dict[str, Values] = {}
    cells = zip(table.frame[files], table.texts(files), strict=True) if files else [("", "")]
    for (listed, text), cell in zip(cells, table.frame[column], strict=True):
        for file in as_values(listed) if isinstance(listed, list | np.ndarray) else [text]:
            name = spelling(re.sub(r"#\d+$", "", file))  # Flickr8k numbers an image's captions so
            values[name] = tuple(dict.fromkeys((*values.get(name, ()), *as_values(cell))))
    return values


def spelling(name: str) -> str:
    """One for all systems: Windows has its own separator, and macOS stores accents apart from their letters."""
    return normalize("NFC", name.replace("\\", "/")).removeprefix("./")


def _from_tables(kind: FieldKind, title: str, names: Sequence[str], read: Reader) -> Field:
    above = [_folders_above(name) for name in names]
    files = read({folder + table for folders in above for folder in folders for table in TABLES})
    listed: dict[str, Values] = {}
    used: list[str] = []
    for file in sorted(files, key=lambda file: (file.count("/"), -TABLES.index(posixpath.basename(file)))):
        from feature_extractors.tables.table import table_from_bytes  # pandas takes a while to load

        table = table_from_bytes(files[file], f"{title}/{file}")
        columns = table.wordings() if kind == PROMPTS else table.called(kind.columns)
        if not columns:
            continue
        # A single row that names no file covers its whole folder.
        for column in reversed(file_columns(table, columns[0]) or ([""] if len(table) == 1 else [])):
            by_name = by_file(table, column, columns[0])
            listed |= {
                spelling(posixpath.join(posixpath.dirname(file), name)): values for name, values in by_name.items()
            }
            used += [] if file in used else [file]
    keys = ([spelling(path) for path in (name, *folders)] for name, folders in zip(names, above, strict=True))
    origin = "".join(used[:1]) if len(used) < 2 else f"{len(used):,} tables such as {used[0]}"
    return Field(origin, [next((listed[key] for key in choices if key in listed), ()) for choices in keys])


def _folders_above(name: str) -> list[str]:
    """The nearest first, each with its slash."""
    return [*reversed([name[: slash.end()] for slash in re.finditer("/", name)]), ""]


def _from_file(kind: FieldKind, data: bytes, title: str) -> Values:
    """Each line is a value, unless the text has a sampler's settings."""
    text = decoded(data, title)[0]
    if not title.endswith(".json"):
        prompt = prompt_among_settings(text)
        return as_values(text.split("\n") if prompt is None else prompt)
    with suppress(ValueError, RecursionError):
        record = json.loads(text)
        if isinstance(record, dict):
            return as_values(prompt_in_record(record) if kind == PROMPTS else record.get(kind.among(record)))
    return ()
