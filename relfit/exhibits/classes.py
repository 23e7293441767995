"""Which of two models fits better around each class of the reference."""

from collections.abc import Sequence

import numpy as np

from relfit.core.inference import as_family
from relfit.core.results import RelativeResult
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.kernels import Gaussian
from relfit.locations.geometry import Geometry
from relfit.locations.selection import rel_ume_of_columns

_BANDWIDTH = 0.35  # of the median distance: the median itself spans several classes
_MOST_LOCATIONS = 4000
_MOST_ROWS = 10_000


def compare_classes(
    samples: Samples, labels: Sequence[str], alpha: float, shuffle: Shuffle, possible_pairs: int = 1
) -> dict[str, RelativeResult]:
    """Rel-UME with held-out reference images of one class as the locations, for each class."""
    if not labels:
        return {}
    # Held out at random, not by class, or the remaining reference would have other class proportions.
    count = min(len(labels) // 5, RANDOM_LOCATIONS * len(set(labels)), _MOST_LOCATIONS, len(labels) - MIN_SAMPLES)
    shuffled = samples.map(lambda sample: sample[shuffle.order(len(sample))[: count + _MOST_ROWS]])
    shuffled = shuffled.map(Geometry.fitted(shuffled.reference[:count]))
    locations, kernel = shuffled.reference[:count], Gaussian().fitted(*shuffled.all).scaled(_BANDWIDTH)
    tested = shuffled.without_reference_rows(np.arange(count))
    columns = tested.map(lambda sample: kernel.columns(sample[:_MOST_ROWS], locations))
    members: dict[str, list[int]] = {}
    for position, row in enumerate(shuffle.order(len(labels))[:count]):
        members.setdefault(labels[row], []).append(position)
    results = [rel_ume_of_columns(columns, positions[:RANDOM_LOCATIONS], alpha) for positions in members.values()]
    return dict(zip(members, as_family(results, possible_pairs), strict=True))
