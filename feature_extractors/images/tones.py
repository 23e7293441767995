"""How bright a set's pixels are, and whether that shows them to have been saved or read in the wrong range."""

from collections.abc import Callable, Mapping
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from feature_extractors.images.decode import to_pillow

NEARLY_BLACK = 32
_QUANTILES = (np.arange(32) + 0.5) / 32
_GROSS = 20  # levels, as the mean gap between two sets' quantiles
_EXPLAINED = 0.3  # of that gap may remain
_SAME_SHAPE = 0.45  # of the levels' own spread may remain. A flat grey set leaves all of it.
_OWN_RANGE = "Give the set its own value_range (--range-of)"
_MISREADINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "are inverted, as negatives are. Save them the other way round": lambda levels: 255 - levels[::-1],
    f"span only grey to white, as when the range [0, 1] is read as [-1, 1]. {_OWN_RANGE}": (
        lambda levels: (levels + 255) / 2
    ),
    # This undoes the one before, which is the likelier if both fit.
    "have their darker half clipped to black, as when values in [-1, 1] are saved as [0, 1]. Save them again": (
        lambda levels: (2 * levels - 255).clip(0)
    ),
    f"are 16 times too dark, as when their range has four bits fewer. {_OWN_RANGE}": lambda levels: levels / 16,
    f"have only the levels 0 and 1, as masks do, which is not their range. {_OWN_RANGE}": (
        lambda levels: (levels / 255).round()
    ),
}


class Tone(NamedTuple):
    """On the scale from 0 to 255. Black and white are what the most contrasted tenth of the images reach."""

    black: float
    mean: float
    white: float
    quantiles: tuple[int, ...] = ()  # of all the pixels. An old feature file has none.

    @staticmethod
    def levels_in(picture: np.ndarray) -> np.ndarray:
        """The share of its values at each of the 256."""
        return np.reshape(to_pillow(picture).histogram(), (-1, 256)).sum(0) / picture.size

    @classmethod
    def of(cls, levels: np.ndarray) -> "Tone":
        """From a row of `levels_in` for each image."""
        darkest = (levels > 0).argmax(1)
        brightest = 255 - (levels > 0)[:, ::-1].argmax(1)
        shares = levels.mean(0)
        quantiles = tuple(np.searchsorted(shares.cumsum(), _QUANTILES).tolist())
        mean = float(shares @ np.arange(256))
        return cls(float(np.quantile(darkest, 0.1)), mean, float(np.quantile(brightest, 0.9)), quantiles)


def misreading(tones: Mapping[str, Tone]) -> str | None:
    """A sentence about either of these two sets, if one of the usual slips explains how they differ."""
    quantiles = {name: np.array(tone.quantiles, float) for name, tone in tones.items() if tone.quantiles}
    for (cause, bend), (suspect, sound) in product(_MISREADINGS.items(), permutations(quantiles, 2)):
        seen, bent = quantiles[suspect], bend(quantiles[sound])
        gap = np.abs(seen - quantiles[sound]).mean()
        spread = np.abs(bent - np.median(bent)).mean()
        # The negative of symmetric levels is just a shift, and a model may well be too bright.
        shifts = seen - quantiles[sound]
        if_shifted = np.abs(shifts - np.median(shifts)).mean()
        if gap > _GROSS and np.abs(seen - bent).mean() < min(_EXPLAINED * gap, _SAME_SHAPE * spread, if_shifted / 2):
            return f"Next to {sound}, the images of {suspect} {cause}."
    return None
