"""Any number of models against one reference, under any of the discrepancies in the table."""

from collections.abc import Collection

from relfit.core.sets import Samples
from relfit.discrepancies import debiased_frechet, mmd, whitened_ume
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.discrepancies.table import DISCREPANCIES

_MEASURES = {"mmd": mmd.measure, "whitened_ume": whitened_ume.measure, "debiased_frechet": debiased_frechet.measure}


def measure(samples: Samples, metrics: Collection[str], options: MeasureOptions) -> dict[str, Measurement]:
    measured: dict[str, Measurement] = {}
    for module in dict.fromkeys(DISCREPANCIES[metric].module for metric in metrics):
        together = [metric for metric in metrics if DISCREPANCIES[metric].module == module]
        measurements = _MEASURES[module](samples, together, options)
        measured |= dict(zip(together, measurements, strict=True))
    return {metric: measured[metric].by_method(options.methods) for metric in metrics}
