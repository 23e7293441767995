"""The search of every model for the flaws that the veto is for: repeats, and copies of real images."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from feature_extractors import SILENT, FeatureSet, Progress
from relfit.core.design_search import Arranged
from relfit.core.level import Level
from relfit.core.sets import MIN_GROUPS, Sets
from relfit.core.splits import Shuffle
from relfit.core.veto import Conduct, Figure, remoteness
from relfit.exhibits.memorisation import TrainingSet, find_copies
from relfit.exhibits.reference_copies import find_reference_copies, share_among_real
from relfit.exhibits.repeats import PromptRepeats, TwinLimits, find_prompt_repeats, find_repeats
from relfit.exhibits.single_model import ModelReport

# A model whose rows have looser twins may be under the line by the luck of its prompts. This standard error leaves it a
# sound rival only to one that repeats itself far more.
_DOUBT_OF_LOOSE_TWINS = 0.3


@dataclass(frozen=True)
class Screened:
    reports: dict[str, ModelReport]  # without findings
    conduct: dict[str, Conduct]
    warnings: list[str]


@dataclass(eq=False)
class Screen:
    """What it measures of the reference stays, for the later checkpoints of a run."""

    shuffle: Shuffle
    twin_limits: dict[int, TwinLimits] = field(default_factory=dict)
    real_copies: float | None = None

    def __call__(
        self,
        sets: Sets[FeatureSet],
        arranged: Arranged,
        level: Level,
        train: TrainingSet | None = None,
        progress: Progress = SILENT,
    ) -> Screened:
        samples, undecided = arranged.as_shown, arranged.undecided
        real_doubt = undecided.get(samples.reference_name, "")
        if samples.moments:
            reports = dict.fromkeys(samples.models, ModelReport(findings=[], searched=False))
            return Screened(reports, {name: Conduct(undecided=undecided.get(name, "")) for name in reports}, [])
        if self.real_copies is None:
            self.real_copies = share_among_real(samples, self.shuffle)
        memorised, warnings = find_copies(sets, samples, train, level, self.shuffle, progress) if train else ({}, [])
        copies = find_reference_copies(sets, samples, self.real_copies, level, self.shuffle)
        repeats = find_repeats(sets, samples, level, self.shuffle, self.twin_limits)
        in_groups = _unless_by_design(find_prompt_repeats(sets, samples, repeats, level, self.shuffle), arranged)
        reports, conduct = {}, {}
        for name, model in samples.models.items():
            report = reports[name] = ModelReport(
                findings=[],
                searched=False,
                memorisation=memorised.get(name),
                reference_copies=copies[name],
                repeats=repeats[name],
                prompt_repeats=in_groups.get(name),
            )
            doubt = undecided.get(name) or real_doubt
            if repeats[name].rejected and (repeats[name].distinct or 0) < MIN_GROUPS:
                doubt = f"No winner is named, because {name} has too few different images for a test."
            figures = report.flaw_figures
            if arranged.design.origins.get(name) == "twins" and not report.flaws:
                figures["repeats"] = Figure(repeats[name].share, _DOUBT_OF_LOOSE_TWINS)
            conduct[name] = Conduct(report.flaws, figures, remoteness(model, samples.reference), doubt)
        return Screened(reports, conduct, warnings)


def _unless_by_design(tests: Mapping[str, PromptRepeats], arranged: Arranged) -> dict[str, PromptRepeats]:
    """Groups that were found may be a clip's frames, or one seed's duplicates, which are meant to be nearly the same.

    Only another set whose groups are varied tells that they are not. A single model has no rival to lose to.
    """
    has_varied_groups = any(not test.rejected or test.real_spread is not None for test in tests.values())
    excused = ["duplicates", *([] if has_varied_groups else ["names", "order", None])]
    has_rivals = len(arranged.samples.models) > 1
    return {
        name: replace(test, rejected=False, pairs=[])
        if has_rivals and arranged.design.origins.get(name) in excused
        else test
        for name, test in tests.items()
    }
