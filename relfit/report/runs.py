"""The sentences about training runs."""

from relfit.core.sensitivity import MOST_RUNS, Sensitivity
from relfit.report import claims, wording
from relfit.results.comparison import Comparison

_MOST_NAMED = 3
MEDIAN_RUN = (
    "Findings and images are of each method's median run, which is named. Its other runs may not share its faults."
)


def scope(comparison: Comparison) -> str:
    """Ends the verdict, and says which claim was tested."""
    counts = {name: len(each) for name, each in comparison.runs.items()}
    if not counts:
        return ""
    fixed = [model.name for model in comparison.models if model.name not in counts]
    fewest, most = min(counts.values()), max(counts.values())
    if fewest == most:
        over = f"{most} training runs " + (f"of {wording.listing(list(counts))}" if fixed else "each")
    elif len(counts) > _MOST_NAMED:
        over = f"{fewest} to {most} training runs each"
    else:
        (first, count), *others = counts.items()
        over = wording.listing([f"{count} training runs of {first}", *(f"{own} of {name}" for name, own in others)])
    as_fixed = "one fixed model" if len(fixed) == 1 else "fixed models"
    return f", over {over}" + (f", with {wording.listing(fixed)} as {as_fixed}" if fixed else "")


def needed(ahead: Sensitivity) -> str:
    """Whether more runs would do, or more samples."""
    samples = f"{ahead.factor:,.1f} times as many samples in every set" if ahead.factor else ""
    if ahead.runs and samples:
        return f"{ahead.runs} runs of each method, or else {samples}"
    if ahead.runs:
        return f"{ahead.runs} runs of each method; more samples alone would not do"
    if samples:
        return f"{samples} ({claims.rounded_up(ahead.count)} a run); more runs alone would not do"
    return f"both more runs and more samples: even {MOST_RUNS} runs would not do with these samples"
