"""Warnings about files that seem not to belong to their set, and about a set that was taken for several."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.errors import Caveat
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.grids import MOST_PADDING
from feature_extractors.images.tone import random_rows
from feature_extractors.sources.listing import ARCHIVE_SUFFIXES, is_part, suffix_of

# Words that tell what part an image plays, rather than what it shows.
_ROLE = re.compile(
    r"(real|fake|gt|input|target|output|pred|mask|label|depth|seg|edge|rec|recon|thumb|thumbnail|grid|lr|hr|sr)s?"
    r"|before|after"
)
_SPLIT = re.compile(r"(?<![a-z])(train|test|val|dev)(ing|id|idation)?(?![a-z])|(train|test|val)[ab]$")
_SHARD_WORDS = re.compile(r"(?<![a-z])(shard|part|rank|chunk)[-_]?#|#-of-#", re.IGNORECASE)
_NOTICEABLE = 0.05  # of a set
_LOOKED_AT = 8

Kinds = dict[str, list[int]]  # the rows of each


def stray_warnings(name: str, feature_set: FeatureSet, *, is_reference: bool) -> Iterator[str]:
    if feature_set.names is None:
        return
    files = feature_set.offered or feature_set.names
    if is_reference:
        yield from _splits(name, files)
    if feature_set.facts is not None:
        yield from _grids(name, feature_set.facts, feature_set.names)
    if not (kinds := _fields_of_one_sample(files)):
        kinds, files = _in_another_role(feature_set), feature_set.names
    if kinds:
        listing = ", ".join(f"{len(rows):,} with “{kind}”" for kind, rows in list(kinds.items())[:5])
        yield Caveat(
            f"{name}: it seems to hold several kinds of image ({listing}, of {len(files):,}), and all were taken for "
            f"samples, such as {' and '.join(files[rows[0]] for rows in list(kinds.values())[:2])}. If only some are, "
            "pick them with a pattern in quotes, such as 'folder/*_fake.png'.",
            "several kinds",
            name,
        )


def _splits(name: str, files: Sequence[str]) -> Iterator[str]:
    """Nearly every file must be in one, so a class or a prompt that is called "train" is no split."""
    found = [next(filter(None, map(_SPLIT.search, file.lower().split("/"))), None) for file in files]
    splits = _rows_by(each and (each[1] or each[3]) for each in found)
    if len(splits) > 1 and "train" in splits and sum(map(len, splits.values())) >= (1 - _NOTICEABLE) * len(files):
        listing = ", ".join(f"{len(rows):,} in {split}" for split, rows in splits.items())
        yield Caveat(
            f"{name}: all its splits were taken for the reference ({listing}), which flatters a model that copies its "
            "training images. Pick the held-out one by its folder or with a pattern, and give the other to --train.",
            "splits",
            name,
        )


def _grids(name: str, facts: np.ndarray, files: Sequence[str]) -> Iterator[str]:
    """Images whose size is that of several of the usual ones, side by side."""
    (((width, height), count),) = Counter(facts[["width", "height"]].tolist()).most_common(1)
    tiles, rests = zip(
        *(np.divmod(facts[key], side) for key, side in (("width", width), ("height", height))), strict=True
    )
    fits = np.all([rest <= MOST_PADDING * (each + 1) for each, rest in zip(tiles, rests, strict=True)], 0)
    large = np.flatnonzero(fits & (tiles[0] * tiles[1] >= 4))
    # Photographs come in all sizes, and some of those fit by chance.
    if count > len(facts) / 2 and 2 * len(large) > len(facts) - count:
        first = facts[large[0]]
        yield Caveat(
            f"{name}: {len(large):,} of its {len(facts):,} images are far larger than the usual size, "
            f"{width} × {height}, as grids of samples are ({files[large[0]]} is {first['width']} × {first['height']}). "
            "All were taken for samples. Move them away, or pick the others with a pattern.",
            "grids",
            name,
            serious=len(large) >= 0.002 * len(facts),
        )


def _fields_of_one_sample(files: Sequence[str]) -> Kinds:
    """Many keys with the same few endings: 7.jpg and 7.png, 7.png and 7.edges.png, or 7_real_A and 7_fake_B.

    Endings in other words are prompts or classes that follow a seed.
    """
    for pattern in (r"(.*\d)([^\d/]*)", r"(.*)(\.\w+)"):
        found = [re.fullmatch(pattern, file) for file in files]
        kinds = {
            end: rows
            for end, rows in _rows_by(each and each[2] for each in found).items()
            if len(rows) >= _NOTICEABLE * len(files)
        }
        keys = {end: {each[1] for row in rows if (each := found[row])} for end, rows in kinds.items()}
        for first, second in combinations(keys, 2):
            are_fields = all(re.fullmatch(r"(\.\w+)+", end) for end in (first, second)) or any(
                map(_role_of, (first, second))
            )
            if are_fields and 2 * len(keys[first] & keys[second]) > min(len(keys[first]), len(keys[second])) > 1:
                return kinds
    return {}


def _in_another_role(feature_set: FeatureSet) -> Kinds:
    """Files or folders that are called nothing but a role. Since a class may be called "mask" too, either two roles
    must stand side by side, or the images must be smaller or have fewer colours than the others."""
    roles = [next(filter(None, map(_role_of, file.split("/"))), None) for file in feature_set.names or ()]
    kinds = {role: rows for role, rows in _rows_by(roles).items() if len(rows) >= _NOTICEABLE * len(roles)}
    others = [row for row, role in enumerate(roles) if role is None]
    if len(kinds) > 1 and len(others) <= _NOTICEABLE * len(roles):
        return kinds

    def richness(rows: Sequence[int]) -> float:
        pictures = feature_set.pictures([rows[each] for each in random_rows(len(rows), _LOOKED_AT)]).values()
        return float(np.median([each.size * min(len(np.unique(each)), 16) for each in pictures])) if pictures else 0

    return {role: rows for role, rows in kinds.items() if others and richness(rows) < 0.4 * richness(others)}


def _role_of(part: str) -> str | None:
    """Of a name whose words are all roles, apart from numbers and single letters."""
    words = [word for word in re.findall("[a-z]+", re.sub(r"\.\w+$", "", part).lower()) if len(word) > 1]
    return words[0] if words and " " not in part and all(map(_ROLE.fullmatch, words)) else None


def _rows_by(keys: Iterable[Any]) -> Kinds:
    rows: Kinds = {}
    for row, key in enumerate(keys):
        if key is not None:
            rows.setdefault(key, []).append(row)
    return rows


def spread_shards(sources: Mapping[str, Any], reference: str | None) -> list[str]:
    """An unquoted pattern becomes one argument for each shard. Shards count from 0 or 1 in steps of one, and
    checkpoints and a LoRA's ranks do not."""
    families: dict[tuple[Path, str], list[str]] = {}
    for name, source in sources.items():
        if isinstance(source, str | os.PathLike) and (path := Path(source)).exists() and re.search(r"\d", path.name):
            families.setdefault((path.parent, re.sub(r"\d+", "#", path.name)), []).append(name)
    for (folder, template), names in families.items():
        bare_archive = template.startswith("#.") and suffix_of(template) in (*ARCHIVE_SUFFIXES, ".parquet")
        with_reference = reference in names and (is_part(template) or len(names) > 2 or len(names) < len(sources))
        numbers = sorted(
            int(re.findall(r"\d+", re.sub(r"-of-\d+", "", Path(sources[name]).name))[-1]) for name in names
        )
        is_counted = any(
            numbers == list(range(first, first + len(names))) for first in ([0] if "rank" in template else [0, 1])
        )
        if len(names) > 1 and is_counted and (with_reference or bare_archive or _SHARD_WORDS.search(template)):
            listing = ", ".join(names[:3]) + (" and others" if len(names) > 3 else "")
            pattern = template.replace("#", "*")
            return [
                f"{listing} look like shards of one set, but each was taken for a set of its own. "
                f"If the shell expanded a pattern, quote it: '{folder / pattern}'."
            ]
    return []
