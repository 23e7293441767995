"""Whether a file is among those that a source is read from."""

from pathlib import Path

from feature_extractors.paths import expanded
from feature_extractors.sources.base import has_image_suffix
from feature_extractors.sources.detection import files_with_samples
from feature_extractors.sources.fields import TABLES
from feature_extractors.sources.folder import list_folder
from feature_extractors.sources.listing import is_part
from feature_extractors.sources.patterns import expand, is_pattern, split_at_archive


def is_read_from(source: Path, file: Path) -> bool:
    """Under any of its names. The `file` must exist."""
    outer, _ = split_at_archive(expanded(source))
    if is_pattern(outer):
        return any(is_read_from(match, file) for match in expand(outer))
    if not outer.is_dir():
        return outer.exists() and outer.samefile(file)
    if not (has_image_suffix(file.name) or is_part(file.name) or file.name in TABLES):
        return False  # to list a large folder takes a while
    names, _ = list_folder(outer)
    tables = [name for name in names if name.rpartition("/")[2] in TABLES]
    paths = (outer / name for name in [*files_with_samples(outer, names), *tables])
    return any(path.exists() and path.samefile(file) for path in paths)
