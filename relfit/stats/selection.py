"""Finding the places where one of two models fits better."""

from relfit.core.arrays import Features, as_locations
from relfit.core.caller import isolated
from relfit.core.sets import Paired, two_models
from relfit.core.splits import Rng, Shuffle
from relfit.core.validation import check_alpha, check_choice, check_positive_integer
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
    """Find."""
    samples = two_models(p, q, reference, paired)
    check_choice("favor", favor, ("p", "q"))
    check_positive_integer("count", count)
    check_alpha(alpha)
    pool, radial = as_locations(candidates, samples.reference, "candidates"), as_radial(kernel, "select_locations")
    return select(samples, pool, [favor], Shuffle(rng), count=count, kernel=radial, alpha=alpha)[favor]
