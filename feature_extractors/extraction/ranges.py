"""Which of the user's ranges of values belongs to which set."""

from collections.abc import Mapping
from typing import Any

from feature_extractors.errors import InputError
from feature_extractors.images.pixel_values import GivenRange
from feature_extractors.options import OTHER_SETS, ValueRanges
from feature_extractors.set_names import set_called


def ranges_by_set(
    sources: Mapping[str, Any], given: ValueRanges | None, roles: Mapping[str, str | None], fallback_for: str | None
) -> dict[str, GivenRange | None]:
    """A set is named by its name, by its path, or by its role. A single range is only a `fallback_for` that set."""
    named = dict(given) if isinstance(given, Mapping) else {OTHER_SETS: given}
    shared = named.pop(OTHER_SETS, None)
    ranges = {name: shared and GivenRange(shared, "fallback" if name == fallback_for else "shared") for name in sources}
    for key, bounds in named.items():
        name = key if key in sources else roles.get(key) or set_called(key, sources)
        if name is None:
            raise InputError(f"value_range names {key!r}, but the sets are called {', '.join(map(repr, sources))}.")
        ranges[name] = bounds and GivenRange(bounds, "own")
    return ranges
