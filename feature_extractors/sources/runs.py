"""The training runs that one path holds."""

import zipfile
from pathlib import Path

from natsort import natsorted

from feature_extractors.paths import expanded
from feature_extractors.sources.base import has_image_suffix, is_hidden
from feature_extractors.sources.listing import is_part, suffix_of
from feature_extractors.sources.patterns import expand, is_pattern, split_at_archive
from feature_extractors.storage.damage import naming_damage


def runs_in(path: Path) -> list[Path]:
    """Its sub-folders, its files of many samples, or a pattern's matches. Empty if it is the samples of one model."""
    path = expanded(path)
    archive, inside = split_at_archive(path)
    with naming_damage(path):
        if path.is_dir():
            entries = {each: each.is_dir() for each in path.iterdir()}
        elif suffix_of(archive.name) == ".zip" and archive.is_file():
            listing = zipfile.Path(archive, f"{inside}/" if inside else "").iterdir()
            entries = {path / each.name: each.is_dir() for each in listing}
        else:
            entries = {each: each.is_dir() for each in (expand(path) if is_pattern(path) else ())}
    folders = [each for each, is_folder in entries.items() if is_folder and not is_hidden(each.name)]
    files = [each for each, is_folder in entries.items() if not (is_folder or is_hidden(each.name))]
    if not folders and any(has_image_suffix(each.name) for each in files):
        return []
    return natsorted(folders or [each for each in files if is_part(each.name)], key=str)
