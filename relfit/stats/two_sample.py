"""The permutation test of whether two samples come from one distribution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from feature_extractors import ALONE, Processes
from relfit.core.arrays import Features, as_samples, check_resampling, table_warnings
from relfit.core.caller import isolated
from relfit.core.inference import resampled_pvalue
from relfit.core.outcomes import FitResult
from relfit.core.splits import Rng, as_generator
from relfit.core.tiles import Points, Tile, quadratic_forms
from relfit.core.whitening import MOST_FITTED_ROWS, Whitening
from relfit.kernels import Kernel, Whitened, check_kernel, choose_kernel, default_kernel, kernel_in_view, spread_rows


@isolated()
def mmd_test(
    x: Features,
    y: Features,
    *,
    kernel: Kernel | str | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> FitResult:
    """Test whether two samples have the same distribution, by their maximum mean discrepancy (MMD).

    The null hypothesis is that all rows are independent draws from one distribution. The p-value comes from permuting
    the rows between the samples, so the level is exact at any size.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.
        kernel: By default that of `rel_mmd`.
        n_resamples: How many draws from the null distribution give the p-value.
        alpha: The level of `rejected`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `FitResult`, whose `discrepancy` is the unbiased MMD².

    Source:
        Gretton et al., "A Kernel Two-Sample Test", 2012.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> relfit.mmd_test(x[:100] + 0.5, y[:100]).rejected
        True
    """
    check_resampling(n_resamples, alpha)
    warnings = table_warnings({"x": x, "y": y})
    x, y = as_samples({"x": x, "y": y}, min_count=2, keep_layers=isinstance(check_kernel(kernel), Whitened))
    return replace(permutation_test([(x, y, 1)], kernel, n_resamples, alpha, rng), warnings=warnings)


def permutation_test(
    classes: Sequence[tuple[Tensor, Tensor, float]],
    kernel: object,
    n_resamples: int,
    alpha: float,
    rng: Rng,
    processes: Processes = ALONE,
) -> FitResult:
    """Each class has its rows of the two samples, which are permuted among themselves, and its weight in the mean."""
    m, n, generator = sum(len(x) for x, _, _ in classes), sum(len(y) for _, y, _ in classes), as_generator(rng)
    pooled = torch.cat([rows for x, y, _ in classes for rows in (x, y)])
    # The kernel is blind to which sample a row is in, as a permutation test needs.
    fitted = shown = choose_kernel(kernel, [pooled], default_kernel)
    if isinstance(fitted, Whitened):
        whitening = Whitening.fitted(spread_rows(pooled, MOST_FITTED_ROWS))
        fitted, pooled = kernel_in_view(whitening, pooled), whitening(pooled)
    values, tie_width = pooled.new_zeros(1 + n_resamples, dtype=torch.float64), 0.0
    for (x, _, weight), rows in zip(classes, pooled.split([len(x) + len(y) for x, y, _ in classes]), strict=True):
        of_class, rounding = _permuted_distances(rows, len(x), fitted, n_resamples, generator, processes)
        values, tie_width = values + weight * of_class, tie_width + weight * rounding
    discrepancy = float(values[0])
    return FitResult(
        discrepancy=discrepancy,
        statistic=discrepancy * m * n / (m + n),
        pvalue=resampled_pvalue(discrepancy, values[1:], tie_width),
        alpha=float(alpha),
        count=m + n,
        kernel=shown,
    )


def _permuted_distances(
    pooled: Tensor, m: int, kernel: Kernel, n_resamples: int, rng: np.random.Generator, processes: Processes
) -> tuple[Tensor, float]:
    """The MMD² of the first m rows against the others, then that of each permutation; and their rounding error."""
    n, centre = len(pooled) - m, pooled.mean(0)
    in_x = np.tile(np.arange(m + n) < m, (1 + n_resamples, 1))
    rng.permuted(in_x[1:], axis=1, out=in_x[1:])
    labels = torch.from_numpy(in_x).to(pooled.device).T
    within_x, row_sums = quadratic_forms(
        lambda rows, columns: kernel.evaluate(Tile(Points(pooled[rows], centre), Points(pooled[columns], centre))),
        labels,
        torch.float64,  # the three sums below nearly cancel, and ties must be recognised
        skip_diagonal=True,
        processes=processes,
    )
    from_x = torch.cat([row_sums @ some.double() for some in labels.split(128, dim=1)])
    across, within_y = from_x - within_x, row_sums.sum() - 2 * from_x + within_x
    values = within_x / (m * (m - 1)) + within_y / (n * (n - 1)) - 2 * across / (m * n)
    return values, 1e-12 * float(row_sums.abs().sum()) / min(m, n) ** 2
