"""Tables of file names and prompts that a user names, and which of their rows are about a set."""

import posixpath
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple

from feature_extractors.errors import InputError
from feature_extractors.paths import expanded
from feature_extractors.sources.base import has_image_suffix
from feature_extractors.sources.fields import (
    PROMPTS,
    Field,
    Values,
    by_file,
    file_columns,
    fullest,
    lines_field,
    spelling,
)
from feature_extractors.sources.patterns import split_at_archive
from feature_extractors.sources.supplies import Supply
from feature_extractors.storage.user_files import decoded, naming_damage

if TYPE_CHECKING:
    from feature_extractors.tables.table import Table


class PromptTable(NamedTuple):
    title: str
    path: Path | None
    columns: dict[str, dict[str, Values]]  # by each column that may name the files, the prompts under those names
    lines: str = ""  # the text, if it is no table but has a prompt in each line

    @classmethod
    def read(cls, source: Any) -> "PromptTable":
        """From a path, which may lead into a zip archive, or from a DataFrame."""
        from feature_extractors.tables.table import open_table, table_from_bytes

        if not isinstance(source, str | Path):
            return cls._of(open_table(source), None)
        path, title = expanded(source), str(source)
        archive, inside = split_at_archive(path)
        if not inside and not path.is_file():
            return cls._of(open_table(source), path.resolve())
        with naming_damage(source):
            data = zipfile.Path(archive, inside).read_bytes() if inside else path.read_bytes()
        try:
            return cls._of(table_from_bytes(data, title), path.resolve())
        except InputError:
            if path.suffix.lower() != ".txt":
                raise
            return cls(title, path.resolve(), {}, decoded(data, title)[0])

    @classmethod
    def _of(cls, table: "Table", path: Path | None) -> "PromptTable":
        prompts = table.wordings() or table.called(["value"])  # as a JSON object's are called
        named = table.called(PROMPTS.columns)
        if named and not prompts:
            raise InputError(f"{table.title}: its column {named[0]} is empty in all its {len(table):,} rows.")
        files = file_columns(table, prompts[0]) if named or len(prompts) == 1 else []
        if not files:
            raise InputError(
                f"{table.title}: needs a column of file names, and one of prompts. If several hold text, call that one "
                f"prompt. Its columns are {', '.join(table.names)}."
            )
        return cls(table.title, path, {name: by_file(table, name, prompts[0]) for name in files})

    @property
    def prompts(self) -> dict[str, Values]:
        """By the likeliest column of files."""
        return next(iter(self.columns.values()), {})

    def about(self, supply: Supply, *, moved: bool = False) -> Field:
        """By the column that names most of the set's images."""
        if not self.columns:
            return lines_field(self.lines, self.title, supply.names)
        matched = {name: _matched(prompts, supply, moved) for name, prompts in self.columns.items()}
        column = max(matched, key=lambda name: sum(map(bool, matched[name])))
        is_plain = len(matched) == 1 and has_image_suffix(next(iter(self.prompts)))
        return Field(self.title if is_plain else f"{self.title}, by its column {column}", matched[column])

    def mismatch(self) -> str:
        if self.columns:
            return f"{self.title}, whose first name is {next(iter(self.prompts))}"
        count = len(self.lines.strip().split("\n"))
        return f"{self.title}, whose {count:,} lines need images that are numbered from 0 to {count - 1:,}, or from 1"


def _matched(prompts: dict[str, Values], supply: Supply, moved: bool) -> list[Values]:
    """Each entry must be the end of an image's path. If the files were `moved`, their folders may differ."""
    start = len(posixpath.commonprefix(list(prompts)).rpartition("/")[0]) if moved else 0
    exact = {file[start:].lstrip("/"): values for file, values in prompts.items()}
    loose = {_stem(file): values for file, values in exact.items()}
    loose = loose if len(loose) == len(exact) else {}

    def find(name: str) -> Values:
        parts = PurePosixPath(spelling(f"{supply.folder or ''}/{name}").lstrip("/")).parts
        tails = ["/".join(parts[start:]) for start in range(len(parts) - (0 if moved else name.count("/")))]
        return next(filter(None, [*map(exact.get, tails), *(loose.get(_stem(tail)) for tail in tails)]), ())

    return list(map(find, supply.names))


def prompts_of(supply: Supply, title: str, tables: Sequence[PromptTable]) -> Field:
    """From the tables, or else from the set itself."""

    def candidates() -> Iterator[Field | None]:
        yield _merged(supply, title, tables, moved=False)
        yield supply.field(PROMPTS, range(supply.count))
        yield _merged(supply, title, tables, moved=True)

    field = fullest(candidates())
    if field is None:
        listed = f", nor is it in {' or '.join(table.mismatch() for table in tables)}" if tables else ""
        raise InputError(
            f"{title}: has no prompts. There is none beside {supply.names[0]}{listed}. Put a metadata.csv with "
            "file_name and prompt in the folder, or a .txt beside each image, or name a table with --prompts-from."
        )
    return field


def _merged(supply: Supply, title: str, tables: Sequence[PromptTable], moved: bool) -> Field | None:
    """Where models number their files alike, a table in a set's folder, or with its name, is that set's."""
    about = [(table, table.about(supply, moved=moved)) for table in tables]
    covering = [(table, field) for table, field in about if any(field.values)]
    belonging = [(table, field) for table, field in covering if _belongs(table.path, supply.folder)]
    fields = [field for _, field in belonging or covering]
    values = []
    for name, *row in zip(supply.names, *(field.values for field in fields), strict=True):
        given = {
            frozenset(prompts): (field.origin, prompts) for field, prompts in zip(fields, row, strict=True) if prompts
        }
        if len(given) > 1:
            first, second, *_ = (origin for origin, _ in given.values())
            raise InputError(
                f"{title}: {first} and {second} give {name} different prompts. Put each table in its set's folder, "
                "or begin its file names with that folder's."
            )
        values.append(next((prompts for _, prompts in given.values()), ()))
    return Field(" and ".join(field.origin for field in fields), values) if fields else None


def _belongs(table: Path | None, folder: Path | None) -> bool:
    return bool(table and folder and (table.is_relative_to(folder) or table.stem == folder.stem))


def _stem(file: str) -> str:
    """Samples are often saved under their prompt's file name with another suffix, or under its number."""
    folder, slash, name = (posixpath.splitext(file)[0] if has_image_suffix(file) else file).rpartition("/")
    return folder + slash + (name.lstrip("0") if name.isdecimal() else name)
