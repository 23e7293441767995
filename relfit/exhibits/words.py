"""Words of the prompts on which one model does better, or that set some images apart; and the images for them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
from scipy import sparse
from scipy.special import ndtr

from feature_extractors import FeatureSet, Values
from relfit.core.level import Level, holm
from relfit.core.records import Record
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.pictures import SetImage, set_images

MOST_WORDS = 5
_SHARES = (0.01, 0.25)  # of the prompts, between which a word is tested
_FEWEST_PROMPTS = 10
_NAMING_SHARE = 0.3
_NAMING_WORDS = 3
_FILLERS = frozenset(
    re.findall(
        r"\w+",
        "a an and are as at be by for from has her his in into is it its "
        "of on or s that the their there this to while with",
    )
)
LEAST_FOLLOWED = 12
_SIDE_BY_SIDE = 6
VECTOR = "\0"  # begins the stand-in for a prompt that was given as its embedding


class RatedRows(NamedTuple):
    """One model's images: the prompts, the group and the critic's rating of each."""

    prompts: Sequence[Values]
    units: np.ndarray
    ratings: np.ndarray


class WordTest(NamedTuple):
    word: str
    side: int  # 0 or 1: the model that does better
    prompts: int  # that have it, in the model with fewer
    pvalue: float


def words_in(prompts: Iterable[str]) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", " ".join(prompts).casefold())) - _FILLERS


def confirmed_words(first: RatedRows, second: RatedRows, level: Level) -> list[WordTest]:
    """Strongest first. The words are chosen without seeing an image, so all the rows can test them.

    A word's difference must be more than that on all the prompts, or a model that is better throughout would be
    better on every word. It must also hold without the prompts of stronger words, so each subject is named once.
    """
    words, has = _incidence([first, second])
    if not words:
        return []
    sides, kept = (first, second), [np.ones(len(side.units)) for side in (first, second)]
    statistics, counts = _statistics(sides, has, kept)
    adjusted = [level.adjusted(pvalue) for pvalue in holm(2 * ndtr(-np.abs(statistics)))]
    confirmed: list[WordTest] = []
    remaining = statistics
    for place in np.argsort(-np.abs(statistics), kind="stable"):
        if adjusted[place] > level.alpha or len(confirmed) == MOST_WORDS:
            break
        if (
            level.adjusted(2 * len(words) * ndtr(-np.sign(statistics[place]) * remaining[place])) <= level.alpha
            or not confirmed
        ):
            confirmed.append(WordTest(words[place], int(statistics[place] > 0), int(counts[place]), adjusted[place]))
            kept = [
                is_kept * (matrix[:, [place]].toarray()[:, 0] == 0) for is_kept, matrix in zip(kept, has, strict=True)
            ]
            remaining = _statistics(sides, has, kept)[0]
    return confirmed


def distinctive_words(prompts: Sequence[Values], members: Sequence[int], units: np.ndarray | None) -> list[str]:
    """The words that many of the `members` have, and far more than chance would give. Each group counts once."""
    rows = range(len(prompts)) if units is None else np.unique(units, return_index=True)[1]
    chosen = members if units is None else [members[i] for i in np.unique(units[members], return_index=True)[1]]
    inside, overall = (Counter(word for row in some for word in words_in(prompts[row])) for some in (chosen, rows))
    chances = {
        word: scipy.stats.hypergeom.logsf(count - 1, len(rows), max(count, overall[word]), len(chosen))
        for word, count in sorted(inside.items())
        if count >= _NAMING_SHARE * len(chosen) and count / len(chosen) >= 2 * overall[word] / len(rows)
    }
    return [word for word in sorted(chances, key=chances.__getitem__) if chances[word] < np.log(0.05 / len(overall))][
        :_NAMING_WORDS
    ]


def _incidence(sides: Sequence[RatedRows]) -> tuple[list[str], list[sparse.csr_array]]:
    """The words to test, and for each model a matrix (rows, words) in which each prompt's rows share a weight of 1."""
    by_side = [[words_in(prompts) for prompts in side.prompts] for side in sides]
    places = {word: place for place, word in enumerate(sorted(set().union(*by_side[0], *by_side[1])))}
    matrices, is_tested = [], np.ones(len(places), bool)
    for side, words in zip(sides, by_side, strict=True):
        _, units, sizes = np.unique(side.units, return_inverse=True, return_counts=True)
        rows = np.repeat(np.arange(len(words)), list(map(len, words)))
        columns = np.array([places[word] for of_row in words for word in of_row], int)
        matrices.append(sparse.csr_array((1 / sizes[units][rows], (rows, columns)), (len(words), len(places))))
        counts = matrices[-1].sum(0).round(6)
        is_tested &= (counts >= max(_FEWEST_PROMPTS, _SHARES[0] * len(sizes))) & (counts <= _SHARES[1] * len(sizes))
    return [word for word in places if is_tested[places[word]]], [
        matrix[:, np.flatnonzero(is_tested)] for matrix in matrices
    ]


def _statistics(
    sides: Sequence[RatedRows], has: Sequence[sparse.csr_array], kept: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each word, the second model's lead in standard errors, and the number of prompts.

    The variance is taken about the mean that both would have under the null. Unlike Student's, such a statistic's far
    tail is no heavier than the normal one for a few dozen ratings.
    """
    weights = [sparse.csr_array(matrix.multiply(is_kept[:, None])) for matrix, is_kept in zip(has, kept, strict=True)]
    counts = [weight.sum(0).clip(1e-9) for weight in weights]
    size = max(int(side.units.max()) for side in sides) + 1

    def statistic(ratings: Sequence[np.ndarray]) -> np.ndarray:
        means = [rating @ weight / count for rating, weight, count in zip(ratings, weights, counts, strict=True)]
        common = (means[0] * counts[0] + means[1] * counts[1]) / (counts[0] + counts[1])
        totals = sparse.csr_array((size, len(common)))  # (units, words)
        for sign, side, rating, weight, count in zip((-1, 1), sides, ratings, weights, counts, strict=True):
            cells = weight.tocoo()
            terms = sign * cells.data * (rating[cells.row] - common[cells.col]) / count[cells.col]
            totals += sparse.csr_array((terms, (side.units[cells.row], cells.col)), totals.shape)
        return (means[1] - means[0]) / np.sqrt(totals.power(2).sum(0)).clip(1e-12)

    plain = statistic([side.ratings for side in sides])
    beyond = statistic([side.ratings - side.ratings.mean() for side in sides])
    is_testable = (np.minimum(*counts) >= _FEWEST_PROMPTS - 1e-6) & (plain * beyond > 0)
    return np.where(is_testable, np.sign(plain) * np.minimum(np.abs(plain), np.abs(beyond)), 0), np.minimum(
        *counts
    ).round()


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
