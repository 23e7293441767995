"""Which of two models fits better around each class of the reference."""

from collections.abc import Sequence
from functools import partial

from relfit.core.columns import independent_count
from relfit.core.inference import with_holm
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle, hold_out, one_of_each_group
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.kernels import Gaussian
from relfit.locations.geometry import Geometry
from relfit.locations.selection import rel_ume_of_columns

_BANDWIDTH = 0.35  # of the median distance: the median itself spans several classes
_MOST_LOCATIONS = 4000
_MOST_ROWS = 10_000


def compare_classes(
    samples: Samples, labels: Sequence[str], level: Level, shuffle: Shuffle
) -> dict[str, RelativeResult]:
    """Rel-UME with held-out reference images of one class as the locations, for each class."""
    if not labels:
        return {}
    # Held out at random, not by class, or the remaining reference would have other class proportions.
    units = round(independent_count(samples, samples.reference_name))
    count = min(units // 5, RANDOM_LOCATIONS * len(set(labels)), _MOST_LOCATIONS, units - MIN_SAMPLES)
    held_out = one_of_each_group(samples, samples.reference_name, shuffle)[:count]
    points = samples.map(Geometry.fitted(samples.reference[held_out]))
    kernel = Gaussian().fitted(*points.all).scaled(_BANDWIDTH)
    tested = hold_out(points, {samples.reference_name: count}, shuffle)
    tested = tested.take({name: shuffle.order(len(each))[:_MOST_ROWS] for name, each in tested.named.items()})
    columns = tested.map(partial(kernel.columns, locations=points.reference[held_out]))
    members: dict[str, list[int]] = {}
    for position, row in enumerate(held_out):
        members.setdefault(labels[row], []).append(position)
    results = [
        rel_ume_of_columns(columns, own[:RANDOM_LOCATIONS], level, family=len(members)) for own in members.values()
    ]
    return dict(zip(members, with_holm(results), strict=True))
