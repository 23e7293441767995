"""Our own `.npz` files: features with their provenance, and the moments that FID tools exchange."""

import json
import os
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError, is_serious, kinds_of, shared_warning, with_kinds
from feature_extractors.feature_set import FeatureSet, check_features
from feature_extractors.identity import Identity
from feature_extractors.images.decode import FACTS_DTYPE, describe
from feature_extractors.images.saving import Codec
from feature_extractors.images.tones import Tone
from feature_extractors.paths import expanded, shared_path
from feature_extractors.storage.array_files import load_tensor_file, npy_array, npz_members, tensor_names
from feature_extractors.storage.atomic import OutputKind, PathLike, atomic_write
from feature_extractors.storage.cache import recall_place, remember_place
from feature_extractors.storage.user_files import naming_damage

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


def _kind_with(name: str, *arrays: str) -> OutputKind:
    def recognises(path: Path) -> bool:
        return zipfile.is_zipfile(path) and {"format", "extractor", *arrays} <= set(npz_members(path))

    return OutputKind(name, recognises)


FEATURE_FILE = _kind_with("a feature file", "features")
STATISTICS_FILE = _kind_with("a statistics file", "mu", "sigma")


def save_features(feature_set: FeatureSet, path: PathLike, *, cache: bool = True) -> None:
    if cache and feature_set.origin and feature_set.facts is not None:
        remember_place(feature_set.facts.tobytes(), str(feature_set.origin))
    arrays: dict[str, Any] = {"features": to_numpy(feature_set.features)}
    for key, dtype in (("names", str), ("facts", None), ("classes", str)):
        column = getattr(feature_set, key)
        if column is not None:
            arrays[key] = np.asarray(column, dtype)
    source = _whereabouts(feature_set.origin, path)
    for key in ("value_range", "skipped", "codec", "columns", "range_inferred", "keeps_order"):
        source[key] = getattr(feature_set, key)
    tone = feature_set.tone
    source |= {"tone": tone and tone[:3], "quantiles": tone.quantiles if tone else []}
    doubts = list(map(shared_warning, feature_set.doubts))
    source["doubts"] = [[text, is_serious(text)] for text in doubts]
    source["doubt_kinds"] = kinds_of(doubts)
    _save(path, FEATURE_FILE, feature_set.identity, cache, source=json.dumps(source), **arrays)


def load_features(path: Path, find_pictures: PicturesByName) -> FeatureSet:
    """Read what `save_features` wrote. `find_pictures` reads the source, should its pictures be asked for."""
    identity = _load_identity(path, str(path))
    members = {"features", "names", "facts", "classes", "source"}.intersection(npz_members(path))
    arrays = {key: npy_array(path, key).load() for key in members}
    features, facts = arrays["features"], arrays.get("facts")
    check_features(features, str(path))
    names, classes = (arrays[key].tolist() if key in arrays else None for key in ("names", "classes"))
    with naming_damage(path):
        source = json.loads(arrays["source"].item()) if "source" in arrays else {}
        if any(column is not None and len(column) != len(features) for column in (names, facts, classes or None)):
            raise ValueError("its names, facts, classes and features differ in number")
        if facts is not None and facts.dtype != FACTS_DTYPE:
            raise ValueError("its facts have the wrong fields")
    origins = _origins(source, path, facts)
    value_range = tuple(source["value_range"]) if source.get("value_range") else None

    def pictures(rows: Sequence[int]) -> dict[int, np.ndarray]:
        if names is None or facts is None:
            return {}
        for origin in origins:
            try:
                by_name = find_pictures(origin, value_range, [names[row] for row in rows])
            except InputError:
                continue
            # A file may have been overwritten since; showing it beside the old features would mislead.
            unchanged = {
                row: by_name[names[row]]
                for row in rows
                if names[row] in by_name and describe(by_name[names[row]]).digest == facts["digest"][row]
            }
            if unchanged:
                return unchanged
        return {}

    skipped = {int(row): name for row, name in source.get("skipped", {}).items()}
    origin = next((origin.resolve() for origin in origins if origin.exists()), origins[-1] if origins else None)
    return FeatureSet(
        features,
        names,
        identity,
        facts,
        origin,
        value_range,
        skipped,
        pictures,
        doubts=list(map(shared_warning, with_kinds(source.get("doubts", ()), source.get("doubt_kinds")))),
        classes=classes,
        columns=source.get("columns") and tuple(source["columns"]),
        tone=source.get("tone") and Tone(*source["tone"])._replace(quantiles=tuple(source.get("quantiles", ()))),
        codec=source.get("codec") and _codec_of(*source["codec"]),
        range_inferred=source.get("range_inferred", True),
        keeps_order=source.get("keeps_order", False),
    )


