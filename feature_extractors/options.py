"""The options of embedding, the same in every function and command that takes images."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from feature_extractors.errors import InputError
from feature_extractors.images.pixel_values import ValueRange, check_value_range
from feature_extractors.storage.atomic import PathLike

ValueRanges = ValueRange | Mapping[str, ValueRange | None]
OTHER_SETS = "*"  # as a name in `value_range`
_BOUNDS = {"batch_size": (1, 10**7), "workers": (0, 256), "tile": (2, 10**5)}


@dataclass(frozen=True, kw_only=True)
class EmbedOptions:
    extractor: Any = "auto"  # a name, the path of a torch.export file, a module or a callable
    weights: PathLike | None = None
    recipe: str | None = None  # Inception's preprocessing; pytorch-fid's unless given
    extractor_id: str | None = None  # names a user's own callable, which lets its features be cached
    value_range: ValueRanges | None = None  # black and white, of all the sets or by name; inferred unless given
    device: Any = None
    precision: str = "auto"
    batch_size: int | None = None
    workers: int | None = None  # that read and decode
    cache: bool = True
    skip_unreadable: bool = False
    progress: bool = True
    tile: int | tuple[int, int] | None = None  # the side, or the height and width, of the samples in grids

    def __post_init__(self) -> None:
        given = self.value_range
        if isinstance(given, Mapping):
            object.__setattr__(self, "value_range", {str(name): check_value_range(given[name]) for name in given})
        else:
            object.__setattr__(self, "value_range", check_value_range(given))
        sides = [("tile", side) for side in self.tile_size or ()]
        for name, value in [("batch_size", self.batch_size), ("workers", self.workers), *sides]:
            least, most = _BOUNDS[name]
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise InputError(f"{name} must be a whole number of at least {least}, up to {most:,}; got {value!r}.")

    @property
    def tile_size(self) -> tuple[int, int] | None:
        tile: Any = self.tile
        return None if tile is None else (tile[0], tile[-1]) if isinstance(tile, tuple | list) else (tile, tile)
