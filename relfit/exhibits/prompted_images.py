"""Images with their prompts: a model's least followed, and two models' side by side for a word."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.records import Record
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.pictures import SetImage, set_images
from relfit.exhibits.words import RatedRows, confirmed_words, words_in

LEAST_FOLLOWED = 12
_SIDE_BY_SIDE = 6
VECTOR = "\0"  # begins the stand-in for a prompt that was given as its embedding


@dataclass(frozen=True, eq=False)
class PromptedImage(SetImage):
    prompt: str | None


@dataclass(frozen=True, eq=False)
class Word(Record):
    """The model `better` follows the prompts with this word better than the other does."""

    word: str
    better: str
    count: int  # of such prompts
    pvalue: float  # adjusted for all the words
    images: Mapping[str, Sequence[PromptedImage]]  # by model, for some of those prompts, drawn at random


def wording_of(prompts: Sequence[str]) -> str | None:
    return None if prompts[0].startswith(VECTOR) else prompts[0]


def least_followed(sets: Sets[FeatureSet], name: str, rated: RatedRows, is_missed: np.ndarray) -> list[PromptedImage]:
    order = rated.ratings.argsort(kind="stable")
    return _images(sets, name, rated, order[is_missed[order]][:LEAST_FOLLOWED].tolist())


def word_findings(sets: Sets[FeatureSet], pair: Mapping[str, RatedRows], level: Level, shuffle: Shuffle) -> list[Word]:
    def examples(word: str, name: str) -> list[PromptedImage]:
        rows = np.flatnonzero([word in words_in(prompts) for prompts in pair[name].prompts])
        units, firsts = np.unique(pair[name].units[rows], return_index=True)  # so shared prompts come in one order
        return _images(sets, name, pair[name], rows[firsts[shuffle.of_groups(units)[:_SIDE_BY_SIDE]]].tolist())

    first, second = pair.values()
    return [
        Word(word, list(pair)[better], count, pvalue, {name: examples(word, name) for name in pair})
        for word, better, count, pvalue in confirmed_words(first, second, level)
    ]


def _images(sets: Sets[FeatureSet], name: str, rated: RatedRows, rows: Sequence[int]) -> list[PromptedImage]:
    return prompted_images(sets, name, rows, [rated.prompts[row] for row in rows])


def prompted_images(
    sets: Sets[FeatureSet], name: str, rows: Sequence[int], prompts: Iterable[Sequence[str]]
) -> list[PromptedImage]:
    images = zip(set_images(name, sets.named[name], rows), prompts, strict=True)
    return [PromptedImage(**vars(image), prompt=wording_of(captions)) for image, captions in images]
