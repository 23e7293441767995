"""Telling a set's samples from the masks, grids and inputs that tools write beside them."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from feature_extractors.errors import Caveat, InputError, counted
from feature_extractors.feature_set import FeatureSet, PictureFinder
from feature_extractors.images.pixel_values import random_rows
from feature_extractors.sources.grid_layouts import MOST_PADDING

# Words that tell what part an image plays, rather than what it shows.
_OF_SAMPLES = {"fake", "output", "pred", "sr", "after"}
_OF_REAL_IMAGES = {"real", "gt", "target", "hr"}
_OF_NEITHER = set("input mask label depth seg edge rec recon thumb thumbnail grid lr before".split())  # noqa: SIM905
_ROLES = _OF_SAMPLES | _OF_REAL_IMAGES | _OF_NEITHER
KIND_SHARE = 0.05  # fewer of a set's files are no kind of their own
_LOOKED_AT = 8

Rows = dict[str, list[int]]  # by a word or an ending in their names


class Kinds(NamedTuple):
    """The several kinds of image in one set."""

    files: Sequence[str]
    rows: Rows

    @classmethod
    def among(cls, files: Sequence[str], pictures: PictureFinder) -> "Kinds | None":
        rows = _fields_of_one_sample(files) or _in_another_role(files, pictures)
        return cls(files, rows) if rows else None

    def wanted(self, name: str, *, is_real: bool) -> tuple[list[int], Caveat]:
        """The rows of the one kind that is plainly meant, and a remark that says so."""
        roles = _OF_REAL_IMAGES if is_real else _OF_SAMPLES
        rest = sorted(set(range(len(self.files))).difference(*self.rows.values()))
        kinds = self.rows | ({"": rest} if len(rest) >= KIND_SHARE * len(self.files) else {})
        named = [rows for kind, rows in kinds.items() if _role_of(kind) in roles]
        possible = named or [rows for kind, rows in kinds.items() if _role_of(kind) is None]
        if len(possible) != 1:
            raise InputError(self.describe(name, possible[0] if possible else ()))
        kept = possible[0]
        stray = self.files[min(set(range(len(self.files))) - set(kept))]
        text = (
            f"{name} holds several kinds of image. Only the {len(kept):,} like {self.files[kept[0]]} were used, and "
            f"not the {len(self.files) - len(kept):,} others, such as {stray}."
        )
        return kept, Caveat(text, "several kinds", name, serious=False)

    def describe(self, name: str, likeliest: Sequence[int] = ()) -> str:
        listing = ", ".join(f"{len(rows):,} like {self.files[rows[0]]}" for rows in list(self.rows.values())[:5])
        pattern = _pattern([self.files[row] for row in likeliest or next(iter(self.rows.values()))])
        return (
            f"{name} holds several kinds of image ({listing}, of {len(self.files):,}). Pick one with a pattern in "
            f"quotes, such as '{name}/{pattern}'."
        )


def _pattern(files: Sequence[str]) -> str:
    ending = os.path.commonprefix([file[::-1] for file in files])[::-1].lstrip("0123456789")  # noqa: RUF071
    start = os.path.commonprefix(list(files)).rstrip("0123456789")  # noqa: RUF071
    if any("/" in file[len(start) : len(file) - len(ending)] for file in files):
        return f"{start[: start.rfind('/') + 1]}**/*{ending}"
    return f"{start}*{ending}"


def are_grids(sizes: np.ndarray) -> np.ndarray:
    """For each width and height, whether it is that of several of the usual images, side by side."""
    ((usual, count),) = Counter(map(tuple, sizes.tolist())).most_common(1)
    tiles, rests = np.divmod(sizes, usual)
    fits = (rests <= MOST_PADDING * (tiles + 1)).all(1) & (tiles.prod(1) >= 4)
    # Photographs come in all sizes, and some of those fit by chance.
    return fits & (count > len(sizes) / 2 and 2 * fits.sum() > len(sizes) - count)


def grids_in(feature_set: FeatureSet) -> np.ndarray:
    facts = feature_set.facts
    return np.empty(0, int) if facts is None else np.flatnonzero(are_grids(np.c_[facts["width"], facts["height"]]))


def about_grids(name: str, feature_set: FeatureSet, rows: np.ndarray, *, left_out: bool) -> Caveat:
    text = (
        f"{name}: {counted(len(rows), 'image')} of its {len(feature_set):,}, such as {feature_set.name(rows[0])}, had "
        f"the size of a grid of its usual ones. Those were {'left out' if left_out else 'taken for samples'}."
    )
    return Caveat(text, "grids", name, serious=not left_out and len(rows) >= 0.002 * len(feature_set))


def _fields_of_one_sample(files: Sequence[str]) -> Rows:
    """Many keys with the same few endings: 7.jpg and 7.png, 7.png and 7.edges.png, or 7_real_A and 7_fake_B.

    Endings in other words are prompts or classes that follow a seed.
    """
    for pattern in (r"(.*\d)([^\d/]*)", r"(.*)(\.\w+)"):
        matches = [re.fullmatch(pattern, file) for file in files]
        stems = [match and match[1] for match in matches]
        by_ending = rows_by(match and match[2] for match in matches)
        kinds = {end: rows for end, rows in by_ending.items() if len(rows) >= KIND_SHARE * len(files)}
        keys = {end: {stems[row] for row in rows} for end, rows in kinds.items()}
        for first, second in combinations(keys, 2):
            are_fields = all(re.fullmatch(r"(\.\w+)+", end) for end in (first, second)) or any(
                map(_role_of, (first, second))
            )
            if are_fields and 2 * len(keys[first] & keys[second]) > min(len(keys[first]), len(keys[second])) > 1:
                return kinds
    return {}


def _in_another_role(files: Sequence[str], pictures: PictureFinder) -> Rows:
    """Files or folders that are called nothing but a role. Since a class may be called "mask" too, either two roles
    must stand side by side, or the images must be smaller or have fewer colours than the others."""
    roles = [next(filter(None, map(_role_of, file.split("/"))), None) for file in files]
    kinds = {role: rows for role, rows in rows_by(roles).items() if len(rows) >= KIND_SHARE * len(roles)}
    others = [row for row, role in enumerate(roles) if role is None]
    if len(kinds) > 1 and len(others) <= KIND_SHARE * len(roles):
        return kinds

    def richness(rows: Sequence[int]) -> float:
        seen = pictures([rows[place] for place in random_rows(len(rows), _LOOKED_AT)]).values()
        return float(np.median([picture.size * min(len(np.unique(picture)), 16) for picture in seen] or [0]))

    return {role: rows for role, rows in kinds.items() if others and richness(rows) < 0.4 * richness(others)}


def _role_of(part: str) -> str | None:
    """Of a name whose words are all roles, apart from numbers and single letters."""
    words = [word for word in re.findall("[a-z]+", re.sub(r"\.\w+$", "", part).lower()) if len(word) > 1]
    roles = [word.removesuffix("s") for word in words]
    return roles[0] if roles and " " not in part and _ROLES.issuperset(roles) else None


def rows_by(keys: Iterable[Any]) -> Rows:
    rows: Rows = {}
    for row, key in enumerate(keys):
        if key is not None:
            rows.setdefault(key, []).append(row)
    return rows
