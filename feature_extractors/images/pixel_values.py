"""Arrays of numbers to pictures: which axis holds the channels, and which values mean black and white."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from feature_extractors.errors import BadValues, InputError
from feature_extractors.images.decode import MAX_PIXELS, from_bytes_array

ValueRange = tuple[float, float]

_USUAL_RANGES: tuple[ValueRange, ...] = ((0.0, 1.0), (-1.0, 1.0), (0.0, 255.0))
_OVERSHOOT = 0.25  # of the range's width: unclamped samplers stray a little, and are clipped
_DIMMEST_WHITE = 16  # floats that stay below this are standardised data, not dark images in [0, 255]
_LARGEST_BOUND = 1e30
_CHANNEL_COUNTS = (1, 3, 4)


class GivenRange(NamedTuple):
    """A range from the user, and how firmly it belongs to one set.

    "own" always holds. "shared" was given for all the sets, so whole numbers that plainly are not in it, such as
    ordinary 8-bit pictures, are passed over. "fallback" describes other sets, so floats that tell their own are too.
    """

    bounds: ValueRange
    scope: Literal["own", "shared", "fallback"]


def check_value_range(value_range: object) -> ValueRange | None:
    if value_range is None:
        return None
    try:
        low, high = (float(bound) for bound in value_range)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"value_range must be two numbers, black then white, as in (-1, 1); got {value_range!r}.")
    if max(-low, high) > _LARGEST_BOUND or high - low < 1 / _LARGEST_BOUND:
        raise InputError(f"value_range is past the limit of what float32 can scale; got {value_range!r}.")
    return low, high


def has_channels_first(shape: tuple[int, ...], name: str) -> bool:
    """Whether one image of this shape is (channels, height, width)."""
    if len(shape) in (2, 3) and 0 < math.prod(shape) <= 4 * MAX_PIXELS and shape[1:] != (1, 1):
        if len(shape) == 2:
            return False
        first, last = shape[0] in _CHANNEL_COUNTS, shape[2] in _CHANNEL_COUNTS
        if first and last:  # a tiny image: take the reading that makes it square
            first, last = shape[1] == shape[2], shape[0] == shape[1]
        if first != last:
            return first
    raise InputError(
        f"{name}: cannot read an array of shape {shape} as one image. Give images as (n, height, width), "
        f"(n, height, width, channels) or (n, channels, height, width), with 1, 3 or 4 channels and at most "
        f"{MAX_PIXELS:,} pixels; give features as (n, d)."
    )


def settle_value_range(
    images: Iterable[np.ndarray], given: GivenRange | None, name: str, *, first_row: int = 0
) -> ValueRange | None:
    """One range for the whole source, checked against all its values. None if all are 8-bit already."""
    low, high = math.inf, -math.inf
    kinds: set[str] = set()
    for row, image in enumerate(images, first_row):
        if image.dtype in (np.uint8, np.bool_):
            continue
        if image.dtype.kind not in "fiu":
            raise InputError(f"{name}: image {row} holds {image.dtype} values; pixels must be real numbers.")
        smallest, largest = float(image.min()), float(image.max())
        if not math.isfinite(largest - smallest):
            raise BadValues(f"{name}: image {row} has NaN or infinite pixels.")
        low, high = min(low, smallest), max(high, largest)
        kinds.add("16-bit" if image.dtype.str[1:] == "u2" else image.dtype.kind)
    if not kinds:
        return None
    inferred = _infer(low, high, kinds)
    if given is not None and not (inferred and _gives_way(given, "f" in kinds, fits(low, high, given.bounds))):
        if not fits(low, high, given.bounds):
            raise BadValues(
                f"{name}: pixel values span [{low:.4g}, {high:.4g}], far outside value_range "
                f"{format_range(given.bounds)}. Correct the range, or clamp the images."
            )
        return given.bounds
    if inferred is None:
        raise BadValues(
            f"{name}: pixel values span [{low:.4g}, {high:.4g}], which does not look like [0, 1], [-1, 1] or "
            "[0, 255]. Undo any normalisation, or give value_range (--value-range LOW HIGH)."
        )
    return inferred


def to_picture(image: np.ndarray, value_range: ValueRange | None, name: str) -> np.ndarray:
    if has_channels_first(image.shape, name):
        image = image.transpose(1, 2, 0)
    if image.dtype == np.bool_:
        image = image * np.uint8(255)
    elif image.dtype != np.uint8:
        if value_range is None:
            raise InputError(f"{name}: mixes 8-bit images with {image.dtype} ones. Give them all one type.")
        image = to_bytes(image, value_range)
    return from_bytes_array(image)


def to_bytes(image: np.ndarray, value_range: ValueRange) -> np.ndarray:
    """Round to 8 bits as `torchvision.utils.save_image` does, so that saving as PNG changes nothing."""
    if image.dtype.kind == "u" and value_range == (0, 65535):
        return (np.minimum(image, np.uint16(65535)) >> 8).astype(np.uint8)  # as for 16-bit files
    low, high = value_range
    unit = (image.astype(np.promote_types(image.dtype, np.float32)) - low) / (high - low)
    return (unit * 255 + 0.5).clip(0, 255).astype(np.uint8)


def has_transparency(image: np.ndarray, value_range: ValueRange | None, name: str) -> bool:
    """Whether it has a fourth channel that would hide some of the picture."""
    planes = image if has_channels_first(image.shape, name) else np.moveaxis(image, -1, 0)
    return image.ndim == 3 and len(planes) == 4 and bool(planes[3].min() < (value_range or (0, 255))[1])


def format_range(value_range: ValueRange) -> str:
    return "[{:g}, {:g}]".format(*value_range)


def fits(low: float, high: float, value_range: ValueRange) -> bool:
    margin = _OVERSHOOT * (value_range[1] - value_range[0])
    return value_range[0] - margin <= low and high <= value_range[1] + margin


def _gives_way(given: GivenRange, floats: bool, values_fit: bool) -> bool:
    return given.scope == "fallback" if floats else given.scope != "own" and not values_fit


def _infer(low: float, high: float, kinds: set[str]) -> ValueRange | None:
    if kinds == {"16-bit"}:
        return None if 0 < high < 256 else (0.0, 65535.0)
    if "f" not in kinds:
        return (0.0, 255.0) if low >= 0 and high <= 255 and high != 1 else None
    for value_range in _USUAL_RANGES:
        if fits(low, high, value_range) and (value_range[1] == 1 or high >= _DIMMEST_WHITE):
            return value_range
    return None
