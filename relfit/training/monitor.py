"""The monitor for a plain training loop."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, SupportsIndex

from feature_extractors import (
    ALONE,
    BadValues,
    Equalised,
    FixedSampling,
    InputError,
    PathLike,
    Processes,
    as_latent_shape,
    as_remark,
    check_count,
    check_positive_integer,
    unlike_pairs,
)
from relfit.core.arrays import MIN_SAMPLES, check_alpha, check_choice, no_effect
from relfit.core.caller import embed_options, warn
from relfit.core.design import Design, Groups, Labels
from relfit.core.sets import Paired
from relfit.core.splits import Rng, as_seed
from relfit.core.used_design import UsedDesign
from relfit.discrepancies.table import DISCREPANCIES
from relfit.kernels import Whitened
from relfit.results.reported import published
from relfit.training.checkpoint import Checkpoint, DecisionRules, whitens
from relfit.training.choice import outlook_of
from relfit.training.conditions import Conditions
from relfit.training.history import Update
from relfit.training.run_state import RunState
from relfit.training.session import Session
from relfit.training.tracking import run_page


class Monitor:
    """Says which checkpoint to keep, when to stop, and what a checkpoint has lost.

    It also tests each checkpoint against the one that is kept. A whole run of equally good checkpoints is called
    improved or regressed anywhere with probability at most `alpha`, and the same holds for a lost kind.

    Args:
        reference: Real images or their features. They are embedded once, here.
        train: The training images. With them, each checkpoint is tested for copying those too.
        metric: "mmd" or "kid". The test is `rel_mmd` or `rel_kid`, with its assumptions.
        kernel: Of the MMD: "whitened", which is the default, or "plain" for that of `rel_mmd`.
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
            reference alone name the kinds that can be lost. Those for the samples alone go with its folders.
        prompts, text_encoder: As in `compare`, with a dict by "reference" and "samples". Every checkpoint must have the
            same prompts, which by default are the `conditions`. Each update then has its `following`.
        as_is: As in `compare`. The first checkpoint and the reference settle the size and the compression of all.
        independent: As in `compare`.
        distributed: Whether all processes of the default group call `update` together, each with its own
            part of the samples. If false, no collective call is ever made.
        rng: Seeds the latents and the report's splits.
        value_range: Black and white in the samples. The reference's own values tell its range, where they can. To
            give both, pass {"samples": (-1, 1), "reference": (0, 1)}.
        **options: Those of `embed`, such as `extractor`.

    Example:
        >>> import numpy, relfit
        >>> data, early, late = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> monitor = relfit.Monitor(data)
        >>> monitor.update(early + 1, step=1).keep, monitor.update(late, step=2).keep, monitor.keep_step
        (True, True, 2)
    """

    def __init__(
        self,
        reference: Any,
        *,
        train: Any = None,
        metric: str = "mmd",
        kernel: Whitened | str | None = None,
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
        as_is: bool = False,
        independent: bool = False,
        distributed: bool = False,
        rng: Rng = 0,
        **options: Any,
    ) -> None:
        settings = embed_options(Monitor, options)
        check_choice("metric", metric, [name for name, discrepancy in DISCREPANCIES.items() if discrepancy.monitors])
        check_alpha(alpha)
        design = Design(paired, groups, labels, prompts, text_encoder, independent)
        if design.paired == "all":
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
        self._tolerate_failures, self._distributed = tolerate_failures, distributed
        self._shows_progress = options.get("progress", False)  # at each update
        planned = planned_updates and int(planned_updates)
        rules = DecisionRules(metric, float(alpha), planned, is_whitened=whitens(kernel) and metric == "mmd")
        sampling = FixedSampling(
            int(sample_count or 0), int(sample_batch_size), as_latent_shape(latent_shape), as_seed(rng)
        )
        self._new_session = partial(
            Session,
            options=settings,
            design=design,
            rules=rules,
            sampling=sampling,
            savings=None if as_is else [],
            conditions=self._conditions,
        )
        self._session = self._new_session(reference, train=train)
        unused = no_effect("kernel", kernel is not None and metric != "mmd", "KID has its own")
        self._note([*self._session.warnings, *design.unused, *unused])

    @property
    def history(self) -> list[dict[str, Any]]:
        """One flat dict for each update."""
        return [update.to_dict() for update in self._run.updates]

    @property
    def keep_step(self) -> int | None:
        """That of the closest checkpoint that neither repeats itself nor copies. A loss doubles a distance."""
        return self._run.updates[-1].keep_step if self._run.updates else None

    @property
    def keep_name(self) -> str | None:
        return self._run.updates[-1].keep_name if self._run.updates else None

    @property
    def design(self) -> UsedDesign | None:
        """How the latest checkpoint's rows were taken to belong together."""
        return self._run.judged[-1].design if self._run.judged else None

    @property
    def equalised(self) -> Equalised | None:
        """What is done to make the samples and the reference alike."""
        return self._session.equalised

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
        step = int(step)
        name = None if name is None else str(name)
        kept = self._run.kept
        processes = Processes.of_process_group() if self._distributed else ALONE
        latents = partial(self._latents, samples)
        try:
            judged = self._session.add(
                samples, step, name, latents, processes=processes, cache=False, progress=self._shows_progress
            )
        except BadValues as error:
            if not self._tolerate_failures:
                raise
            update, warning = self._session.add_failure(error, step, name)
            warn([warning])
            return update
        equalised = self.equalised
        self._note([*judged.doubts, *([as_remark(str(equalised))] if equalised else [])])
        if kept and self._run.rules.paired and not callable(samples) and judged.checkpoint.is_paired_with(kept):
            checkpoints = {"the kept checkpoint": kept, "the latest checkpoint": judged.checkpoint}
            self._note(
                unlike_pairs({title: checkpoint.as_feature_set(None) for title, checkpoint in checkpoints.items()})
            )
        warn(judged.losses)
        return judged.update

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so `torch.load` reads it with `weights_only=True`."""
        return self._run.for_sharing().to_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run, with its level, kernel and latents. The reference must be the same.

        Unless this monitor was given an extractor or a precision, it takes those of the saved run.
        """
        saved, session = RunState.from_dict(state), self._session
        if saved.extractor and session.state.extractor and not saved.extractor.agrees_with(session.state.extractor):
            session = self._new_session(**session.sources, like=saved.extractor)
        session.state.check_can_resume(saved)
        if self._conditions is not None:
            self._conditions.check_count(saved.sampler.count, "the saved run's sample count")
        session.resume(saved)
        self._session = session

    def to_html(self, path: PathLike | None = None) -> str:
        """A report of the run, with its curves and its losses. It is also written to `path` if that is given."""
        if self._run.kept is None:
            raise InputError("There is nothing to report before the first update that does not fail.")
        judge = self._session.judge
        exhibits = judge.exhibits(self._run.kept, self._run.rival)
        return published(run_page(self._run.for_sharing(), self._session.real, judge.kinds, exhibits), path)

    def _latents(self, samples: Any, checkpoint: Checkpoint) -> str | None:
        if not callable(samples):
            return "the user's" if self._run.rules.paired else self._session.latents_seen(checkpoint, self._run.kept)
        return "the monitor's" + (f", with the conditions {self._conditions.digest}" if self._conditions else "")

    def _note(self, warnings: Sequence[str]) -> None:
        warn(self._session.note(warnings))

    @property
    def _run(self) -> RunState:
        return self._session.state
