"""Where a model fails: informative locations, and power criteria as maps."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from feature_extractors import check_positive_integer, columns_of, in_column_order
from relfit.core.arrays import Features, as_locations, check_choice, like_the_data
from relfit.core.caller import isolated
from relfit.core.entrance import two_models
from relfit.core.estimate import power_criterion
from relfit.core.level import Level
from relfit.core.sets import Paired
from relfit.core.splits import Rng, Shuffle
from relfit.core.tiles import off_diagonal_product, row_blocks
from relfit.discrepancies import ume
from relfit.kernels import Gaussian, Kernel, RadialKernel, as_radial, choose_kernel
from relfit.locations.selection import Selection, Side, select
from relfit.stein.estimates import criterion_of, row_means
from relfit.stein.models import DensityModel, as_data, score, score_conditional
from relfit.stein.operator import stein_features, stein_matrix

_BLOCK_VALUES = 2**22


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


@dataclass(frozen=True, eq=False)
class PowerCriterion:
    """Call it with locations (J, d) for the criterion at each, taken alone.

    It is a picture, not a test: its peak was picked by looking, so confirm it on fresh data.
    """

    name: str
    relative: bool  # positive where Q fits better and negative where P does; otherwise high where the model fails
    samples: dict[str, Tensor] = field(repr=False)  # the data, in the space of the locations
    evaluate: Callable[[Tensor], Tensor] = field(repr=False)
    columns: tuple[str, ...] | None = field(default=None, repr=False)  # if the data were a table

    @isolated()
    def __call__(self, locations: Features) -> np.ndarray:
        locations = in_column_order(locations, self.columns, "locations")
        like = next(iter(self.samples.values()))
        at = as_locations(locations[:, None] if getattr(locations, "ndim", None) == 1 else locations, like)
        blocks = row_blocks(len(at), max(1, _BLOCK_VALUES // len(like)))
        return torch.cat([self.evaluate(at[rows]) for rows in blocks]).numpy(force=True)


@isolated()
def rel_ume_criterion(
    p: Features,
    q: Features,
    reference: Features,
    *,
    kernel: Kernel | None = None,
    paired: Paired = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """Map where each of two samples has the more nearly right probability mass.

    The value at a location is Rel-UME's difference there over its standard deviation, positive where Q fits better.
    It is a picture and tests nothing.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        kernel: By default a Gaussian at the median distance.
        paired: As in `rel_mmd`.
        regularizer: Added to the standard deviation, so that the criterion fades far from the data.

    Returns:
        A `PowerCriterion`, to call on locations or to pass to `plot_criterion`.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> p[:150] += 6  # P invents a cluster
        >>> bool(relfit.rel_ume_criterion(p, q, data)([[6.0] * 4])[0] > 0)
        True
    """
    samples = two_models(p, q, reference, paired)
    fitted = choose_kernel(kernel, samples.all, Gaussian().fitted)

    def evaluate(locations: Tensor) -> Tensor:
        columns = samples.map(lambda sample: fitted.columns(sample, locations))
        of_p, of_q = ume.estimates(columns, ume.Responses.one_by_one).values()
        return power_criterion(of_p - of_q, regularizer)

    data = dict(zip(("P", "Q", "data"), samples.all, strict=True))
    return PowerCriterion("Rel-UME", True, data, evaluate, columns_of(reference) or columns_of(q) or columns_of(p))


@isolated()
def rel_fssd_criterion(
    p: DensityModel,
    q: DensityModel,
    reference: Features,
    *,
    kernel: RadialKernel | None = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """Map where each of two densities has the more nearly right shape.

    The value at a location is Rel-FSSD's difference there over its standard deviation, positive where Q fits better.
    It is a picture and tests nothing.

    Args:
        p, q: The two models, each as `model` in `ksd_test`.
        reference: The data, (n, d).
        kernel: A radial kernel; by default a Gaussian at the median distance.
        regularizer: Added to the standard deviation, so that the criterion fades far from the data.

    Returns:
        A `PowerCriterion`, to call on locations or to pass to `plot_criterion`.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> from torch.distributions import Normal
        >>> data = numpy.random.default_rng(0).normal(size=500)
        >>> criterion = relfit.rel_fssd_criterion(Normal(1.0, 1.0), Normal(0.0, 1.0), data)
        >>> bool(criterion([[0.0]])[0] > 0)
        True
    """
    data = as_data(reference, "reference")
    models = score(p, data, "p"), score(q, data, "q")
    fitted = as_radial(kernel, "A Stein test").fitted(models[0].points)

    def at(location: Tensor) -> Tensor:
        of_p, of_q = (row_means(stein_features(model, fitted, location[None])) for model in models)
        return criterion_of(of_p - of_q, regularizer)

    def evaluate(locations: Tensor) -> Tensor:
        return torch.stack([at(location) for location in locations])

    return PowerCriterion("Rel-FSSD", True, {"data": models[0].points}, evaluate, columns_of(reference))


@isolated()
def fscd_criterion(
    model: DensityModel,
    x: Features,
    y: Features,
    *,
    kernel_x: Kernel | None = None,
    kernel_y: RadialKernel | None = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """Map for which x a conditional density fits badly.

    The value at a location is the finite set conditional discrepancy there over its standard deviation. It is a
    picture and tests nothing.

    Args:
        model: A function from (x, y) to unnormalised log densities (n,), or a `Score`.
        x, y: The observations, (n, d_x) and (n, d_y). A vector counts as one column.
        kernel_x: By default a Gaussian at the median distance.
        kernel_y: A radial kernel; by default a Gaussian at the median distance.
        regularizer: Added to the standard deviation, so that the criterion fades far from the data.

    Returns:
        A `PowerCriterion`, to call on locations or to pass to `plot_criterion`.

    Source:
        Jitkrittum, Kanagawa and Schölkopf, "Testing Goodness of Fit of Conditional Density Models with Kernels",
        2020.

    Example:
        >>> import numpy, relfit
        >>> x, noise = numpy.random.default_rng(0).normal(size=(2, 300, 1))
        >>> def line(slope):
        ...     return lambda x, y: -(y - slope * x).square().sum(1) / 2
        >>> fine, faulty = relfit.fscd_criterion(line(1.0), x, x + 2 * (x > 0) + noise)([[-2.0], [1.0]])
        >>> bool(faulty > fine)
        True
    """
    columns = columns_of(x)
    x, (data,) = score_conditional(x, y, model=model)
    on_x = choose_kernel(kernel_x, [x], Gaussian().fitted)
    matrix = stein_matrix(data, as_radial(kernel_y, "kernel_y").fitted(data.points))

    def evaluate(locations: Tensor) -> Tensor:
        responses = on_x.columns(x, locations)
        weighted = off_diagonal_product(matrix, responses)
        return criterion_of(responses * weighted / ((len(x) - 1) * data.points.shape[1]), regularizer)

    return PowerCriterion("FSCD", False, {"x": x}, evaluate, columns)