def _codec_of(format: str, quality: int, tables: list[int], subsampling: int) -> Codec:
    return Codec(format, quality, tuple(tables), subsampling)


def save_moments(moments: StoredMoments, path: PathLike, *, cache: bool = True) -> None:
    _save(
        path,
        STATISTICS_FILE,
        moments.identity,
        cache,
        mu=moments.mean,
        sigma=moments.covariance,
        count=moments.count or 0,
    )


def moment_names(members: Collection[str]) -> tuple[str, str] | None:
    return next((names for names in _MOMENT_NAMES if set(names) <= set(members)), None)


def arrays_beside_moments(source: object) -> set[str] | None:
    """The other arrays' names in a dict or a file with `mu` and `sigma`. None for any other source."""
    members = _members(source)
    names = moment_names(members)
    return members - set(names) if names else None


def moments_of(source: Any, title: str, names: tuple[str, str] | None = None) -> StoredMoments:
    """Of a dict or a file. `names` are those of the mean and the covariance, if they are not the usual ones."""
    if not isinstance(source, Mapping) and Path(source).suffix.lower() in _TENSOR_FILES:
        source = load_tensor_file(expanded(source))
    members = _members(source)
    names = names or moment_names(members)
    if names is None:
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
    path = expanded(source)
    if path.suffix.lower() in _TENSOR_FILES and path.is_file():
        return tensor_names(path)
    return set(npz_members(path)) if path.suffix.lower() == ".npz" and path.is_file() else set()


def _array(source: Any, key: str) -> np.ndarray:
    return to_numpy(source[key]) if isinstance(source, Mapping) else npy_array(expanded(source), key).load()


def _save(path: PathLike, kind: OutputKind, identity: Identity | None, cache: bool, **arrays: Any) -> None:
    shared = identity and identity.for_sharing()
    if cache and identity and shared != identity:
        remember_place(str(shared).encode(errors="replace"), identity.network)
    with atomic_write(path, kind) as file:
        np.savez(file, format=FORMAT, extractor=json.dumps(shared and shared.to_dict()), **arrays)


def _load_identity(source: Any, title: str) -> Identity | None:
    version = _array(source, "format").tolist()
    if version != FORMAT:
        raise InputError(f"{title} has format {version}, but this relfit reads format {FORMAT}. Upgrade relfit.")
    if "extractor" not in _members(source):
        return None
    try:
        fields = json.loads(_array(source, "extractor").item())
        identity = fields and Identity(**fields)
    except (TypeError, ValueError) as error:
        raise InputError(f"{title}: its record of the extractor is damaged ({error}).") from error
    network = identity and recall_place(str(identity).encode(errors="replace"))
    return replace(identity, network=network) if network else identity


def _whereabouts(origin: Path | None, path: PathLike) -> dict[str, Any]:
    """A relative path still holds when a project is moved as a whole. It is kept if it names no further folder."""
    if origin is None:
        return {"paths": []}
    try:
        relative = Path(os.path.relpath(origin, expanded(path).resolve().parent))
    except ValueError:  # another drive
        relative = origin
    is_shareable = set(relative.parts) <= {"..", origin.name, *shared_path(origin).parts}
    return {"paths": [relative.as_posix()] if is_shareable else [], "last_part": origin.name}


def _origins(source: Mapping[str, Any], path: Path, facts: np.ndarray | None) -> list[Path]:
    """Where its images may be, the likeliest first."""
    remembered = None if facts is None else recall_place(facts.tobytes())
    stored = [place for place in source.get("paths", []) if os.sep == "\\" or "\\" not in place]
    places = [*stored, remembered, source.get("last_part")]
    return [path.resolve().parent / place for place in places if place]
