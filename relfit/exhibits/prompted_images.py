"""Images with their prompts: a model's least followed, and two models' side by side for a word."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.following import CriticsRatings
from relfit.exhibits.pictures import SetImage, set_images
from relfit.exhibits.words import RatedRows, confirmed_words, words_in

LEAST_FOLLOWED = 12
_SIDE_BY_SIDE = 6
VECTOR = "\0"  # begins the stand-in for a prompt that was given as its embedding


@dataclass(frozen=True, eq=False)
class PromptedImage(SetImage):
    prompt: str | None

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"prompt": self.prompt}


@dataclass(frozen=True, eq=False)
class Word:
    """The model `better` follows the prompts with this word better than the other does."""

    word: str
    better: str
    count: int  # of such prompts
    pvalue: float  # adjusted for all the words
    images: Mapping[str, Sequence[PromptedImage]]  # by model, for some of those prompts, drawn at random

    def to_dict(self) -> dict[str, Any]:
        images = {name: [image.to_dict() for image in each] for name, each in self.images.items()}
        return {key: getattr(self, key) for key in ("word", "better", "count", "pvalue")} | {"images": images}


def wording_of(prompts: Sequence[str]) -> str | None:
    return None if prompts[0].startswith(VECTOR) else prompts[0]


def least_followed(sets: Sets[FeatureSet], rated: CriticsRatings, name: str) -> list[PromptedImage]:
    return _images(sets, rated, name, rated.ratings[name].argsort(stable=True)[:LEAST_FOLLOWED].tolist())


def word_findings(
    sets: Sets[FeatureSet], rated: CriticsRatings, pair: tuple[str, str], level: Level, shuffle: Shuffle
) -> list[Word]:
    sides = [
        RatedRows(rated.samples.prompts[name].tolist(), rated.units[name], rated.ratings[name].numpy()) for name in pair
    ]

    def examples(word: str, name: str, side: RatedRows) -> list[PromptedImage]:
        rows = np.flatnonzero([word in words_in(prompts) for prompts in side.prompts])
        units, firsts = np.unique(side.units[rows], return_index=True)  # so shared prompts come in one order
        return _images(sets, rated, name, rows[firsts[shuffle.places(units).argsort()[:_SIDE_BY_SIDE]]].tolist())

    return [
        Word(
            word,
            pair[better],
            count,
            pvalue,
            {name: examples(word, name, side) for name, side in zip(pair, sides, strict=True)},
        )
        for word, better, count, pvalue in confirmed_words(sides[0], sides[1], level)
    ]


def _images(sets: Sets[FeatureSet], rated: CriticsRatings, name: str, rows: Sequence[int]) -> list[PromptedImage]:
    images, prompts = set_images(name, sets.named[name], rows), rated.samples.prompts[name]
    return [
        PromptedImage(**vars(image), prompt=wording_of(prompts[row])) for image, row in zip(images, rows, strict=True)
    ]
