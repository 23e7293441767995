"""How to read the checkpoints of a run, which is decided for all of them together."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np

from feature_extractors.arrays import is_array, to_numpy
from feature_extractors.errors import InputError, UnreadableImage
from feature_extractors.sources.base import ImageSource, has_image_suffix
from feature_extractors.sources.checkpoints import files_in
from feature_extractors.sources.frames import Frame
from feature_extractors.sources.grid_layouts import Layout, Profile, TileSize, found_layout, given_layout
from feature_extractors.sources.tiles import FEWEST_IMAGES, Grids, made_by_the_model, open_pictures
from feature_extractors.sources.views import Parts

_LOOKED_AT, _COUNTED = 12, 3  # checkpoints


@dataclass(frozen=True)
class RunReading:
    layout: Layout | None = None  # of its grids of that `shape`, if it has grids
    shape: TileSize = (0, 0)

    @classmethod
    def of(cls, sources: Sequence[Any], tile: TileSize | None, usual_tile: TileSize | None) -> "RunReading":
        """Without a `tile`, only a checkpoint with too few pictures to be its samples can have grids."""
        profiles: dict[str, Profile] = {}
        for source in _spread_out(sources, _LOOKED_AT):
            if isinstance(source, Frame) or 0 < _few_images(source) < (np.inf if tile else FEWEST_IMAGES):
                profiles |= _first_profile(source)
        if not profiles:
            return cls()
        shape = Counter(profile.shape for profile in reversed(profiles.values())).most_common(1)[0][0]
        alike = {title: profile for title, profile in profiles.items() if profile.shape == shape}
        if shape == tile:
            return cls()
        try:
            voters = list(alike.values())
            return cls(given_layout(voters, tile) if tile else found_layout(voters, usual_tile), shape)
        except UnreadableImage as error:
            raise InputError(f"Cannot cut {next(iter(alike))} into tiles: {error}.") from error

    def source_of(self, neighbours: Sequence[Any]) -> Any:
        """One source for the samples of these checkpoints."""
        first = neighbours[0]
        if paths_in(first):
            paths = list(chain(*map(paths_in, neighbours)))
            source: Any = paths[0] if len(paths) == 1 else paths
        elif len(neighbours) == 1:
            source = first
        elif isinstance(first, Frame):
            source = Parts(first.title, {str(place): frame for place, frame in enumerate(neighbours)}, ())
        else:
            source = np.concatenate([to_numpy(rows) for rows in neighbours])
        is_on_disk = isinstance(first, Frame) or paths_in(first)
        return Grids(source, self.layout, self.shape) if self.layout and is_on_disk else source

    def usual_count(self, sources: Sequence[Any]) -> int | None:
        """Of a checkpoint's samples. None if only reading them all would tell."""
        counts = []
        for given in _spread_out(sources, _COUNTED):
            with suppress(InputError):  # judging it will name the cause
                source = self.source_of([given])
                if isinstance(source, Grids):
                    counts.append(len(source.open("", None)))
                elif paths_in(given) or isinstance(given, Frame):
                    counts.append(len(open_pictures(source, "", None)))
                elif is_array(given) and given.ndim:
                    counts.append(len(given))
        return median_high(counts) if counts else None


def paths_in(source: Any) -> list[Path]:
    listed = source if isinstance(source, list | tuple) else [source]
    return list(map(Path, listed)) if all(isinstance(item, str | os.PathLike) for item in listed) else []


def _spread_out(sources: Sequence[Any], count: int) -> list[Any]:
    return [sources[place] for place in np.unique(np.linspace(0, len(sources) - 1, count).round().astype(int))]


def _few_images(source: Any) -> int:
    """Their number, as far as it is too few for a set."""
    images = (file for path in paths_in(source) for file in files_in(path) if has_image_suffix(file.name))
    return len(list(islice(images, FEWEST_IMAGES)))


def _first_profile(source: Any) -> dict[str, Profile]:
    """By its title. Empty if it cannot be read."""
    with suppress(InputError):
        opened = open_pictures(RunReading().source_of([source]), "", None)
        if isinstance(opened, ImageSource):
            pictures = opened.pictures(made_by_the_model(opened)[:1])
            return {opened.locate(row): Profile(picture) for row, picture in pictures.items()}
    return {}
