"""Measuring a checkpoint, and testing it against the best so far."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from feature_extractors import FeatureSet
from relfit.core.caller import isolated
from relfit.core.dependence import dependence_warnings
from relfit.core.estimate import Estimate, standard_error, unit_totals
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.readings import counted_from_zero
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import BLOCK_ROWS, KnownBalls
from relfit.discrepancies.standings import MeasureOptions
from relfit.exhibits.galleries import Exhibits, find_exhibits
from relfit.kernels import Gaussian
from relfit.training.checkpoint import Checkpoint
from relfit.training.choice import with_choice
from relfit.training.conditions import PromptRater
from relfit.training.history import Figure, Status, Update
from relfit.training.run_state import RunState
from relfit.training.watch import Kinds, Review, Watch
from relfit.workflows.reference import Reference

CHECKPOINT = "the checkpoint"
_MOST_BALLS = 2 * BLOCK_ROWS  # those of a large reference would take as long as the distance
_LEAST_DISPERSION = 0.5  # of an amount, as a share of the variance of a Poisson count
_STATUS_OF_WINNER: dict[str | None, Status] = {"q": "improved", "p": "regressed", None: "unchanged"}


class Judge:
    """It keeps only what follows from the run's state, and computes that again after resuming."""

    def __init__(self, run: RunState, real: FeatureSet, device: Any, rater: PromptRater | None) -> None:
        self._run, self._real, self._device, self._rater = run, real, device, rater
        self._shuffle = Shuffle(run.sampler.seed)
        options = MeasureOptions(self._shuffle, Gaussian(run.rules.bandwidths))
        self._reference = Reference(options, KnownBalls(run.block_sizes, _MOST_BALLS))
        self._estimates: dict[Checkpoint, Estimate] = {}
        self._reference_term: Estimate | None = None
        with isolated():
            classes = run.rules.reference_classes or real.labels
            self.kinds = Kinds.of(torch.as_tensor(real.features, device="cpu"), classes, run.cells, self._shuffle)
        run.cells = self.kinds.centres

    @isolated()
    def decide(self, checkpoint: Checkpoint, classes: Any = ()) -> tuple[Review, list[str]]:
        """And any lasting doubts, such as of dependent rows, for which the samples' `classes` are no cause."""
        run = self._run
        samples = self._on_device(self._sets_of(checkpoint))
        warnings = dependence_warnings(samples, {"reference": self._real.labels, CHECKPOINT: classes})
        review, doubts = self._examined(self._tested(checkpoint, samples), checkpoint, samples)
        update = with_choice(review.update, run.updates[-1] if run.updates else None)
        return review._replace(update=update), [*warnings, *doubts]

    def _tested(self, checkpoint: Checkpoint, samples: Samples) -> Update:
        run = self._run
        estimate = self._estimate(checkpoint, samples)
        kept = self._estimates
        if self._reference_term is None or run.best is None:  # it is the same at every step, and cancels in the tests
            rest = self._estimate(checkpoint, samples, whole_distances=True) - estimate
            real = samples.reference_name
            self._reference_term = Estimate(rest.value, {real: rest.influences[real]})
        term = self._reference_term
        distance = _figure(estimate + term)
        described: dict[str, Any] = {"step": checkpoint.step, "name": checkpoint.name, "distance": distance.value}
        as_best = {f"best_{key}": value for key, value in described.items()}
        described |= {"count": len(checkpoint.features), "axis": checkpoint.axis}
        alone = Update(**described, **as_best, status="first", figures={"distance": distance})
        self._estimates = {checkpoint: estimate}
        if run.best is None:
            return alone
        self._estimates[run.best] = kept.get(run.best) or self._estimate(
            run.best, self._on_device(self._sets_of(run.best))
        )
        threshold = run.rules.threshold(len(run.judged))
        paired = checkpoint.is_paired_with(run.best)
        of_best, own_distance = (counted_from_zero(part + term) for part in (self._estimates[run.best], estimate))
        result = relative_test(of_best, own_distance, Level(threshold))
        figures = {key: getattr(result, key) for key in ("difference", "stderr", "pvalue")}
        best = as_best if result.better == "q" else run.best_fields
        status = _STATUS_OF_WINNER[result.better]
        return replace(alone, **best, **figures, status=status, threshold=threshold, paired=paired)

    def _examined(self, update: Update, checkpoint: Checkpoint, samples: Samples) -> tuple[Review, list[str]]:
        """With all that the distance does not see, and any doubts about the critic."""
        run = self._run
        update = self._counted_in_balls(update, samples)
        real = torch.as_tensor(self._real.features, device="cpu")
        following, doubts = self._rater.rate(checkpoint.features, real, self._reference) if self._rater else (None, [])
        update = _with_figures(update, {"following": _figure(following)} if following else {})
        sets = self._sets_of(checkpoint)
        level = Level(run.rules.threshold(len(run.judged) + 1))
        repeats = self._reference.find_repeats(sets, samples, level)[CHECKPOINT]
        update = replace(update, repeats=repeats.share)
        return Watch(self.kinds, self._real).review(update, checkpoint, repeats, run.judged, run.album), doubts

    def _counted_in_balls(self, update: Update, samples: Samples) -> Update:
        """With its realism, its variety and the amount of each kind. The real images' luck is the same at every step,
        so an amount's error is only that of the samples."""
        with_kinds = samples.with_columns(kinds={samples.reference_name: self.kinds.members})
        counts = self._reference.count_in_balls(with_kinds)
        traits = {name: _figure((-1 * by_set[CHECKPOINT]).shifted(1)) for name, by_set in counts.shortfalls.items()}
        parts = torch.from_numpy(counts.amounts[CHECKPOINT])
        groups = samples.groups_of(CHECKPOINT)
        values = parts.mean(0)
        errors = unit_totals([parts], [None if groups is None else groups.cpu()]).norm(dim=0)
        # Junk samples that all graze the same balls hardly vary. A sharper checkpoint's amount varies as a count does.
        due = torch.from_numpy(self.kinds.shares * len(parts)).clamp_min(1)
        errors = errors.maximum((_LEAST_DISPERSION * values / due).sqrt())
        amounts = dict(zip(self.kinds.names, map(Figure, values.tolist(), errors.tolist()), strict=True))
        return replace(_with_figures(update, traits), amounts=amounts)

    def whole_distance(self, checkpoint: Checkpoint) -> Estimate:
        """Of the one that was judged last. It does not hold on to the checkpoint."""
        assert self._reference_term is not None
        whole = counted_from_zero(self._estimates[checkpoint] + self._reference_term)
        named = {
            checkpoint.label if key is checkpoint else key: influence for key, influence in whole.influences.items()
        }
        return replace(whole, influences=named)

    @isolated()
    def exhibits(self, best: Checkpoint | None, rival: Checkpoint | None, title: str = "best") -> Exhibits | None:
        """The galleries of two checkpoints, allowing for the data having picked that pair."""
        if best is None or rival is None:
            return None
        run = self._run
        models = {
            rival.label: rival.as_feature_set(run.extractor),
            f"{best.label} [{title}]": best.as_feature_set(run.extractor),
        }
        sets = Sets(models, self._real, "models" if best.is_paired_with(rival) else None)
        level = Level(run.rules.alpha).divided(math.comb(len(run.judged), 2))
        return find_exhibits(sets, self._on_device(sets), level, self._shuffle)

    def _sets_of(self, checkpoint: Checkpoint) -> Sets[FeatureSet]:
        return Sets({CHECKPOINT: checkpoint.as_feature_set(None)}, self._real)

    def _on_device(self, sets: Sets[FeatureSet]) -> Samples:
        return self._run.rules.design(sets.models).prepare(sets, self._device)

    def _estimate(self, checkpoint: Checkpoint, samples: Samples, whole_distances: bool = False) -> Estimate:
        """Computed on a GPU if there is one, and kept on the CPU."""
        (measurement,) = self._reference.measure(
            samples, [self._run.rules.metric], whole_distances=whole_distances
        ).values()
        (estimate,) = measurement.estimates.values()
        (of_samples,), reference = estimate.models, estimate.influences[samples.reference_name]
        of_samples = replace(of_samples, units=checkpoint.pairing if of_samples.groups is None else of_samples.groups)
        return replace(estimate, influences={checkpoint: of_samples, samples.reference_name: reference}).on_cpu()


def _figure(estimate: Estimate) -> Figure:
    return Figure(float(estimate.value), standard_error(estimate))


def _with_figures(update: Update, figures: Mapping[str, Figure]) -> Update:
    values: dict[str, Any] = {name: figure.value for name, figure in figures.items()}
    return replace(update, **values, figures={**update.figures, **figures})
