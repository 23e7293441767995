"""The monitor for a plain training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from feature_extractors.audit import audit
from feature_extractors.embedding import Embedding, check_count
from feature_extractors.errors import InputError
from feature_extractors.files import PathLike
from feature_extractors.identity import Identity
from feature_extractors.job import EmbeddingJob, check_same_extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.pixel_values import ValueRange, format_range
from feature_extractors.team import ALONE, Team
from relfit.discrepancies.mmd import Mmd
from relfit.estimate import Estimate
from relfit.inference import relative_test
from relfit.kernels import Gaussian, Kernel, Polynomial, default_kernel
from relfit.pipeline.comparing import Plan, compare_embeddings
from relfit.pipeline.embedding import on_device
from relfit.samples import (
    MIN_SAMPLES,
    Rng,
    Shuffle,
    as_seed,
    as_tensor,
    check_alpha,
    check_choice,
    check_positive_integer,
    isolated,
    warn,
)
from relfit.training.checkpoint import Checkpoint
from relfit.training.history import Status, Update, share_of_alpha
from relfit.training.sampling import Sampler

FORMAT = 1
_USUAL_SAMPLE_COUNT = 5000
_STATUS_OF_WINNER: dict[str | None, Status] = {"q": "improved", "p": "regressed", None: "unchanged"}


@dataclass(frozen=True)
class _Rules:
    """All that a decision depends on besides the samples. A resumed run takes them from the saved state."""

    metric: str
    alpha: float
    planned_updates: int | None
    bandwidths: Sequence[float]  # from the reference alone, so that distances compare across steps
    paired: bool

    @property
    def kernel(self) -> Kernel:
        return Gaussian(self.bandwidths) if self.metric == "mmd" else Polynomial()


class Monitor:
    """Tests each checkpoint against the best so far.

    A whole run of equally good checkpoints raises a false flag with probability at most `alpha`.

    Args:
        reference: Real images or their features. They are embedded once, here.
        metric: "mmd" or "kid".
        planned_updates: If given, α is spent evenly over that many updates. Otherwise the t-th test gets
            α / (t (t + 1)), so that the run may go on for ever.
        latent_shape: If given, a sampling function gets fixed standard normal latents (batch, *latent_shape).
            Otherwise it gets the batch size, and draws from global generators that are seeded for it.
        sample_count: How many samples to draw; by default as many as the reference has, up to 5,000.
        paired: Whether samples that you draw yourself come from the same latents at every update.
        distributed: Whether all processes of the default group call `update` together, each with its own
            part of the samples. If false, no collective call is ever made.
        extractor, weights, value_range, **options: As in `embed`.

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
        value_range: ValueRange | None = None,
        metric: str = "mmd",
        alpha: float = 0.05,
        planned_updates: int | None = None,
        latent_shape: int | Sequence[int] | None = None,
        sample_count: int | None = None,
        sample_batch_size: int = 100,
        paired: bool = False,
        distributed: bool = False,
        rng: Rng = 0,
        **options: Any,
    ) -> None:
        check_choice("metric", metric, ("mmd", "kid"))
        check_alpha(alpha)
        counts = {
            "planned_updates": planned_updates,
            "sample_count": sample_count,
            "sample_batch_size": sample_batch_size,
        }
        for name, count in counts.items():
            if count is not None:
                check_positive_integer(name, count)
        check_count("sample_count", sample_count or MIN_SAMPLES, MIN_SAMPLES)
        seed = as_seed(rng)
        settings = EmbedOptions(extractor=extractor, weights=weights, value_range=value_range, **options)
        job = EmbeddingJob({"reference": reference}, settings, min_count=MIN_SAMPLES, more_to_come=True)
        if job.extractor is not None:
            job.extractor.check_loads()
        embedding = job.run()["reference"]
        self._reference = replace(embedding, features=as_tensor(embedding.features, "reference").to("cpu", copy=True))
        self._extractor, self._identity, self._distributed = job.extractor, job.identity, distributed
        # A user's own network is looked at anew each time, so that a change in its weights is noticed.
        reused = extractor if callable(extractor) or job.extractor is None else job.extractor
        self._options = replace(settings, extractor=reused, cache=False, progress=options.get("progress", False))

        with isolated():
            bandwidths = default_kernel(as_tensor(self._reference.features, "reference")).bandwidth
        self._rules = _Rules(metric, float(alpha), planned_updates and int(planned_updates), bandwidths, bool(paired))
        shape = (
            None
            if latent_shape is None
            else tuple(torch.Size([latent_shape] if isinstance(latent_shape, Integral) else latent_shape))
        )  # type: ignore[arg-type]
        count = sample_count or min(len(embedding), _USUAL_SAMPLE_COUNT)
        self._sampler = Sampler(int(count), int(sample_batch_size), shape, seed)
        self._forget()
        self._note(audit({"reference": embedding}))
        self._free_device_memory()

    @property
    def history(self) -> list[dict[str, Any]]:
        """One flat dict for each update."""
        return [update.to_dict() for update in self._updates]

    @property
    def best_step(self) -> int | None:
        return self._best.step if self._best else None

    def should_stop(self, patience: int) -> bool:
        """Whether `patience` updates in a row have failed to improve on the best."""
        check_positive_integer("patience", patience)
        recent = self._updates[-patience:]
        return len(recent) == patience and all(update.status in ("regressed", "unchanged") for update in recent)

    def update(self, samples: Any, step: int | None = None) -> Update:
        """Judge a checkpoint by its images, its features or a sampling function. An error changes nothing."""
        step = len(self._updates) if step is None else step
        if not isinstance(step, Integral):
            raise InputError(f"step must be a whole number; got {step!r}.")
        team = Team.of_process_group() if self._distributed else ALONE
        latents = "the monitor's" if callable(samples) else "the user's" if self._rules.paired else None
        name = f"step {step}"
        try:
            with team.together():
                source = self._sampler.rows(samples, self._options.device, team) if callable(samples) else samples
                sets = EmbeddingJob({"reference": self._reference, name: source}, self._options).run()
            checkpoint = Checkpoint.gathered(int(step), sets[name], latents, Shuffle(self._sampler.seed), team)
            estimate = self._estimate(checkpoint)
            update = team.gather(self._judge(checkpoint, estimate))[0]
        finally:
            self._free_device_memory()

        self._updates.append(update)
        if update.status in ("first", "improved"):
            self._rival, self._best, self._best_estimate = self._best, checkpoint, estimate
        else:
            self._rival = checkpoint
        self._note(audit(sets, "reference") + self._drift_warnings(sets[name]))
        return update

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so `torch.load` reads it with `weights_only=True`."""
        return {
            "format": FORMAT,
            "rules": asdict(self._rules),
            "sampler": asdict(self._sampler),
            "extractor": self._identity and self._identity.to_dict(),
            "reference": self._reference_fingerprint(),
            "history": self.history,
            "best": self._best and self._best.to_state(),
            "rival": self._rival and self._rival.to_state(),
            "value_range": self._value_range,
            "warnings": list(self.warnings),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a run. The reference and the extractor must be those that it began with."""
        version = state.get("format") if isinstance(state, Mapping) else None
        if version != FORMAT:
            raise InputError(f"The monitor's state has format {version}, but this relfit reads format {FORMAT}.")
        try:
            identity = state["extractor"] and Identity(**state["extractor"])
            rules, sampler = _Rules(**state["rules"]), Sampler(**state["sampler"])
            updates = [Update(**fields) for fields in state["history"]]
            best, rival = (state[key] and Checkpoint.from_state(state[key]) for key in ("best", "rival"))
            saved, value_range, warnings = (state["reference"].cpu(), state["value_range"], list(state["warnings"]))
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The monitor's state is incomplete or damaged ({error!r}).") from error
        check_same_extractor({"the saved state": identity, "this monitor": self._identity})
        own = self._reference_fingerprint()
        if saved.shape != own.shape or saved[0] != own[0] or (saved - own).norm() > 1e-3 * own[1:].norm():
            raise InputError("The saved state belongs to another reference set. Resume with the same real images.")
        self._forget()
        self._rules, self._sampler, self._updates, self._best, self._rival = (rules, sampler, updates, best, rival)
        self._value_range, self.warnings = value_range, warnings

    def to_html(self, path: PathLike | None = None) -> str:
        """A report of the run with its curve and galleries, also written to `path` if that is given."""
        from relfit.report import html

        if self._best is None:
            raise InputError("There is nothing to report before the first update.")
        comparison, rules, seed = None, self._rules, self._sampler.seed
        if self._rival is not None:
            names = [
                f"step {self._rival.step}",
                f"step {self._best.step}" + " (best)" * (self._rival.step == self._best.step),
            ]
            sets = {
                name: c.as_embedding(self._identity) for name, c in zip(names, (self._rival, self._best), strict=True)
            }
            plan = Plan.checked(
                "rel-ume", None, "models" if self._best.is_paired_with(self._rival) else None, rules.alpha, seed
            )
            comparison = compare_embeddings({"reference": self._reference} | sets, plan, self._options)
        page = html.run_page(
            self._updates,
            comparison,
            metric=rules.metric,
            alpha=rules.alpha,
            seed=seed,
            extractor=self._identity,
            reference_count=len(self._reference),
            warnings=self.warnings,
        )
        return html.publish(page, path)

    def _forget(self) -> None:
        self.warnings: list[str] = []
        self._updates: list[Update] = []
        self._best: Checkpoint | None = None
        self._rival: Checkpoint | None = None  # what the report sets against the best
        self._best_estimate: Estimate | None = None
        self._reference_term: float | None = None
        self._value_range: ValueRange | None = None

    @isolated()
    def _estimate(self, checkpoint: Checkpoint) -> Estimate:
        # As arrays, which go to a GPU if there is one.
        arrays = {
            f"step {checkpoint.step}": checkpoint.features,
            "reference": torch.as_tensor(self._reference.features),
        }
        sets = {name: Embedding(features.numpy()) for name, features in arrays.items()}
        model, reference = on_device(sets, self._options.device).values()
        mmd = Mmd([self._rules.kernel])
        if self._reference_term is None:
            self._reference_term = float(mmd.own_sums(reference)[0].row_means().mean())
        (estimate,) = mmd.estimates(model, reference)
        return Estimate(**{key: v.cpu() if isinstance(v, Tensor) else v for key, v in vars(estimate).items()})

    def _judge(self, checkpoint: Checkpoint, estimate: Estimate) -> Update:
        distance, step = float(estimate.value) + (self._reference_term or 0), checkpoint.step
        first = Update(
            step=step,
            status="first",
            distance=distance,
            count=len(checkpoint.features),
            best_step=step,
            best_distance=distance,
        )
        if self._best is None:
            return first
        self._best_estimate = self._best_estimate or self._estimate(self._best)
        threshold = share_of_alpha(self._rules.alpha, len(self._updates), self._rules.planned_updates)
        paired = checkpoint.is_paired_with(self._best)
        result = relative_test(self._best_estimate, estimate, paired="models" if paired else None, alpha=threshold)
        best = first if result.better == "q" else self._updates[-1]
        return replace(
            first,
            status=_STATUS_OF_WINNER[result.better],
            best_step=best.best_step,
            best_distance=best.best_distance,
            difference=result.difference,
            stderr=result.stderr,
            pvalue=result.pvalue,
            threshold=threshold,
            paired=paired,
        )

    def _drift_warnings(self, embedding: Embedding) -> list[str]:
        warnings = []
        before, self._value_range = self._value_range, embedding.value_range or self._value_range
        if before and self._value_range and tuple(before) != self._value_range:
            warnings.append(
                f"Pixel values were read as {format_range(before)} before, and as {format_range(self._value_range)} "
                f"at step {self._updates[-1].step}, so some update misread them. Give the monitor value_range."
            )
        if len(self._updates) > (self._rules.planned_updates or len(self._updates)):
            warnings.append(
                f"The run has gone past its {self._rules.planned_updates} planned updates, so its chance of "
                "a false flag now exceeds α."
            )
        return warnings

    def _note(self, warnings: Sequence[str]) -> None:
        new = [warning for warning in warnings if warning not in self.warnings]
        self.warnings += new
        warn(new)

    def _reference_fingerprint(self) -> Tensor:
        """The same in any row order, and nearly so on other hardware."""
        features = torch.as_tensor(self._reference.features)
        return torch.cat([features.new_tensor([len(features)]), features.mean(0), features.std(0)]).double()

    def _free_device_memory(self) -> None:
        if self._extractor is not None and self._extractor.runtime.device.type != "cpu":
            self._extractor.release()
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
