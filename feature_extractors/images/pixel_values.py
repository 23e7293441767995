"""What an array's numbers mean: whether they are pixels, which axis holds the channels, and what is black and white."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from feature_extractors.errors import BadValues, Caveat, InputError
from feature_extractors.images.decode import MAX_PIXELS, from_bytes_array

ValueRange = tuple[float, float]

_USUAL_RANGES: tuple[ValueRange, ...] = ((0.0, 1.0), (-1.0, 1.0), (0.0, 255.0))
_OVERSHOOT = 0.25  # of the range's width: unclamped samplers stray a little, and are clipped
_STRAY_VALUES = 0.01  # the share that may lie further out, and is clipped too
_DIMMEST_WHITE = 16  # floats that stay below this are standardised data, not dark images in [0, 255]
_LARGEST_BOUND = 1e30
_CHANNEL_COUNTS = (1, 3, 4)

GLANCE = 32  # images

_ALIKE = 0.3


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
    """One range for the whole source, which must hold the bulk of its values. None if all are 8-bit already."""
    low, high = math.inf, -math.inf
    kinds: set[str] = set()
    outside = dict.fromkeys([*_USUAL_RANGES, *([given.bounds] if given else [])], 0)
    lit = 0  # values other than 0, since a few bright stars on black are no strays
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
        lit += int(np.count_nonzero(image != 0))
        for bounds in outside:
            if not fits(smallest, largest, bounds):
                least, most = _with_overshoot(bounds)
                outside[bounds] += int(np.count_nonzero((image < least) | (image > most)))
    if not kinds:
        return None
    fitting = [bounds for bounds, count in outside.items() if count <= _STRAY_VALUES * lit]
    inferred = _infer(low, high, kinds, fitting)
    if given is not None and not (inferred and _gives_way(given, "f" in kinds, given.bounds in fitting)):
        if given.bounds not in fitting:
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
    least, most = _with_overshoot(value_range)
    return least <= low and high <= most


def _with_overshoot(value_range: ValueRange) -> ValueRange:
    margin = _OVERSHOOT * (value_range[1] - value_range[0])
    return value_range[0] - margin, value_range[1] + margin


def range_of_sixteen_bits(brightest: float) -> ValueRange:
    """Cameras and scanners fill only 10 or 12 of them, which would otherwise be read as nearly black."""
    return 0.0, next((white for white in (1023.0, 4095.0) if 256 <= brightest <= white), 65535.0)


def _gives_way(given: GivenRange, floats: bool, values_fit: bool) -> bool:
    return given.scope == "fallback" if floats else given.scope != "own" and not values_fit


def _infer(low: float, high: float, kinds: set[str], fitting: Sequence[ValueRange]) -> ValueRange | None:
    if kinds == {"16-bit"}:
        return None if 0 < high < 256 else range_of_sixteen_bits(high)
    if "f" not in kinds:
        return (0.0, 255.0) if low >= 0 and high <= 255 and high != 1 else None
    for value_range in _USUAL_RANGES:
        if value_range in fitting and (value_range[1] == 1 or high >= _DIMMEST_WHITE):
            return value_range
    return None


def random_rows(count: int, most: int = 64) -> list[int]:
    """Ascending. The first rows would not do: sets are often sorted by class."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False)).tolist()


def _neighbours_are_alike(values: np.ndarray, axis: int, step: int = 1) -> bool:
    """Along one axis of a matrix, after its row and column means are taken out."""
    centred = np.moveaxis(np.nan_to_num(values.astype(float)), axis, 0)
    centred = centred - centred.mean(0) - centred.mean(1, keepdims=True) + centred.mean()
    return len(centred) <= step or bool(
        np.mean(centred[step:] * centred[:-step]) >= _ALIKE * np.mean(centred**2) - 1e-12
    )


def is_grey_image(matrices: Sequence[np.ndarray], title: str) -> tuple[bool, list[str]]:
    """Whether these matrices are grey images rather than batches of features, with a warning if that is in doubt."""
    height, width = matrices[0].shape
    smooth = [
        _neighbours_are_alike(matrix, 0) and _neighbours_are_alike(matrix, 1) for matrix in matrices if matrix.size
    ]
    if (
        matrices[0].dtype.kind != "f"
        or 2 * sum(smooth) >= len(matrices)
        or len({matrix.shape[1] for matrix in matrices}) > 1
    ):
        return True, []
    read_as = f"{title}: its {height} × {width} arrays were read as"
    if all(matrix.shape == (width, width) for matrix in matrices):
        text = f"{read_as} grey images, though they look like noise. If they are batches of features, concatenate them."
        return True, [Caveat(text, "read as images", title)]
    text = f"{read_as} batches of features. If they are grey images, give them a channel axis."
    return False, [Caveat(text, "read as features", title, serious=False)]


def flattened_shape(features: np.ndarray) -> tuple[int, int] | None:
    """The side and the channels of the square images whose pixels these rows seem to be."""
    width = features.shape[1]
    for channels in (1, 3):
        side = math.isqrt(width // channels)
        if side >= 8 and channels * side**2 == width and len(features) > 2 and features.std(0).any():
            for stride in {1, channels}:  # channels first, or last
                if all(_neighbours_are_alike(features, 1, stride * step) for step in (1, side)):
                    return side, channels
    return None
