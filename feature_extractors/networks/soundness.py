"""What any network must do, whatever it is: give one input the same features twice, and two inputs different ones."""

from collections.abc import Callable

import numpy as np

from feature_extractors.errors import InputError

_RAMP = np.arange(64 * 64 * 3).reshape(64, 64, 3)
PICTURES = [(_RAMP // 48).astype(np.uint8), (_RAMP * 37 % 256).astype(np.uint8)]
TEXTS = ["a dog runs on the beach", "two old cars"]
_ROUNDING = 1e-3  # of the gap between the two inputs' features


def check_sound(features_of_two: Callable[[], np.ndarray], title: str, way_out: str) -> None:
    first, again = features_of_two(), features_of_two()
    gap = np.linalg.norm(first[0] - first[1])
    if np.linalg.norm(first - again) > _ROUNDING * gap + 1e-6 * np.linalg.norm(first):
        raise InputError(f"{title} gives one input other features each time, so they are partly noise. {way_out}")
    if gap == 0:
        raise InputError(f"{title} gives different inputs the same features. {way_out}")


def failure(title: str, error: Exception, way_out: str) -> InputError:
    detail = " ".join(str(error).split())[:300].rstrip(".")
    return InputError(f"{title} failed with a {type(error).__name__}: {detail}. {way_out}")
