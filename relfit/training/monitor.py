"""The monitor for a plain training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, SupportsIndex, Unpack

import torch

from feature_extractors import (
    ALONE,
    EmbedKeywords,
    EmbedOptions,
    FeatureSet,
    FixedSampling,
    InputError,
    PathLike,
    Processes,
    ValueRange,
    ValueRanges,
    as_latent_shape,
    check_count,
    check_positive_integer,
    extract,
    format_range,
    unlike_pairs,
)
from relfit.core.arrays import as_tensor
from relfit.core.by_class import estimate_by_class
from relfit.core.caller import isolated, unheard, warn
from relfit.core.dependence import neighbour_warnings
from relfit.core.design import ByRow
from relfit.core.estimate import Estimate
from relfit.core.inference import relative_test
from relfit.core.keywords import embed_options
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.validation import MIN_SAMPLES, check_alpha, check_choice
from relfit.discrepancies.mmd import Mmd
from relfit.discrepancies.table import DISCREPANCIES
from relfit.exhibits.collection import find_exhibits
from relfit.kernels import default_kernel
from relfit.training.checkpoint import Checkpoint
from relfit.training.design import as_stored, checkpoint_groups, with_run_design
from relfit.training.history import Status, Update
from relfit.training.run_state import DecisionRules, RunState, fingerprint
from relfit.workflows.loading import on_device

_USUAL_SAMPLE_COUNT = 5000
_STATUS_OF_WINNER: dict[str | None, Status] = {"q": "improved", "p": "regressed", None: "unchanged"}


class MonitorKeywords(EmbedKeywords, total=False):
    """The options of `Monitor`, for the adapters that pass them on."""

    extractor: Any
    weights: PathLike | None
    value_range: ValueRanges | None
    metric: str
    alpha: float
    planned_updates: int | None
    latent_shape: int | Sequence[int] | None
    sample_count: int | None
    sample_batch_size: int
    paired: bool
    groups: ByRow | None
    labels: ByRow | None
    distributed: bool
    rng: Rng


class Monitor:
    """Tests each checkpoint against the best so far.

    A whole run of equally good checkpoints raises a false flag with probability at most `alpha`.

    Args:
        reference: Real images or their features. They are embedded once, here.
        metric: "mmd" or "kid". The test is `rel_mmd` or `rel_kid`, with its assumptions.
        alpha: The chance of any false flag in a whole run.
        planned_updates: If given, α is spent evenly over that many updates. Otherwise the t-th test gets
            α / (t (t + 1)), so that the run may go on for ever.
        latent_shape: If given, a sampling function gets fixed standard normal latents (batch, *latent_shape).
            Otherwise it gets the batch size, and draws from global generators that are seeded for it.
        sample_count: How many samples to draw; by default as many as the reference has, up to 5,000.
        sample_batch_size: How many to draw at a time.
        paired: Whether samples that you draw yourself come from the same latents at every update.
        groups, labels: As in `rel_mmd`, by "reference" and "samples". They hold for every update, as fixed prompts do.
        distributed: Whether all processes of the default group call `update` together, each with its own
            part of the samples. If false, no collective call is ever made.
        rng: Seeds the latents and the report's splits.
        value_range: Black and white in the samples. The reference's own values tell its range, where they can. To
            give both, pass {"samples": (-1, 1), "reference": (0, 1)}.
        extractor, weights, **options: As in `embed`.

    Example:
        >>> import numpy, relfit
        >>> data, early, late = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> monitor = relfit.Monitor(data)
        >>> monitor.update(early + 1, step=1).status, monitor.update(late, step=2).status
        ('first', 'improved')
    """

    def __init__(
        self,
        reference: Any,
        *,
        extractor: Any = "auto",
        weights: PathLike | None = None,
        value_range: ValueRanges | None = None,
        metric: str = "mmd",
        alpha: float = 0.05,
        planned_updates: int | None = None,
        latent_shape: int | Sequence[int] | None = None,
        sample_count: int | None = None,
        sample_batch_size: int = 100,
        paired: bool = False,
        groups: ByRow | None = None,
        labels: ByRow | None = None,
        distributed: bool = False,
        rng: Rng = 0,
        **options: Unpack[EmbedKeywords],
    ) -> None:
        settings = embed_options(Monitor, options, extractor=extractor, weights=weights, value_range=value_range)
        check_choice("metric", metric, [name for name, each in DISCREPANCIES.items() if each.monitors])
        check_alpha(alpha)
        check_positive_integer("sample_batch_size", sample_batch_size)
        if planned_updates is not None:
            check_positive_integer("planned_updates", planned_updates)
        if sample_count is not None:
            check_positive_integer("sample_count", sample_count)
            check_count("sample_count", sample_count, MIN_SAMPLES)
        seed = as_seed(rng)
        ranges = settings.value_range
        if isinstance(ranges, Mapping):
            for key in ranges:
                check_choice("a name in value_range", key, ("reference", "samples"))
            settings = replace(settings, value_range={"reference": ranges.get("reference")})
        loaded = extract(
            {"reference": reference}, settings, reference="reference", min_count=MIN_SAMPLES, more_to_come=True
        )
        embedding = loaded.sets["reference"]
        with isolated():
            features = as_tensor(embedding.features, "reference").to("cpu", copy=True)
            bandwidths = default_kernel(features).bandwidth
        self._reference = replace(embedding, features=features.numpy())
        self._extractor, self._distributed = loaded.extractor, distributed
        # A user's own network is looked at anew each time, so that a change in its weights is noticed.
        reused = extractor if callable(extractor) or loaded.extractor is None else loaded.extractor
        self._options = replace(
            settings, extractor=reused, value_range=ranges, cache=False, progress=options.get("progress", False)
        )

        count = sample_count or min(len(features), _USUAL_SAMPLE_COUNT)
        design = [as_stored(given, option, len(features)) for given, option in ((groups, "groups"), (labels, "labels"))]
        self._run = RunState(
            DecisionRules(
                metric, float(alpha), planned_updates and int(planned_updates), bandwidths, bool(paired), *design
            ),
            FixedSampling(int(count), int(sample_batch_size), as_latent_shape(latent_shape), seed),
            loaded.identity,
            fingerprint(features),
        )
        # Both follow from the state, and are computed again after resuming.
        self._best_estimate: Estimate | None = None
        self._reference_term: float | None = None
        self._free_device_memory()
        self._note(loaded.warnings)

    @property
    def history(self) -> list[dict[str, Any]]:
        """One flat dict for each update."""
        return [update.to_dict() for update in self._run.updates]

    @property
    def best_step(self) -> int | None:
        return self._run.best.step if self._run.best else None

    def should_stop(self, patience: int) -> bool:
        """Whether `patience` updates in a row have failed to improve on the best."""
        check_positive_integer("patience", patience)
        recent = self._run.updates[-patience:]
        return len(recent) == patience and all(update.status in ("regressed", "unchanged") for update in recent)

    def update(self, samples: Any, step: int | None = None) -> Update:
        """Judge a checkpoint by its images, its features or a sampling function. An error changes nothing."""
        run = self._run
        step = len(run.updates) if step is None else step
        if not isinstance(step, SupportsIndex):
            raise InputError(f"step must be a whole number; got {step!r}.")
        processes, name = Processes.of_process_group() if self._distributed else ALONE, f"step {int(step)}"
        latents = "the monitor's" if callable(samples) else "the user's" if run.rules.paired else None
        try:
            with processes.together():
                own = processes.share(run.sampler.batch_count)
                source = run.sampler.batches(samples, self._options.device, own) if callable(samples) else samples
                loaded = extract(
                    {"reference": self._reference, name: source}, self._options_for(name), reference="reference"
                )
            checkpoint = Checkpoint.gathered(
                int(step),
                loaded.sets[name],
                latents,
                checkpoint_groups(run.rules),
                Shuffle(run.sampler.seed),
                processes,
            )
            estimate, dependence = self._estimate(checkpoint)
            update = processes.gather(self._judge(checkpoint, estimate))[0]
        finally:
            self._free_device_memory()

        run.updates.append(update)
        previous = run.best
        if update.status in ("first", "improved"):
            run.rival, run.best, self._best_estimate = run.best, checkpoint, estimate
        else:
            run.rival = checkpoint
        # Under one name at every step, so that a lasting flaw is reported once.
        flaws = [type(warning)(warning.replace(name, "the checkpoint")) for warning in loaded.warnings]
        if previous and run.rules.paired and not callable(samples) and checkpoint.is_paired_with(previous):
            flaws += unlike_pairs(
                {"the best": previous.as_feature_set(None), "the latest checkpoint": checkpoint.as_feature_set(None)}
            )
        self._note([*flaws, *dependence, *self._drift_warnings(loaded.sets[name].value_range)])
        return update

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so `torch.load` reads it with `weights_only=True`."""
        return self._run.to_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run, with its level, kernel and latents. The reference and extractor must be the same."""
        saved = RunState.from_dict(state)
        self._run.check_can_resume(saved)
        self._run, self._best_estimate, self._reference_term = saved, None, None

    def to_html(self, path: PathLike | None = None) -> str:
        """A report of the run with its curve and galleries, also written to `path` if that is given."""
        from relfit.report import html

        run, exhibits = self._run, None
        if run.best is None:
            raise InputError("There is nothing to report before the first update.")
        if run.rival is not None:
            models = {
                f"step {run.rival.step}": run.rival.as_feature_set(run.extractor),
                f"step {run.best.step} (best)": run.best.as_feature_set(run.extractor),
            }
            sets = Sets(models, self._reference, "models" if run.best.is_paired_with(run.rival) else None)
            with isolated():
                samples = self._samples(sets)
                exhibits = find_exhibits(sets, samples, run.rules.alpha, Shuffle(run.sampler.seed))
        return html.publish(html.run_page(run, len(self._reference), exhibits), path)

    def _options_for(self, name: str) -> EmbedOptions:
        ranges = self._options.value_range
        return replace(
            self._options, value_range={name: ranges.get("samples")} if isinstance(ranges, Mapping) else ranges
        )

    def _samples(self, sets: Sets[FeatureSet]) -> Samples:
        return with_run_design(sets.holding(on_device(sets.named, self._options.device)), self._run.rules)

    @isolated()
    def _estimate(self, checkpoint: Checkpoint) -> tuple[Estimate, tuple[str, ...]]:
        """Computed on a GPU if there is one, and kept on the CPU. It comes with any warning of dependent rows."""
        samples = self._samples(Sets({"the checkpoint": checkpoint.as_feature_set(None)}, self._reference))
        mmd = Mmd([self._run.rules.kernel])
        ((estimate,),) = estimate_by_class(samples, lambda part: mmd.estimates(part, None)).values()
        if self._reference_term is None:
            self._reference_term = float(mmd.reference_terms(samples)[0])
        return estimate.on_cpu(), neighbour_warnings(samples, {"reference": self._reference.labels})

    def _judge(self, checkpoint: Checkpoint, estimate: Estimate) -> Update:
        run, step, distance = self._run, checkpoint.step, float(estimate.value) + (self._reference_term or 0)
        count = len(checkpoint.features)
        alone = Update(
            step=step, status="first", distance=distance, count=count, best_step=step, best_distance=distance
        )
        if run.best is None:
            return alone
        self._best_estimate = self._best_estimate or self._estimate(run.best)[0]
        threshold, paired = run.rules.threshold(len(run.updates)), checkpoint.is_paired_with(run.best)
        result = relative_test(self._best_estimate, estimate, paired="models" if paired else None, alpha=threshold)
        best = alone if result.better == "q" else run.updates[-1]
        return replace(
            alone,
            status=_STATUS_OF_WINNER[result.better],
            best_step=best.best_step,
            best_distance=best.best_distance,
            difference=result.difference,
            stderr=result.stderr,
            pvalue=result.pvalue,
            threshold=threshold,
            paired=paired,
        )

    def _drift_warnings(self, value_range: ValueRange | None) -> list[str]:
        run, warnings = self._run, []
        if run.value_range and value_range and run.value_range != value_range:
            warnings.append(
                f"Pixel values were read as {format_range(run.value_range)} before, and as {format_range(value_range)} "
                f"at step {run.updates[-1].step}, so some update misread them. Give the monitor value_range."
            )
        run.value_range = value_range or run.value_range
        if run.rules.planned_updates and len(run.updates) > run.rules.planned_updates:
            warnings.append(
                f"The run has gone past its {run.rules.planned_updates} planned updates, so its chance of "
                "a false flag now exceeds α."
            )
        return warnings

    def _note(self, warnings: Sequence[str]) -> None:
        """Each kind once, though its figures change from step to step."""
        new = unheard(warnings, self._run.warnings)
        self._run.warnings += new
        warn(new)

    def _free_device_memory(self) -> None:
        if self._extractor is not None and self._extractor.runtime.device.type != "cpu":
            self._extractor.release()
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
