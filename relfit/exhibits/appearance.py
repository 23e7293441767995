"""How images look, as far as their pixels tell: brightness, contrast, colour, sharpness and noise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from PIL import Image, ImageOps

from feature_extractors import FeatureSet, pillow_values, to_pillow
from relfit.core.level import Level, holm
from relfit.core.records import Record
from relfit.exhibits.pictures import pictures_of

FEWEST_IMAGES = 10
_LARGEST_SIDE = 256
_SMALLEST_SIDE = 8
_PLAINLY_APART = 0.7  # the chance that one side's image has more than the other's
_PLANE = (1, 2)  # the axes of one picture in a stack
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Attribute(NamedTuple):
    less: str
    more: str
    visible: float  # the least difference between two medians, in levels out of 255
    visible_share: float = 0.0  # and as a share of the larger


ATTRIBUTES = {
    "brightness": Attribute("darker", "brighter", 12),
    "contrast": Attribute("lower in contrast", "higher in contrast", 5, 0.15),
    "colourfulness": Attribute("less colourful", "more colourful", 6, 0.2),
    "blueness": Attribute("yellower", "bluer", 10),
    "redness": Attribute("greener", "redder", 10),
    "sharpness": Attribute("blurrier", "sharper", 0, 0.15),
    "noise": Attribute("smoother", "noisier", 2, 0.4),
}
# A word that is only the side effect of another: noise makes edges look steep, and grey is bluer than a warm picture.
_EXPLAINED_BY = {"sharper": "noisier", "smoother": "blurrier"}
_CASTS = ("blueness", "redness")


@dataclass(frozen=True)
class Difference(Record):
    """One way in which a model's images look unlike the real ones."""

    attribute: str
    word: str  # of the model's images
    model_median: float
    reference_median: float
    pvalue: float  # adjusted for all the attributes


class Appearances:
    """The attributes of a model's images and of the real ones. Each image is read once."""

    def __init__(self, sets: Mapping[str, FeatureSet]) -> None:
        self._sets = sets
        self._measured: dict[tuple[str, int], np.ndarray | None] = {}
        # Sharpness and noise depend on the scale, so all are measured at that of the smallest set.
        sides = [
            np.minimum(images.facts["width"], images.facts["height"])
            for images in sets.values()
            if images.facts is not None
        ]
        self._side = int(min([_LARGEST_SIDE, *map(np.median, sides)]))

    def of(self, name: str, rows: Sequence[int]) -> dict[int, np.ndarray]:
        """For those rows whose pictures can be found."""
        unread = [row for row in rows if (name, row) not in self._measured] if self._side >= _SMALLEST_SIDE else []
        self._measured |= dict.fromkeys((name, row) for row in unread)
        # Scaled one by one, so that a batch never holds large pictures.
        images = self._sets[name]
        judged = ((row, images.as_judged(row, picture)) for row, picture in pictures_of(images, unread))
        squares = ((row, _central_square(picture, self._side)) for row, picture in judged)
        while batch := dict(islice(squares, _LARGEST_SIDE**2 // self._side**2)):
            self._measured |= zip(((name, row) for row in batch), _of_squares(batch.values()), strict=True)
        measured = {row: self._measured.get((name, row)) for row in rows}
        return {row: looks for row, looks in measured.items() if looks is not None}

    def differences(self, rows: Mapping[str, Sequence[int]], level: Level) -> list[Difference]:
        """How the first set's `rows` differ in appearance from the second's."""
        model, real = (list(self.of(name, of_set).values()) for name, of_set in rows.items())
        return visible_differences(model, real, level)


def attributes(pictures: Iterable[np.ndarray], side: int) -> np.ndarray:
    """A row for each picture, in the order of `ATTRIBUTES`, of its central square scaled to `side`."""
    return _of_squares(_central_square(picture, side) for picture in pictures)


def _central_square(picture: np.ndarray, side: int) -> np.ndarray:
    return pillow_values(ImageOps.fit(to_pillow(picture), (side, side), Image.Resampling.LANCZOS))


def _of_squares(squares: Iterable[np.ndarray]) -> np.ndarray:
    planes = np.stack([square.transpose(2, 0, 1).repeat(3 // square.shape[2], 0) for square in squares], 1)
    red, green, blue = channels = planes.astype(np.float32)
    grey, redness, blueness = np.tensordot(_LUMA, channels, 1), red - green, blue - (red + green) / 2
    brightness, red_cast, blue_cast = (plane.mean(_PLANE) for plane in (grey, redness, blueness))
    # Hasler and Süsstrunk's measure.
    colourfulness = np.hypot(redness.std(_PLANE), blueness.std(_PLANE)) + 0.3 * np.hypot(red_cast, blue_cast)
    columns = [brightness, grey.std(_PLANE), colourfulness, blue_cast, red_cast, _sharpness(grey), _noise(grey)]
    return np.stack(columns, 1, dtype=float)


def _sharpness(grey: np.ndarray) -> np.ndarray:
    """The steps between neighbours as a share of those over four pixels, whatever the contrast. A ramp has 1/4."""
    near, far = (
        sum(np.square(plane[:, step:] - plane[:, :-step]).mean(_PLANE) for plane in (grey, grey.swapaxes(*_PLANE)))
        for step in (1, 4)
    )
    return np.sqrt((near + 1 / 16) / (far + 1))


def _noise(grey: np.ndarray) -> np.ndarray:
    """The spread of what is left when slopes and straight edges are taken out, where a twentieth is smoother still."""
    rest = np.diff(np.diff(grey, 2, axis=1), 2, axis=2) / 6
    across = rest.shape[1] // 6
    patches = rest[:, : 6 * across, : 6 * across].reshape(-1, across, 6, across, 6)
    return np.sort(np.square(patches).mean((2, 4)).reshape(len(grey), -1))[:, across**2 // 20] ** 0.5


def attribute_tests(model: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """For each attribute, the chance that a model's image has more than a real one, and Holm's p-value."""
    test = scipy.stats.mannwhitneyu(model.round(3), real.round(3), method="asymptotic")
    return test.statistic / (len(model) * len(real)), holm(np.nan_to_num(test.pvalue, nan=1).tolist())


def visible_differences(model: Sequence[np.ndarray], real: Sequence[np.ndarray], level: Level) -> list[Difference]:
    """The differences that are confirmed and that a person would see, plainest first."""
    if min(len(model), len(real)) < FEWEST_IMAGES:
        return []
    chances, pvalues = attribute_tests(np.array(model), np.array(real))
    differences, medians = dict[str, Difference](), (np.median(model, 0), np.median(real, 0))
    for index in np.argsort(-abs(chances - 0.5), kind="stable"):
        name, attribute = list(ATTRIBUTES.items())[index]
        made, other, sign = float(medians[0][index]), float(medians[1][index]), np.sign(chances[index] - 0.5)
        is_visible = sign * (made - other) >= max(attribute.visible, attribute.visible_share * max(made, other))
        if is_visible and abs(chances[index] - 0.5) >= _PLAINLY_APART - 0.5 and pvalues[index] <= level.per_claim:
            word = attribute.more if sign > 0 else attribute.less
            differences[word] = Difference(name, word, made, other, level.adjusted(pvalues[index]))
    return [difference for difference in differences.values() if not _is_side_effect(difference, differences)]


def _is_side_effect(difference: Difference, words: Mapping[str, Difference]) -> bool:
    if difference.attribute in _CASTS:
        is_greyer = abs(difference.model_median) < abs(difference.reference_median)
        return is_greyer and "less colourful" in words
    return _EXPLAINED_BY.get(difference.word) in words
