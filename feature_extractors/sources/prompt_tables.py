"""Tables of file names and prompts that a user names, and which of their rows are about a set."""

import posixpath
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from feature_extractors.errors import InputError
from feature_extractors.sources.base import has_image_suffix
from feature_extractors.sources.fields import FILE_COLUMNS, PROMPTS, Field, Values, by_file, fullest, spelling
from feature_extractors.sources.patterns import split_at_archive
from feature_extractors.sources.supplies import Supply
from feature_extractors.storage.damage import naming_damage


class PromptTable(NamedTuple):
    title: str
    path: Path | None
    prompts: dict[str, Values]  # by file

    @classmethod
    def read(cls, source: Any) -> "PromptTable":
        """From a path, which may lead into a zip archive, or from a DataFrame."""
        from feature_extractors.tables.table import open_table, table_from_bytes

        path = Path(source).expanduser() if isinstance(source, str | Path) else None
        archive, inside = split_at_archive(path) if path else (None, "")
        if archive and inside:
            with naming_damage(source):
                table = table_from_bytes(zipfile.Path(archive, inside).read_bytes(), str(source))
        else:
            table = open_table(source)
        found = by_file(PROMPTS, table)
        if found is None and table.names == ["key", "value"]:  # a JSON object
            found = by_file(PROMPTS, type(table)(table.title, table.frame.set_axis(["file", "prompt"], axis=1)))
        if not found or list(found) == [""]:
            raise InputError(
                f"{table.title}: needs a column of file names ({', '.join(FILE_COLUMNS[:3])} or the like) and one of "
                f"prompts ({', '.join(PROMPTS.columns[:2])} or text). Its columns are {', '.join(table.names)}."
            )
        return cls(table.title, path and path.resolve(), found)

    def about(self, supply: Supply, *, moved: bool = False) -> Field:
        """Each entry must be the end of an image's path. If the files were `moved`, their folders may differ."""
        start = len(posixpath.commonprefix(list(self.prompts)).rpartition("/")[0]) if moved else 0
        exact = {file[start:].lstrip("/"): each for file, each in self.prompts.items()}
        loose = {_stem(file): each for file, each in exact.items()}
        loose = loose if len(loose) == len(exact) else {}

        def find(name: str) -> Values:
            parts = PurePosixPath(spelling(f"{supply.folder or ''}/{name}").lstrip("/")).parts
            tails = ["/".join(parts[start:]) for start in range(len(parts) - (0 if moved else name.count("/")))]
            return next(filter(None, [*map(exact.get, tails), *(loose.get(_stem(tail)) for tail in tails)]), ())

        return Field(self.title, list(map(find, supply.names)))


def prompts_of(supply: Supply, title: str, tables: Sequence[PromptTable]) -> Field:
    """From the tables, or else from the set itself."""

    def candidates() -> Iterator[Field | None]:
        yield _merged(supply, title, tables, moved=False)
        yield supply.field(PROMPTS, range(supply.count))
        yield _merged(supply, title, tables, moved=True)

    if (field := fullest(candidates())) is None:
        listed = f", nor is it in {' or '.join(table.title for table in tables)}" if tables else ""
        raise InputError(
            f"{title}: has no prompts. There is none beside {supply.names[0]}{listed}. Put a metadata.csv with "
            "file_name and prompt in the folder, or a .txt beside each image, or name a table with --prompts-from."
        )
    return field


def _merged(supply: Supply, title: str, tables: Sequence[PromptTable], moved: bool) -> Field | None:
    """Where models number their files alike, a table in a set's folder, or with its name, is that set's."""
    found = [(table, field) for table in tables if any((field := table.about(supply, moved=moved)).values)]
    fields = [field for table, field in found if _belongs(table.path, supply.folder)] or [field for _, field in found]
    values = []
    for name, *each in zip(supply.names, *(field.values for field in fields), strict=True):
        given = {frozenset(own): (field.origin, own) for field, own in zip(fields, each, strict=True) if own}
        if len(given) > 1:
            first, second, *_ = (origin for origin, _ in given.values())
            raise InputError(
                f"{title}: {first} and {second} give {name} different prompts. Put each table in its set's folder, "
                "or begin its file names with that folder's."
            )
        values.append(next((own for _, own in given.values()), ()))
    return Field(" and ".join(field.origin for field in fields), values) if fields else None


def _belongs(table: Path | None, folder: Path | None) -> bool:
    return bool(table and folder and (table.is_relative_to(folder) or table.stem == folder.stem))


def _stem(file: str) -> str:
    """Samples are often saved under their prompt's file name with another suffix, or under its number."""
    folder, slash, name = (posixpath.splitext(file)[0] if has_image_suffix(file) else file).rpartition("/")
    return folder + slash + (name.lstrip("0") if name.isdecimal() else name)
