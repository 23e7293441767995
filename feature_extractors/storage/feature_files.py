"""Our own `.npz` files: features with their provenance, and the moments that FID tools exchange."""

import json
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError, is_serious, kinds_of, with_kinds
from feature_extractors.feature_set import FeatureSet, check_features
from feature_extractors.identity import Identity
from feature_extractors.images.decode import FACTS_DTYPE, describe
from feature_extractors.images.tone import Tone
from feature_extractors.storage.array_files import npy_array, npz_members
from feature_extractors.storage.atomic import PathLike, atomic_write
from feature_extractors.storage.damage import naming_damage
from feature_extractors.storage.tensor_files import load_tensor_file, tensor_names

FORMAT = 1
_MOMENT_NAMES = (("mu", "sigma"), ("mean", "cov"), ("mean", "covariance"))
_TENSOR_FILES = (".pt", ".pth", ".safetensors")
_SPATIAL_NAMES = ("mu_s", "sigma_s")

# From a source's path, its value range and some names, to the pictures that it has under those names.
PicturesByName = Callable[[Path, Any, Sequence[str]], dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class StoredMoments:
    mean: np.ndarray
    covariance: np.ndarray
    count: int | None = None  # pytorch-fid's files record neither this
    identity: Identity | None = None  # nor this


def save_features(feature_set: FeatureSet, path: PathLike) -> None:
    arrays: dict[str, Any] = {"features": to_numpy(feature_set.features)}
    if feature_set.names is not None:
        arrays["names"] = np.array(feature_set.names, dtype=str)
    if feature_set.facts is not None:
        arrays["facts"] = feature_set.facts
    if feature_set.classes is not None:
        arrays["classes"] = np.array(feature_set.classes, dtype=str)
    # The relative path first: it still holds when a project folder is moved or copied as a whole.
    origins = [] if feature_set.origin is None else [_relative(feature_set.origin, path), str(feature_set.origin)]
    source: dict[str, Any] = {"paths": origins, "value_range": feature_set.value_range, "skipped": feature_set.skipped}
    source |= {key: getattr(feature_set, key) for key in ("tone", "columns", "range_inferred", "keeps_order")}
    source["doubts"] = [[text, is_serious(text)] for text in feature_set.doubts]
    source["doubt_kinds"] = kinds_of(feature_set.doubts)
    _save(path, feature_set.identity, source=json.dumps(source), **arrays)


def load_features(path: Path, find_pictures: PicturesByName) -> FeatureSet:
    """Read what `save_features` wrote. `find_pictures` reads the source, should its pictures be asked for."""
    members = npz_members(path)
    identity = _load_identity(path, str(path))
    features = npy_array(path, "features").load()
    check_features(features, str(path))
    names = npy_array(path, "names").load().tolist() if "names" in members else None
    facts = npy_array(path, "facts").load() if "facts" in members else None
    with naming_damage(path):
        source = json.loads(npy_array(path, "source").load().item()) if "source" in members else {}
        if any(column is not None and len(column) != len(features) for column in (names, facts)):
            raise ValueError("its names and features differ in number")
        if facts is not None and facts.dtype != FACTS_DTYPE:
            raise ValueError("its facts have the wrong fields")
    origins = [path.resolve().parent / origin for origin in source.get("paths", [])]
    value_range = tuple(source["value_range"]) if source.get("value_range") else None

    def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
        if names is None or facts is None:
            return {}
        for origin in origins:
            try:
                found = find_pictures(origin, value_range, [names[row] for row in rows])
            except InputError:
                continue
            # A file may have been overwritten since; showing it beside the old features would mislead.
            return {
                row: picture
                for row in rows
                if (picture := found.get(names[row])) is not None and describe(picture).digest == facts["digest"][row]
            }
        return {}

    skipped = {int(row): name for row, name in source.get("skipped", {}).items()}
    origin = next((origin.resolve() for origin in origins if origin.exists()), origins[-1] if origins else None)
    classes = npy_array(path, "classes").load().tolist() if "classes" in members else None
    with naming_damage(path):
        if classes and len(classes) != len(features):
            raise ValueError("its classes and features differ in number")
    return FeatureSet(
        features,
        names,
        identity,
        facts,
        origin,
        value_range,
        skipped,
        pictures,
        doubts=with_kinds(source.get("doubts", ()), source.get("doubt_kinds")),
        classes=classes,
        columns=source.get("columns") and tuple(source["columns"]),
        tone=source.get("tone") and Tone(*source["tone"]),
        range_inferred=source.get("range_inferred", True),
        keeps_order=source.get("keeps_order", False),
    )


def save_moments(moments: StoredMoments, path: PathLike) -> None:
    _save(path, moments.identity, mu=moments.mean, sigma=moments.covariance, count=moments.count or 0)


def moment_names(members: Collection[str]) -> tuple[str, str] | None:
    return next((names for names in _MOMENT_NAMES if set(names) <= set(members)), None)


def arrays_beside_moments(source: object) -> set[str] | None:
    """The other arrays' names in a dict or a file with `mu` and `sigma`. None for any other source."""
    members = _members(source)
    return members - set(names) if (names := moment_names(members)) else None


def moments_of(source: Any, title: str, names: tuple[str, str] | None = None) -> StoredMoments:
    """Of a dict or a file. `names` are those of the mean and the covariance, if they are not the usual ones."""
    if not isinstance(source, Mapping) and Path(source).suffix.lower() in _TENSOR_FILES:
        source = load_tensor_file(Path(source).expanduser())
    members = _members(source)
    if (names := names or moment_names(members)) is None:
        raise InputError(f"{title}: has the keys {list(source)[:8]}; expected mu and sigma, or features (n, d).")
    mean, covariance = (_array(source, key) for key in names)
    if mean.ndim != 1 or covariance.shape != mean.shape * 2:
        raise InputError(f"{title}: mu has shape {mean.shape} and sigma {covariance.shape}; expected (d,) and (d, d).")
    check_features(mean[None], f"{title}, mu")
    check_features(covariance, f"{title}, sigma")
    if "format" not in members:
        return StoredMoments(mean, covariance)
    count = int(_array(source, "count")) if "count" in members else 0
    return StoredMoments(mean, covariance, count or None, _load_identity(source, title))


def load_moments(source: Any, *, spatial: bool = False) -> StoredMoments | None:
    """None if the source has none. The `spatial` ones are `mu_s` and `sigma_s`, as guided-diffusion's batches have."""
    others = arrays_beside_moments(source)
    if others is None or (spatial and not others >= set(_SPATIAL_NAMES)):
        return None
    title = "The dict of moments" if isinstance(source, Mapping) else str(source)
    return moments_of(source, f"{title}, mu_s and sigma_s", _SPATIAL_NAMES) if spatial else moments_of(source, title)


def _members(source: object) -> set[str]:
    if not isinstance(source, str | os.PathLike):
        return set(source) if isinstance(source, Mapping) else set()
    path = Path(source).expanduser()
    if path.suffix.lower() in _TENSOR_FILES and path.is_file():
        return tensor_names(path)
    return set(npz_members(path)) if path.suffix.lower() == ".npz" and path.is_file() else set()


def _array(source: Any, key: str) -> np.ndarray:
    return to_numpy(source[key]) if isinstance(source, Mapping) else npy_array(Path(source).expanduser(), key).load()


def _save(path: PathLike, identity: Identity | None, **arrays: Any) -> None:
    with atomic_write(path) as file:
        np.savez(file, format=FORMAT, extractor=json.dumps(identity and identity.to_dict()), **arrays)


def _load_identity(source: Any, title: str) -> Identity | None:
    version = _array(source, "format").tolist()
    if version != FORMAT:
        raise InputError(f"{title} has format {version}, but this relfit reads format {FORMAT}. Upgrade relfit.")
    if "extractor" not in _members(source):
        return None
    try:
        fields = json.loads(_array(source, "extractor").item())
        return fields and Identity(**fields)
    except (TypeError, ValueError) as error:
        raise InputError(f"{title}: its record of the extractor is damaged ({error}).") from error


def _relative(origin: Path, path: PathLike) -> str:
    try:
        return os.path.relpath(origin, Path(path).expanduser().resolve().parent)
    except ValueError:  # another drive
        return str(origin)
