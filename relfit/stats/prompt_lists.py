"""Whether models were given prompts of one kind. Following depends on them, so only then does it compare."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.level import Level
from relfit.core.splits import Shuffle
from relfit.discrepancies.critics_ratings import Pairs
from relfit.stats.two_sample import permutation_test

_FALSE_ALARMS = 0.002  # small, since an alarm costs the verdict
_MOST_PROMPTS = 500


class ListGap(NamedTuple):
    """The evidence that two models' prompts have different distributions."""

    first: str
    second: str
    pvalue: float  # adjusted for the number of lists

    @property
    def is_clear(self) -> bool:
        return self.pvalue <= _FALSE_ALARMS


def widest_list_gap(models: Mapping[str, Pairs], units: Mapping[str, np.ndarray], shuffle: Shuffle) -> ListGap | None:
    """None if all the models have the same prompts."""
    lists: dict[bytes, str] = {}
    for name in models:
        lists.setdefault(np.unique(units[name]).tobytes(), name)
    first, *others = lists.values()
    level = Level(_FALSE_ALARMS).divided(len(others))

    def gap_to(other: str) -> ListGap:
        x, y = (_one_for_each_unit(models[name], units[name], shuffle) for name in (first, other))
        resamples = math.ceil(2 / level.per_claim)
        test = permutation_test([(x, y, 1)], None, resamples, level.per_claim, shuffle.generator())
        return ListGap(first, other, level.adjusted(test.pvalue))

    return min(map(gap_to, others), key=lambda gap: gap.pvalue, default=None)


def _one_for_each_unit(pairs: Pairs, units: np.ndarray, shuffle: Shuffle) -> Tensor:
    of_prompts = units[pairs.owners.numpy()]
    rows = shuffle.one_of_each(of_prompts)
    return normalize(pairs.prompts[rows[shuffle.of_groups(of_prompts[rows])[:_MOST_PROMPTS]]])
