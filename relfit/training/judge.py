"""Testing a checkpoint against the best so far."""

import math
from dataclasses import replace
from typing import Any

from feature_extractors import FeatureSet
from relfit.core.caller import isolated
from relfit.core.dependence import dependence_warnings
from relfit.core.estimate import Estimate
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import MeasureOptions, measure
from relfit.exhibits.model_pair import Exhibits, find_exhibits
from relfit.kernels import Gaussian
from relfit.training.checkpoint import Checkpoint
from relfit.training.history import Status, Update
from relfit.training.run_state import RunState

CHECKPOINT = "the checkpoint"
_STATUS_OF_WINNER: dict[str | None, Status] = {"q": "improved", "p": "regressed", None: "unchanged"}


class Judge:
    """It keeps only what follows from the run's state, and computes that again after resuming."""

    def __init__(self, run: RunState, reference: FeatureSet, device: Any) -> None:
        self._run, self._reference, self._device = run, reference, device
        self._estimates: dict[Checkpoint, Estimate] = {}
        self._reference_term: float | None = None

    @isolated()
    def decide(self, checkpoint: Checkpoint, classes: Any = ()) -> tuple[Update, tuple[str, ...]]:
        """The update, and any warning of dependent rows, for which the samples' `classes` are no cause."""
        run, samples = self._run, self._samples_of(checkpoint)
        estimate, kept = self._estimate(checkpoint, samples), self._estimates
        if self._reference_term is None:  # it is the same at every step, and cancels in the tests
            self._reference_term = float(self._measured(samples, whole_distances=True).value) - float(estimate.value)
        distance = float(estimate.value) + self._reference_term
        warnings = dependence_warnings(samples, {"reference": self._reference.labels, CHECKPOINT: classes})
        own: dict[str, Any] = {"step": checkpoint.step, "name": checkpoint.name, "distance": distance}
        as_best = {f"best_{key}": value for key, value in own.items()}
        alone = Update(**own, **as_best, status="first", count=len(checkpoint.features))
        self._estimates = {checkpoint: estimate}
        if run.best is None:
            return alone, warnings
        self._estimates[run.best] = kept.get(run.best) or self._estimate(run.best, self._samples_of(run.best))
        threshold, paired = run.rules.threshold(len(run.judged)), checkpoint.is_paired_with(run.best)
        result = relative_test(self._estimates[run.best], estimate, Level(threshold))
        figures = {key: getattr(result, key) for key in ("difference", "stderr", "pvalue")}
        best, status = as_best if result.better == "q" else run.best_fields, _STATUS_OF_WINNER[result.better]
        return replace(alone, **best, **figures, status=status, threshold=threshold, paired=paired), warnings

    @isolated()
    def exhibits(self) -> Exhibits | None:
        """The galleries of the best checkpoint and its rival, allowing for the data having picked that pair."""
        run = self._run
        if run.best is None or run.rival is None:
            return None
        models = {
            run.rival.label: run.rival.as_feature_set(run.extractor),
            f"{run.best.label} [best]": run.best.as_feature_set(run.extractor),
        }
        sets = Sets(models, self._reference, "models" if run.best.is_paired_with(run.rival) else None)
        level = Level(run.rules.alpha).divided(math.comb(len(run.judged), 2))
        return find_exhibits(sets, self._on_device(sets), level, Shuffle(run.sampler.seed))

    def _samples_of(self, checkpoint: Checkpoint) -> Samples:
        return self._on_device(Sets({CHECKPOINT: checkpoint.as_feature_set(None)}, self._reference))

    def _on_device(self, sets: Sets[FeatureSet]) -> Samples:
        return self._run.rules.design(sets.models).prepare(sets, self._device)

    def _estimate(self, checkpoint: Checkpoint, samples: Samples) -> Estimate:
        """Computed on a GPU if there is one, and kept on the CPU."""
        estimate = self._measured(samples)
        (own,), reference = estimate.models, estimate.influences[samples.reference_name]
        own = replace(own, units=checkpoint.pairing if own.groups is None else own.groups)
        return replace(estimate, influences={checkpoint: own, samples.reference_name: reference}).on_cpu()

    def _measured(self, samples: Samples, whole_distances: bool = False) -> Estimate:
        rules = self._run.rules
        options = MeasureOptions(Shuffle(self._run.sampler.seed), Gaussian(rules.bandwidths), whole_distances)
        (estimate,) = measure(samples, [rules.metric], options)[rules.metric].estimates.values()
        return estimate
