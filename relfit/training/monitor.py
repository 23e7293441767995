"""The monitor for a plain training loop."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, SupportsIndex, Unpack

import torch

from feature_extractors import (
    ALONE,
    BadValues,
    Caveat,
    EmbedKeywords,
    FixedSampling,
    InputError,
    OpenedSets,
    PathLike,
    Processes,
    Supply,
    ValueRanges,
    as_latent_shape,
    check_count,
    check_positive_integer,
)
from relfit.core.arrays import as_tensor
from relfit.core.caller import isolated, unheard, warn
from relfit.core.design import Design, Groups, Labels
from relfit.core.keywords import embed_options
from relfit.core.sets import Paired, Sets
from relfit.core.splits import Rng, Shuffle, as_seed
from relfit.core.validation import MIN_SAMPLES, check_alpha, check_choice
from relfit.discrepancies.table import DISCREPANCIES
from relfit.kernels import default_kernel
from relfit.results.outputs import published
from relfit.training.checkpoint import Checkpoint
from relfit.training.choice import outlook_of
from relfit.training.conditions import Conditions
from relfit.training.flaws import broken_pairs, input_flaws, without_repetition
from relfit.training.history import Update, checkpoint_label
from relfit.training.judge import Judge
from relfit.training.prompt_rater import PromptRater
from relfit.training.rules import DecisionRules, stored_design
from relfit.training.run_state import RunState, fingerprint

_USUAL_SAMPLE_COUNT = 5000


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
    conditions: Any
    tolerate_failures: bool
    paired: Paired
    groups: Groups
    labels: Labels
    prompts: Any
    text_encoder: Any
    distributed: bool
    rng: Rng


class Monitor:
    """Says which checkpoint to keep, when to stop, and what a checkpoint has lost.

    It also tests each checkpoint against the best so far. A whole run of equally good checkpoints is called improved or
    regressed anywhere with probability at most `alpha`, and the same holds for a lost kind.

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
        conditions: One label, prompt or embedding for each sample, the same at every update. A sampling function gets
            its batch of them after the latents or, without `latent_shape`, in place of the batch size.
        tolerate_failures: If a checkpoint gives NaN, or pixels far out of range, warn and record it as "failed" rather
            than raise.
        paired: Whether samples that you draw yourself come from the same latents at every update; "models" is True.
        groups, labels: As in `compare`. A dict goes by "reference" and "samples", and holds for every update, as fixed
            prompts do. A regular expression, or "folders", is applied to each checkpoint's own files. Labels for the
            reference alone name the kinds that can be lost.
        prompts, text_encoder: As in `compare`, with a dict by "reference" and "samples". Every checkpoint must have the
            same prompts, which by default are the `conditions`. Each update then has its `following`.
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
        >>> monitor.update(early + 1, step=1).keep, monitor.update(late, step=2).keep, monitor.keep_step
        (True, True, 2)
    """

    _axis = "step"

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
        conditions: Any = None,
        tolerate_failures: bool = False,
        paired: Paired = False,
        groups: Groups = None,
        labels: Labels = None,
        prompts: Any = None,
        text_encoder: Any = None,
        distributed: bool = False,
        rng: Rng = 0,
        **options: Unpack[EmbedKeywords],
    ) -> None:
        settings = embed_options(Monitor, options, extractor=extractor, weights=weights, value_range=value_range)
        check_choice("metric", metric, [name for name, each in DISCREPANCIES.items() if each.monitors])
        check_alpha(alpha)
        if (design := Design(paired, groups, labels, prompts, text_encoder)).paired == "all":
            raise InputError("paired is 'all', but the monitor cannot pair its samples with the reference's.")
        check_positive_integer("sample_batch_size", sample_batch_size)
        if planned_updates is not None:
            check_positive_integer("planned_updates", planned_updates)
        if sample_count is not None:
            check_positive_integer("sample_count", sample_count)
            check_count("sample_count", sample_count, MIN_SAMPLES)
        self._conditions = None if conditions is None else Conditions(conditions)
        if self._conditions is not None:
            sample_count = sample_count or len(self._conditions.values)
            self._conditions.check_count(sample_count, "sample_count")
        self._tolerate_failures, seed = tolerate_failures, as_seed(rng)
        ranges = settings.value_range
        if isinstance(ranges, Mapping):
            for key in ranges:
                check_choice("a name in value_range", key, ("reference", "samples"))
            settings = replace(settings, value_range={"reference": ranges.get("reference")})
        opened = OpenedSets(
            {"reference": reference}, settings, reference="reference", min_count=MIN_SAMPLES, more_to_come=True
        )
        loaded = opened.extract()
        embedding, self._rater = loaded.sets["reference"], None
        with isolated():
            features = as_tensor(embedding.features, "reference").to("cpu", copy=True)
            bandwidths = default_kernel(features).bandwidth
        embedding = replace(embedding, features=features.numpy())
        if design.has_prompts:
            self._rater = PromptRater(design, self._conditions, opened.supplies["reference"], embedding, settings)
        self._reference = replace(embedding, skipped={}, taken_rows=None)
        self._extractor, self._distributed = loaded.extractor, distributed
        # A user's own network is looked at anew each time, so that a change in its weights is noticed.
        reused = loaded.extractor if isinstance(extractor, str | os.PathLike) and loaded.extractor else extractor
        self._options = replace(
            settings, extractor=reused, value_range=ranges, cache=False, progress=options.get("progress", False)
        )

        count = sample_count or min(len(features), _USUAL_SAMPLE_COUNT)
        planned = planned_updates and int(planned_updates)
        rules = DecisionRules(metric, float(alpha), planned, bandwidths, **stored_design(design, len(features)))
        sampling = FixedSampling(int(count), int(sample_batch_size), as_latent_shape(latent_shape), seed)
        self._run = RunState(rules, sampling, loaded.identity, fingerprint(features))
        self._judge = Judge(self._run, self._reference, settings.device, self._rater)
        self._free_device_memory()
        is_plain = groups is None and labels is None and not design.has_prompts
        repeats = self._conditions.repeat_warnings() if self._conditions and is_plain else []
        self._note([*loaded.warnings, *repeats, *design.unused])

    @property
    def history(self) -> list[dict[str, Any]]:
        """One flat dict for each update."""
        return [update.to_dict() for update in self._run.updates]

    @property
    def keep_step(self) -> int | None:
        """That of the closest checkpoint. One that has lost a kind, or collapsed, must be twice as close."""
        return self._run.updates[-1].keep_step if self._run.updates else None

    @property
    def keep_name(self) -> str | None:
        return self._run.updates[-1].keep_name if self._run.updates else None

    @property
    def best_step(self) -> int | None:
        """That of the last significant improvement, which may lie far behind the checkpoint to keep."""
        return self._run.best.step if self._run.best else None

    @property
    def best_name(self) -> str | None:
        return self._run.best.name if self._run.best else None

    def should_stop(self, patience: int) -> bool:
        """Whether `patience` updates in a row have brought nothing better, and the run's gain is shown to be small."""
        check_positive_integer("patience", patience)
        outlook = outlook_of(self._run.updates, patience)
        self._note([outlook.warning] if outlook.warning else [])
        return outlook.should_stop

    def update(self, samples: Any, step: int | None = None, *, name: str | None = None) -> Update:
        """Judge a checkpoint by its images, its features or a sampling function. An error changes nothing.

        A `name`, such as "ema" or "raw", tells several checkpoints of one step apart. All compete to be kept.
        """
        step = len(self._run.updates) if step is None else step
        if not isinstance(step, SupportsIndex):
            raise InputError(f"step must be a whole number; got {step!r}.")
        return self._update(samples, int(step), None if name is None else str(name))

    def _update(self, samples: Any, step: Any, name: str | None) -> Update:
        run, previous, title = self._run, self._run.best, checkpoint_label(step, name, self._axis)
        processes = Processes.of_process_group() if self._distributed else ALONE
        try:
            with processes.together():
                opened = self._open(samples, title, processes)
                loaded = opened.extract() if opened else None
            part, shuffle = loaded.sets[title] if loaded else None, Shuffle(run.sampler.seed)
            self._read_prompts(opened.supplies[title] if opened else None, title, processes)
            checkpoint = Checkpoint.gathered(step, name, part, run.rules, shuffle, processes)
            checkpoint = replace(checkpoint, latents=self._latents(samples, checkpoint), axis=self._axis)
            classes = self._conditions.classes if self._conditions and callable(samples) else ()
            review, doubts = processes.gather(self._judge.decide(checkpoint, classes))[0]
        except BadValues as error:
            if not self._tolerate_failures:
                raise
            message = Caveat(
                f"The checkpoint at {title} has failed, and was not judged. The error was “{error}”", "failed"
            )
            run.warnings += unheard([message], run.warnings)
            failure = run.record_failure(step, name, self._axis)
            warn([message])
            return failure
        finally:
            self._free_device_memory()

        run.record(review.update, checkpoint)
        run.album = review.album
        flaws = input_flaws(loaded, title) if loaded else []
        if previous and run.rules.paired and not callable(samples):
            flaws += broken_pairs(previous, checkpoint)
        flaws, losses = without_repetition(flaws, review)
        self._judged(checkpoint, [*flaws, *doubts, *run.drift_warnings(part.value_range if part else None)], losses)
        return review.update

    def _judged(self, checkpoint: Checkpoint, doubts: Sequence[str], losses: Sequence[str]) -> None:
        self._note(doubts)
        warn(losses)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so `torch.load` reads it with `weights_only=True`."""
        return self._run.for_sharing().to_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run, with its level, kernel and latents. The reference and extractor must be the same."""
        saved = RunState.from_dict(state)
        self._run.check_can_resume(saved)
        if self._conditions is not None:
            self._conditions.check_count(saved.sampler.count, "the saved run's sample count")
        self._run, self._judge = saved, Judge(saved, self._reference, self._options.device, self._rater)

    def to_html(self, path: PathLike | None = None) -> str:
        """A report of the run, with its curves and its losses. It is also written to `path` if that is given."""
        from relfit.report import html

        if self._run.best is None:
            raise InputError("There is nothing to report before the first update that does not fail.")
        exhibits = self._judge.exhibits(self._run.best, self._run.rival)
        return published(html.run_page(self._run.for_sharing(), self._reference, self._judge.kinds, exhibits), path)

    def _open(self, samples: Any, title: str, processes: Processes) -> OpenedSets | None:
        """This process's part of the samples. There may be too few batches for it to have one."""
        options, sampling = self._options, self._run.sampler
        if callable(samples):
            if not (own := processes.share(sampling.batch_count)):
                return None
            samples = sampling.batches(
                samples, options.device, own, self._conditions.values if self._conditions else None
            )
        if isinstance(options.value_range, Mapping):
            options = replace(options, value_range={title: options.value_range.get("samples")})
        sources = {"reference": self._reference, title: samples}
        return OpenedSets(sources, options, reference="reference", seed=processes.rank)

    def _read_prompts(self, supply: Supply | None, title: str, processes: Processes) -> None:
        """Samples that share a prompt are a group for the whole run."""
        if self._rater is None:
            return
        if supply is None or processes.size > 1:  # a list of prompts is about all the processes' samples
            count = sum(processes.gather(supply.count if supply else 0))
            supply = OpenedSets({title: torch.zeros(count, 1)}, self._options).supplies[title]
        run, names = self._run, Sets({"samples": supply.names}, self._reference.source_names())
        groups = self._rater.read(supply, title, run.rules.design(["samples"]).given_to(names).groups)
        if run.best is None:
            as_lists = {name: each.tolist() for name, each in groups.items()}
            run.rules = replace(run.rules, groups=as_lists or None, group_pattern=None)

    def _latents(self, samples: Any, checkpoint: Checkpoint) -> str | None:
        if not callable(samples):
            return "the user's" if self._run.rules.paired else None
        return "the monitor's" + (f", with the conditions {self._conditions.digest}" if self._conditions else "")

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
