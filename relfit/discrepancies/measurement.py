"""Any number of models against one reference, under any of the discrepancies in the table."""

from collections.abc import Collection
from dataclasses import replace

from feature_extractors import plain_part
from relfit.core.sets import Samples
from relfit.discrepancies import debiased_frechet, linear_ume, mmd
from relfit.discrepancies.cross_fitting import Folds, sides_of
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.discrepancies.table import DISCREPANCIES
from relfit.kernels import Polynomial, Whitened, check_kernel

_LARGE_SET = 5000
_MEASURES = {"mmd": mmd.measure, "linear_ume": linear_ume.measure, "debiased_frechet": debiased_frechet.measure}


def measure(
    samples: Samples, metrics: Collection[str], options: MeasureOptions, layered: Samples | None = None
) -> dict[str, Measurement]:
    """The whitened kernel sees the `layered` features, if the `samples` lack their layers. All else is plain."""
    layered, samples, folds = layered or samples, samples.map(plain_part), options.kernel
    with_kernel = [metric for metric in metrics if DISCREPANCIES[metric].takes_kernel]
    if with_kernel and not isinstance(folds, Folds) and isinstance(check_kernel(folds), Whitened):
        folds = Folds.fitted(layered, sides_of(layered, options.shuffle))
    measured = {}
    if with_kernel and isinstance(folds, Folds):
        measured = folds.measure(layered, with_kernel, _measure, options)
    if "kid" in metrics and _kid_is_an_aside(samples, options):
        (linear,) = linear_ume.measure(samples, ["kid"], replace(options, kernel=Polynomial()))
        measured["kid"] = replace(linear, locations=None)
    measured |= _measure(samples, [metric for metric in metrics if metric not in measured], options)
    return {metric: measured[metric].by_method(options.methods) for metric in metrics}


def _kid_is_an_aside(samples: Samples, options: MeasureOptions) -> bool:
    """It can share no products with the whitened kernel, so on large sets all its pairs would double the time."""
    is_large = min(map(len, samples.all)) >= _LARGE_SET
    return is_large and isinstance(options.kernel, Whitened) and options.deciding not in (None, "kid")


def _measure(samples: Samples, metrics: Collection[str], options: MeasureOptions) -> dict[str, Measurement]:
    measured: dict[str, Measurement] = {}
    for module in dict.fromkeys(DISCREPANCIES[metric].module for metric in metrics):
        together = [metric for metric in metrics if DISCREPANCIES[metric].module == module]
        measurements = _MEASURES[module](samples, together, options)
        measured |= dict(zip(together, measurements, strict=True))
    return measured
