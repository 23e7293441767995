"""Warnings about files that seem not to belong to their set, and about a set that was taken for several."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.errors import Caveat
from feature_extractors.feature_set import FeatureSet
from feature_extractors.sources.listing import ARCHIVE_SUFFIXES, is_part, suffix_of

# Words that tell what part an image plays, rather than what it shows.
_ROLES = frozenset(
    [
        "real",
        "fake",
        "gt",
        "input",
        "inputs",
        "target",
        "targets",
        "mask",
        "masks",
        "label",
        "labels",
        "depth",
        "seg",
        "recon",
        "grid",
        "grids",
    ]
)
_GRID_AREA = 3.9  # times the usual image's, which two by two reach
_ROLE_SHARE = 0.05
_SHARD_WORDS = re.compile(r"(?<![a-z])(shard|part|rank|chunk)[-_]?#|#-of-#", re.IGNORECASE)


def stray_warnings(name: str, feature_set: FeatureSet) -> Iterator[str]:
    if feature_set.names is None:
        return
    if feature_set.facts is not None:
        yield from _odd_sizes(name, feature_set.facts, feature_set.names)
    files = feature_set.offered or feature_set.names
    kinds = _numbered_kinds(files) or _role_words(files)
    if kinds:
        listing = ", ".join(f"{count:,} with “{kind}”" for kind, count in kinds.most_common(5))
        yield Caveat(
            f"{name}: its file names suggest several kinds of image ({listing}, of {len(files):,}), and all were "
            "taken for samples. If only some are, pick them with a pattern in quotes, such as 'folder/*_fake.png'.",
            "several kinds",
            name,
        )


def _odd_sizes(name: str, facts: np.ndarray, files: Sequence[str]) -> Iterator[str]:
    (((width, height), count),) = Counter(facts[["width", "height"]].tolist()).most_common(1)
    large = np.flatnonzero(facts["width"].astype(float) * facts["height"] >= _GRID_AREA * width * height)
    if count > len(facts) / 2 and len(large):
        first = facts[large[0]]
        yield Caveat(
            f"{name}: {len(large):,} of its {len(facts):,} images are far larger than the usual size, "
            f"{width} × {height}, as grids of samples are ({files[large[0]]} is {first['width']} × {first['height']}). "
            "All were taken for samples. Move them away, or pick the others with a pattern.",
            "grids",
            name,
            serious=len(large) >= 0.002 * len(facts),
        )


def _numbered_kinds(files: Sequence[str]) -> Counter[str]:
    """Endings that follow the same numbers, as in 7_real_A, 7_fake_B, 7 and 7.mask."""
    endings: dict[str, set[str]] = {}
    for file in files:
        if found := re.fullmatch(r"(.*\d)([^\d/]*)", posixpath.splitext(file)[0]):
            endings.setdefault(found[2], set()).add(found[1])
    common = {ending: stems for ending, stems in endings.items() if len(stems) >= _ROLE_SHARE * len(files)}
    if not any(2 * len(a & b) > min(len(a), len(b)) > 1 for a, b in combinations(common.values(), 2)):
        return Counter()
    return Counter({ending or "no ending": len(stems) for ending, stems in common.items()})


def _role_words(files: Sequence[str]) -> Counter[str]:
    words = Counter(word for file in files for word in _ROLES.intersection(re.findall("[a-z]+", file.lower())))
    least = {word: 0.002 if word.startswith("grid") else _ROLE_SHARE for word in words}
    return Counter({w: count for w, count in words.items() if least[w] <= count / len(files) <= 1 - _ROLE_SHARE})


def spread_shards(sources: Mapping[str, Any], reference: str | None) -> list[str]:
    """An unquoted pattern becomes one argument for each shard. Numbered checkpoints are no cause."""
    families: dict[tuple[Path, str], list[str]] = {}
    for name, source in sources.items():
        if isinstance(source, str | os.PathLike) and (path := Path(source)).exists() and re.search(r"\d", path.name):
            families.setdefault((path.parent, re.sub(r"\d+", "#", path.name)), []).append(name)
    for (folder, template), names in families.items():
        bare_archive = template.startswith("#.") and suffix_of(template) in (*ARCHIVE_SUFFIXES, ".parquet")
        with_reference = reference in names and (is_part(template) or len(names) > 2 or len(names) < len(sources))
        if len(names) > 1 and (with_reference or bare_archive or _SHARD_WORDS.search(template)):
            listing, pattern = ", ".join(names[:3]) + " and others" * (len(names) > 3), template.replace("#", "*")
            return [
                f"{listing} look like shards of one set, but each was taken for a set of its own. "
                f"If the shell expanded a pattern, quote it: '{folder / pattern}'."
            ]
    return []
