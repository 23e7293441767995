"""Whether a model gives nearly the same image every time that it gets one prompt.

Its images for a prompt must be shown to differ less than half as much as real ones do, and to be close enough for
twins. A model whose images all lie close together, as blurred ones do, is held to that much less.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from feature_extractors import Caveat, FeatureSet
from relfit.core.columns import MIN_GROUPS
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.mean import Mean
from relfit.core.records import Record, listed
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_blocks
from relfit.discrepancies.ratings import Rated
from relfit.exhibits.repeats import Pair, Repeats, pairs_of

_NEARLY_THE_SAME = 0.5  # text-to-image models have about 0.75, and an image that is moved by a pixel 0.3
_PARTNERS = 7  # of each row, at most, which keeps the time linear
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class PromptRepeats(Record):
    spreads: Rated = field(repr=False)  # by group
    real_spread: float | None  # within the reference's groups, if it has them. Unrelated real images have 1.
    rejected: bool  # its images are shown to be nearly the same
    pairs: Sequence[Pair]  # some of one group each, at random; empty unless the test rejects

    @listed
    def spread(self) -> float:
        return float(self.spreads.values.mean())


def find_prompt_repeats(
    sets: Sets[FeatureSet], samples: Samples, repeats: Mapping[str, Repeats], level: Level, shuffle: Shuffle
) -> dict[str, PromptRepeats]:
    """Of the models that have several images in enough groups."""
    if not samples.groups:
        return {}
    rated, by_model = spread_in_groups(samples, shuffle), {}
    unrelated, real = typical_distance(samples.reference, shuffle), rated.pop(samples.reference_name, None)
    real_spread = float(real.values.mean()) if real else None
    for name, spreads in rated.items():
        narrowness = min(1, typical_distance(samples.models[name], shuffle) / unrelated)
        half = _NEARLY_THE_SAME * narrowness * (1 if real_spread is None else real_spread)
        bar = Mean(torch.tensor(min(half, repeats[name].twin_distance / unrelated), device="cpu"), {})
        test = relative_test(bar, Mean.of(name, torch.from_numpy(spreads.values)), level.divided(len(rated)), "greater")
        pairs = []
        if test.better:
            candidates = shuffle.generator().permutation(pairs_in_groups(samples.groups[name], shuffle).T)
            pairs = pairs_of(name, sets.models[name], candidates.tolist())
        by_model[name] = PromptRepeats(spreads, real_spread, test.better == "q", pairs)
    return by_model


def prompt_repeat_warning(name: str, repeats: PromptRepeats, unit: str) -> Caveat:
    """It is of the same kind as the warning about exact duplicates, so that only one of them is given."""
    text = (
        f"{name} repeats itself within each {unit}: its images for one {unit} are near twins or exact duplicates, such "
        f"as {' and '.join(image.file for image in repeats.pairs[0])}. Distances leave such pairs out, and cannot see "
        "it."
    )
    return Caveat(text, "duplicates", name)


def spread_in_groups(samples: Samples, shuffle: Shuffle) -> dict[str, Rated]:
    """By set, each group's mean distance between two of its rows, over that between two unrelated real rows.

    The rating does not depend on a group's size. A set with too few groups of several rows is left out.
    """
    rated, unrelated = {}, typical_distance(samples.reference, shuffle)
    for name, groups in samples.groups.items():
        first, second = pairs_in_groups(groups, shuffle)
        ids, places = np.unique(groups[first], return_inverse=True)
        if len(ids) >= MIN_GROUPS:
            totals = np.bincount(places, _distances(samples.named[name], first, second))
            rated[name] = Rated(totals / np.bincount(places) / unrelated, ids)
    return rated


def typical_distance(sample: Tensor, shuffle: Shuffle) -> float:
    """The mean distance between two random rows."""
    order = shuffle.order(len(sample))[:_ROWS_AT_ONCE]
    return float(_distances(sample, order, np.roll(order, 1)).mean()) or 1.0


def pairs_in_groups(groups: np.ndarray, shuffle: Shuffle) -> np.ndarray:
    """(2, pairs) row numbers: all the pairs of a small group, and a random part of a large one's."""
    order = shuffle.order(len(groups))
    order = order[np.argsort(groups[order], kind="stable")]
    pairs = np.concatenate([[order[:-lag], order[lag:]] for lag in range(1, _PARTNERS + 1)], axis=1)
    return pairs[:, groups[pairs[0]] == groups[pairs[1]]]


def _distances(sample: Tensor, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    blocks = row_blocks(len(first), _ROWS_AT_ONCE)
    distances = torch.cat([(sample[first[block]] - sample[second[block]]).norm(dim=1) for block in blocks])
    return distances.double().numpy(force=True)
