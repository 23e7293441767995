"""Measuring a checkpoint, and testing it against the one that is kept."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from feature_extractors import Caveat, FeatureSet, plain_part, row_digests
from relfit.core.arrays import with_layers
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.design_search import Arranged, DesignSearch
from relfit.core.estimate import DistanceReading, Estimate, standard_error, unit_totals
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.readings import counted_from_zero, needs_whole_distances
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.veto import REASONS, Conduct, Figure, Veto
from relfit.discrepancies.balls import BLOCK_ROWS, KnownBalls, count_in_balls
from relfit.discrepancies.cross_fitting import Folds, sides_of
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.exhibits.galleries import Exhibits, find_exhibits
from relfit.exhibits.memorisation import TrainingSet
from relfit.exhibits.screening import Screened
from relfit.exhibits.single_model import ModelReport
from relfit.kernels import Gaussian, Whitened
from relfit.training.checkpoint import Checkpoint
from relfit.training.choice import with_choice
from relfit.training.conditions import Conditions, PromptRater
from relfit.training.history import Status, Update
from relfit.training.run_state import RunState
from relfit.training.watch import Kinds, Review, Watch
from relfit.workflows.reference import Reference

CHECKPOINT = "the checkpoint"
WHOLE = "whole"
Distances = dict[str, Estimate]  # a checkpoint's whole one, and with layers that of its "subject"
_MOST_BALLS = 2 * BLOCK_ROWS  # those of a large reference would take as long as the distance
_LEAST_DISPERSION = 0.5  # of an amount, as a share of the variance of a Poisson count
_STATUS_OF_WINNER: dict[str | None, Status] = {"q": "improved", "p": "regressed", None: "unchanged"}


class Judge:
    """It keeps only what follows from the run's state, and computes that again after resuming."""

    def __init__(
        self,
        run: RunState,
        real: FeatureSet,
        device: Any,
        rater: PromptRater | None,
        train: TrainingSet | None,
        conditions: Conditions | None,
    ) -> None:
        self._train, self._conditions = train, conditions
        self._search = DesignSearch(Design(independent=run.rules.independent))
        self._run, self._real, self._device, self._rater = run, real, device, rater
        self._shuffle = Shuffle(run.sampler.seed)
        kernel = Whitened() if run.rules.is_whitened else Gaussian(run.rules.bandwidths)
        options = MeasureOptions(self._shuffle, kernel)
        self._reference = Reference(options, KnownBalls(run.block_sizes, _MOST_BALLS))
        self._estimates: dict[Checkpoint, Distances] = {}
        self._reference_terms: Distances = {}
        self.settings: Sequence[Update] = ()  # of a sweep, once all are measured
        with isolated():
            classes = run.rules.reference_classes or real.labels
            self.kinds = Kinds.of(torch.as_tensor(real.plain, device="cpu"), classes, run.cells)
        run.cells = self.kinds.centres

    @isolated()
    def decide(self, checkpoint: Checkpoint) -> tuple[Review, list[str]]:
        """And any lasting doubts, such as of the critic."""
        run = self._run
        arranged = self._arranged(checkpoint)
        level = Level(run.rules.threshold(len(run.judged) + 1))
        screened, has_twin_groups = self._screened(checkpoint, arranged, level)
        report, conduct = screened.reports[CHECKPOINT], screened.conduct[CHECKPOINT]
        assert report.repeats is not None
        update, test = self._tested(checkpoint, arranged, conduct)
        figures = {**update.figures, **_flaw_figures(report), "remoteness": Figure(conduct.remoteness, 0.0)}
        update = replace(update, figures=figures, repeats=report.repeats.share)
        update = replace(update, design=arranged.design, has_twin_groups=has_twin_groups)
        update = self._counted_in_balls(update, arranged.samples)
        real, plain = torch.as_tensor(self._real.plain, device="cpu"), plain_part(checkpoint.features)
        following, doubts = self._rater.rate(plain, real, self._reference) if self._rater else (None, [])
        update = _with_figures(update, {"following": _figure(following)} if following else {})
        review = self.watch().review(update, checkpoint, report, run.judged, run.album)
        update = with_choice(review.update, run.updates, run.rules.alpha, test)
        too_few = [] if conduct.flaws or not conduct.undecided else [Caveat(conduct.undecided, "undecided")]
        return review._replace(update=update), [*screened.warnings, *too_few, *doubts]

    def watch(self) -> Watch:
        """With the share of α of the next update."""
        tests = max(1, len(self.settings or self._run.judged))
        return Watch(self.kinds, self._real, self._run.rules.threshold(tests), self.settings)

    def _screened(self, checkpoint: Checkpoint, arranged: Arranged, level: Level) -> tuple[Screened, bool]:
        """A run is sampled in one way. So groups of near twins that its first checkpoint lacked are a collapse."""
        sets, judged = self._sets_of(checkpoint), self._run.judged
        screened = self._reference.screen(sets, arranged, level, self._train)
        report = screened.reports[CHECKPOINT]
        are_found = arranged.design.origins.get(CHECKPOINT, "given") not in ("given", "twins")
        has_twin_groups = are_found and ("prompt_repeats" in report.flaws or CHECKPOINT in arranged.undecided)
        if has_twin_groups and judged and not judged[0].has_twin_groups:
            ungrouped = arranged._replace(as_shown=self._on_device(sets))
            screened = self._reference.screen(sets, ungrouped, level, self._train)
        conduct = screened.conduct[CHECKPOINT]
        flaws = sorted({REASONS[flaw] for flaw in conduct.flaws if flaw != "prompt_repeats"})
        conduct = replace(conduct, flaws=flaws, figures=_flaw_figures(screened.reports[CHECKPOINT]))
        return replace(screened, conduct={CHECKPOINT: conduct}), has_twin_groups

    def _tested(
        self, checkpoint: Checkpoint, arranged: Arranged, conduct: Conduct
    ) -> tuple[Update, RelativeResult | None]:
        run = self._run
        distances, known = self._estimate(checkpoint, arranged.samples), self._estimates
        estimate = distances[WHOLE]
        # Twins may be a collapse that is too loose to be accused. The choice must not reward leaving their pairs out.
        may_have_collapsed = arranged.design.origins.get(CHECKPOINT) == "twins"
        with_twins = float(estimate.readings.get(DistanceReading.FIXED_LIST, 0)) if may_have_collapsed else 0.0
        distance = _figure(estimate.shifted(max(0.0, with_twins)))
        alone = Update(
            step=checkpoint.step,
            name=checkpoint.name,
            axis=checkpoint.axis,
            status="first",
            distance=distance.value,
            count=len(checkpoint.features),
            figures={"distance": distance},
        )
        self._estimates = {checkpoint: distances}
        kept, kept_update = run.kept, run.kept_update
        if kept is None or kept_update is None:
            return alone, None
        self._estimates[kept] = known.get(kept) or self._estimate(kept, self._arranged(kept).samples)
        threshold = run.rules.threshold(len(run.judged))
        veto = Veto.of({"p": kept_update.conduct, "q": conduct}, run.rules.alpha)
        test = compare_distances(self._estimates[kept], distances, Level(threshold), veto.undecided.get("q"))
        # The kept one is the luckiest of the earlier ones, so a new one would often seem further than it.
        pvalue = min(1.0, test.pvalue * (len(run.judged) if test.difference < 0 else 1))
        winner = "p" if veto.is_out("q") else "q" if veto.is_out("p") else replace(test, pvalue=pvalue).better
        tested = replace(alone, difference=test.difference, stderr=test.stderr, pvalue=pvalue, threshold=threshold)
        return replace(tested, status=_STATUS_OF_WINNER[winner], paired=checkpoint.is_paired_with(kept)), test

    def _counted_in_balls(self, update: Update, samples: Samples) -> Update:
        """With its realism, its variety and the amount of each kind. The real images' luck is the same at every step,
        so an amount's error is only that of the samples."""
        with_kinds = samples.with_columns(kinds={samples.reference_name: self.kinds.members})
        counts = self._reference.count_in_balls(with_kinds)
        traits = {name: _figure((-1 * by_set[CHECKPOINT]).shifted(1)) for name, by_set in counts.shortfalls.items()}
        least_size = self._run.rules.samples_for_kinds
        if min(self._run.block_sizes.values()) < least_size:
            counts = count_in_balls(with_kinds, self._shuffle, replace(self._reference.balls, least_size=least_size))
        parts = torch.from_numpy(counts.amounts[CHECKPOINT])
        groups = samples.groups_of(CHECKPOINT)
        values = parts.mean(0)
        errors = unit_totals([parts], [None if groups is None else groups.cpu()]).norm(dim=0)
        # Junk samples that all graze the same balls hardly vary. A sharper checkpoint's amount varies as a count does.
        due = torch.from_numpy(self.kinds.shares * len(parts)).clamp_min(1)
        errors = errors.maximum((_LEAST_DISPERSION * values / due).sqrt())
        amounts = dict(zip(self.kinds.names, map(Figure, values.tolist(), errors.tolist()), strict=True))
        return replace(_with_figures(update, traits), amounts=amounts)

    def distances(self, checkpoint: Checkpoint) -> Distances:
        """Of the one that was judged last. They do not hold on to the checkpoint."""
        return {
            depth: _renamed(distance, checkpoint, checkpoint.label)
            for depth, distance in self._estimates[checkpoint].items()
        }

    @isolated()
    def exhibits(self, kept: Checkpoint | None, rival: Checkpoint | None) -> Exhibits | None:
        """The galleries of two checkpoints, allowing for the data having picked that pair."""
        run = self._run
        if kept is None or rival is None or kept.label != run.updates[-1].keep_label:
            return None
        models = {
            rival.label: rival.as_feature_set(run.extractor),
            f"{kept.label} [keep]": kept.as_feature_set(run.extractor),
        }
        sets = Sets(models, self._real, "models" if kept.is_paired_with(rival) else None)
        level = Level(run.rules.alpha).divided(math.comb(len(run.judged), 2))
        arranged = self._search.arrange(sets, self._on_device(sets))
        return find_exhibits(sets, arranged.for_exhibits, level, self._shuffle)

    def _sets_of(self, checkpoint: Checkpoint) -> Sets[FeatureSet]:
        return Sets({CHECKPOINT: checkpoint.as_feature_set(None)}, self._real)

    def _on_device(self, sets: Sets[FeatureSet]) -> Samples:
        return self._run.rules.design(sets.models).prepare(sets, self._device)

    def _arranged(self, checkpoint: Checkpoint) -> Arranged:
        sets = self._sets_of(checkpoint)
        classes: dict[str, Any] = {"reference": self._run.rules.reference_classes or ()}
        names = {}
        if self._conditions and (checkpoint.latents or "").endswith(self._conditions.digest):
            classes[CHECKPOINT], names[CHECKPOINT] = self._conditions.classes, self._conditions.as_folders
        return self._search.arrange(sets, self._on_device(sets), classes, names)

    def _estimate(self, checkpoint: Checkpoint, samples: Samples) -> Distances:
        """Unless the design bears on the reference's own term, that is computed once."""
        if samples.labels or needs_whole_distances(samples):
            return self._measured(checkpoint, samples, whole_distances=True)
        parts = self._measured(checkpoint, samples, whole_distances=False)
        if not self._reference_terms or self._run.kept is None:
            real = samples.reference_name
            for depth, whole in self._measured(checkpoint, samples, whole_distances=True).items():
                rest = whole - parts[depth]
                self._reference_terms[depth] = Estimate(rest.value, {real: rest.influences[real]})
        return {depth: part + self._reference_terms[depth] for depth, part in parts.items()}

    def _measured(self, checkpoint: Checkpoint, samples: Samples, whole_distances: bool) -> Distances:
        """Computed on a GPU if there is one, and kept on the CPU."""
        metric = self._run.rules.metric
        layered = samples.holding(with_layers(self._sets_of(checkpoint).named, samples.named))
        if isinstance(self._reference.options.kernel, Whitened):
            self._reference.options = replace(self._reference.options, kernel=self._folds(layered.of_models([])))
        measurement = self._reference.measure(samples, [metric], layered, whole_distances=whole_distances)[metric]
        distances = {}
        for depth, part in {WHOLE: measurement, **measurement.by_depth}.items():
            estimate = part.estimates[CHECKPOINT]
            made = estimate.influences[CHECKPOINT]
            made = replace(made, units=checkpoint.pairing if made.groups is None else made.groups)
            estimate = replace(estimate, influences={**estimate.influences, CHECKPOINT: made})
            distances[depth] = _renamed(estimate, CHECKPOINT, checkpoint).on_cpu()
        return distances

    def _folds(self, real: Samples) -> Folds:
        """The run keeps its first ones, so that its distances stay on one scale. No seed may sway what is kept."""
        run, (digests,) = self._run, row_digests([self._real])
        if not run.fitted_rows:
            run.fitted_rows = [torch.tensor(rows, device="cpu") for rows in sides_of(real, Shuffle(0))]
            run.real_digests = torch.tensor(digests.astype(np.int64), device="cpu")
        return Folds.fitted(real, run.sides(digests))


def compare_distances(p: Distances, q: Distances, level: Level, withheld: str | None) -> RelativeResult:
    by_depth = {depth: Measurement({"p": counted_from_zero(p[depth]), "q": counted_from_zero(q[depth])}) for depth in p}
    return replace(by_depth.pop(WHOLE), withheld=withheld, by_depth=by_depth).compare("p", "q", level)


def _renamed(estimate: Estimate, old: Hashable, new: Hashable) -> Estimate:
    influences = {new if key == old else key: influence for key, influence in estimate.influences.items()}
    return replace(estimate, influences=influences)


def _flaw_figures(report: ModelReport) -> dict[str, Figure]:
    """Copies of the training set have no share that compares between checkpoints, and count as all or nothing."""
    figures = {name: figure for name, figure in report.flaw_figures.items() if name in REASONS.values()}
    return figures | ({"copies": Figure(1.0, 0.0)} if "memorisation" in report.flaws else {})


def _figure(estimate: Estimate) -> Figure:
    return Figure(float(estimate.value), standard_error(estimate))


def _with_figures(update: Update, figures: Mapping[str, Figure]) -> Update:
    values: dict[str, Any] = {name: figure.value for name, figure in figures.items()}
    return replace(update, **values, figures={**update.figures, **figures})
