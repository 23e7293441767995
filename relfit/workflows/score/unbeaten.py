"""What pairs and groups change in a table of scores: who is unbeaten, and which errors can be given."""

from collections.abc import Mapping
from dataclasses import replace

from relfit.core.caller import isolated
from relfit.core.level import Level
from relfit.core.splits import Shuffle
from relfit.core.variance import standard_error
from relfit.discrepancies.measurement import Measurement, MeasureOptions
from relfit.discrepancies.standings import Standings
from relfit.metrics.scorer import Row
from relfit.results.scores import ALPHA
from relfit.workflows.loading import Loaded
from relfit.workflows.reference import Reference

_DEPENDENT = (
    "Some rows are far more alike than chance, as several images for one prompt are. The standard errors are "
    "then too small, and no model is marked as unbeaten. Say which belong together, with groups or --group-by."
)
_SPLIT_GROUPS = "The reference's groups fall on both sides of its split, which makes the two parts too alike."


@isolated()
def find_unbeaten(rows: Mapping[str, Row], baseline: Row, loaded: Loaded) -> tuple[list[str] | None, list[str]]:
    """Rel-KID decides, since KID is the one figure without a bias. With groups, the figures are mended in place."""
    estimates = {name: row.kid for name, row in rows.items() if row.kid is not None}
    can_rank = len(estimates) == len(rows) > 1
    design = loaded.loader.design
    if not (can_rank or design.groups or design.paired == "all"):
        return None, []
    samples = loaded.samples
    unmatched = design.unmatched(loaded.loader.names)
    for row in rows.values() if samples.groups else ():  # those errors took the rows for independent
        row.figures.update({key: replace(figure, stderr=None) for key, figure in row.figures.items()})
    if samples.reference_name in samples.groups:
        baseline.figures.update(
            {key: replace(figure, misleading=_SPLIT_GROUPS) for key, figure in baseline.figures.items()}
        )
    measurement = Measurement({name: estimate.of_model(name, samples) for name, estimate in estimates.items()})
    if estimates and (samples.groups or samples.paired == "all"):  # KID must leave out the rows that belong together
        measurement = Reference(MeasureOptions(Shuffle(0), whole_distances=True)).measure(samples, ["kid"])["kid"]
        for name, kid in measurement.estimates.items():
            figures = rows[name].figures
            figures["kid"] = replace(figures["kid"], value=float(kid.value), stderr=standard_error(kid))
    if loaded.undeclared_groups():
        return None, [*unmatched, _DEPENDENT]
    return Standings(measurement, Level(ALPHA)).ranking("kid").best_set if can_rank else None, unmatched
