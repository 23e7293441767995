"""Whether models were given prompts of one kind. Following depends on them, so only then does it compare."""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize

from relfit.core.splits import Shuffle
from relfit.discrepancies.critic import Pairs
from relfit.stats.two_sample import permutation_test

FALSE_ALARMS = 0.002  # small, since an alarm costs the verdict
_MOST_PROMPTS = 500


def unlike_prompt_lists(
    models: Mapping[str, Pairs], units: Mapping[str, np.ndarray], shuffle: Shuffle
) -> tuple[str, str] | None:
    """Two models whose prompts are shown to have different distributions, if there are any."""
    lists: dict[bytes, str] = {}
    for name in models:
        lists.setdefault(np.unique(units[name]).tobytes(), name)
    first, *others = lists.values()
    for other in others:
        level = FALSE_ALARMS / len(others)
        x, y = (_one_for_each_unit(models[name], units[name], shuffle) for name in (first, other))
        if permutation_test([(x, y, 1)], None, math.ceil(2 / level), level, shuffle.generator()).rejected:
            return first, other
    return None


def _one_for_each_unit(pairs: Pairs, units: np.ndarray, shuffle: Shuffle) -> Tensor:
    order = shuffle.order(len(pairs.prompts))
    ids, firsts = np.unique(units[pairs.owners.numpy()[order]], return_index=True)
    return normalize(pairs.prompts[order[firsts[shuffle.places(ids).argsort()[:_MOST_PROMPTS]]]])
