"""Finding the places where one of two models fits better."""

from feature_extractors import check_positive_integer
from relfit.core.arrays import Features, as_locations, like_the_data
from relfit.core.caller import isolated
from relfit.core.entrance import two_models
from relfit.core.level import Level
from relfit.core.sets import Paired
from relfit.core.splits import Rng, Shuffle
from relfit.core.validation import check_choice
from relfit.kernels import RadialKernel, as_radial
from relfit.locations.selection import Selection, Side, select


@isolated()
def select_locations(
    p: Features,
    q: Features,
    reference: Features,
    candidates: Features,
    *,
    count: int = 10,
    favor: Side = "q",
    kernel: RadialKernel | None = None,
    paired: Paired = None,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> Selection:
    """Find the candidates around which the model `favor` fits better than the other.

    30% of the rows choose the locations and the bandwidth, and the rest test them. The null hypothesis of each test
    is that the favoured model is no better there. Rows must be independent draws, apart from declared pairs, and the
    models must not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        candidates: Features (c, d), which must not be rows of the three samples. Draw them from both models as well
            as the reference: what a model invents is not in the data.
        count: How many to choose.
        favor: "p" or "q".
        kernel: A radial kernel; by default a Gaussian whose bandwidth is chosen too.
        paired: As in `rel_mmd`.
        alpha: The chance that any location is confirmed falsely.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `Selection`, with the chosen `indices`, their held-out `pvalues`, and which are `confirmed`.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> p[:150] += 6  # P invents a cluster
        >>> found = relfit.select_locations(p, q, data, [[0.0] * 4, [6.0] * 4], count=1)
        >>> found.indices, found.confirmed, found.other_model_makes
        ([1], [True], ['too many'])
    """
    samples = two_models(p, q, reference, paired)
    check_choice("favor", favor, ("p", "q"))
    check_positive_integer("count", count)
    pool = as_locations(like_the_data(candidates, p, q, reference), samples.reference, "candidates")
    radial = as_radial(kernel, "select_locations")
    return select(samples, pool, favor, Shuffle(rng), count=count, kernel=radial, level=Level(alpha))
