"""Any number of models against one reference, under any of the four sample discrepancies."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit
from torch import Tensor

from feature_extractors.runtime.processes import ALONE, Processes
from feature_extractors.runtime.progress import SILENT, Progress
from relfit.core.estimate import Estimate
from relfit.core.results import RelativeResult
from relfit.core.validation import Paired, Shuffle
from relfit.discrepancies import frechet, ume
from relfit.discrepancies.mmd import Mmd
from relfit.kernels import Gaussian, Kernel, Polynomial, choose_kernel, default_kernel

METRICS = ("mmd", "ume", "kid", "fid")
UME_LOCATIONS = 40


@dataclass(frozen=True)
class Measurement:
    """Every model's estimate under one discrepancy."""

    estimates: dict[str, Estimate]
    kernel: Kernel | None = None
    locations: Tensor | None = None
    offset: float = 0.0  # the reference's own term, if it was left out of the values and asked for
    warnings: tuple[str, ...] = ()
    values_by_location: dict[str, Tensor] = field(default_factory=dict)  # if the locations were random

    def distance(self, name: str) -> float:
        return float(self.estimates[name].value) + self.offset

    def annotate(self, result: RelativeResult, p: str, q: str) -> RelativeResult:
        """Add how this measurement was made to a test of the models `p` and `q`."""
        warnings = self.warnings
        if result.better and self.values_by_location and not self._holds_elsewhere(result, p, q):
            warnings += (
                f"Rel-UME's result holds at its {len(self.values_by_location[p])} random locations only: "
                "they disagree so much that another draw of them might favour the other model.",
            )
        locations = None if self.locations is None else self.locations.numpy(force=True)
        return replace(result, kernel=self.kernel, locations=locations, warnings=warnings)

    def _holds_elsewhere(self, result: RelativeResult, p: str, q: str) -> bool:
        """Whether the result survives when the draw of the locations counts as noise too."""
        differences = self.values_by_location[p] - self.values_by_location[q]
        if len(differences) < 2:
            return False
        stderr = (result.stderr**2 + float(differences.var()) / len(differences)) ** 0.5
        tail = result.alpha / 2 if result.alternative == "two-sided" else result.alpha
        return abs(result.difference) >= -stdtrit(len(differences) - 1, tail) * stderr


@dataclass(frozen=True)
class Bench:
    """Checked samples, ready to be measured."""

    models: Mapping[str, Tensor]
    reference: Tensor
    paired: Paired
    shuffle: Shuffle
    processes: Processes = ALONE
    progress: Progress = SILENT

    def measure(
        self, metrics: Collection[str], kernel: object = None, *, distances: bool = False
    ) -> dict[str, Measurement]:
        """`kernel` is that of "mmd" and "ume". Without `distances`, values are right only up to a shared term."""
        kernels: dict[str, Kernel] = {}
        if "mmd" in metrics:
            kernels["mmd"] = choose_kernel(kernel, self._samples(), default_kernel)
        if "kid" in metrics:
            kernels["kid"] = Polynomial()
        measurements = self._mmd(kernels, distances) if kernels else {}
        if "ume" in metrics:
            measurements["ume"] = self.ume_at_random(min(UME_LOCATIONS, len(self.reference) // 5), kernel)
        if "fid" in metrics:
            measurements["fid"] = self._frechet()
        return {metric: measurements[metric] for metric in metrics}

    def ume_at(self, locations: Tensor, kernel: object) -> Measurement:
        fitted = choose_kernel(kernel, self._samples(), Gaussian().fitted)
        responses = [ume.Responses(fitted.columns(sample, locations)) for sample in self._samples()]
        return Measurement(self._ume_estimates(responses), fitted, locations)

    def ume_at_random(self, count: int, kernel: object) -> Measurement:
        """At `count` reference rows, which are then held out."""
        held_out = self.shuffle.order(len(self.reference))[:count]
        kept = np.delete(np.arange(len(self.reference)), held_out)
        locations = self.reference[held_out]
        fitted = choose_kernel(kernel, self._samples(), Gaussian().fitted)
        model_rows = kept if self.paired == "all" else slice(None)
        columns = [fitted.columns(model, locations)[model_rows] for model in self.models.values()]
        responses = [ume.Responses(c) for c in [*columns, fitted.columns(self.reference, locations)[kept]]]
        by_location = {
            name: count * (model.mean - responses[-1].mean).square()
            for name, model in zip(self.models, responses, strict=False)
        }
        return Measurement(self._ume_estimates(responses), fitted, locations, values_by_location=by_location)

    def _samples(self) -> list[Tensor]:
        return [*self.models.values(), self.reference]

    def _ume_estimates(self, responses: list[ume.Responses]) -> dict[str, Estimate]:
        return dict(zip(self.models, ume.estimates(responses, paired_rows=self.paired == "all"), strict=True))

    def _mmd(self, kernels: Mapping[str, Kernel], distances: bool) -> dict[str, Measurement]:
        pairs = sum(len(model) * (len(model) + len(self.reference)) for model in self.models.values())
        pairs += distances * len(self.reference) ** 2
        with self.progress.bar("Kernel sums", pairs // self.processes.size, "pairs", delay=1) as bar:
            bar.unit_scale = True
            mmd = Mmd(list(kernels.values()), self.processes, bar.update)
            estimates = {
                name: mmd.estimates(model, self.reference, paired_rows=self.paired == "all")
                for name, model in self.models.items()
            }
            own = mmd.own_sums(self.reference) if distances else None
        return {
            metric: Measurement(
                {name: each[index] for name, each in estimates.items()},
                kernel,
                offset=float(own[index].row_means().mean()) if own else 0.0,
            )
            for index, (metric, kernel) in enumerate(kernels.items())
        }

    def _frechet(self) -> Measurement:
        count = min(map(len, self.models.values()))
        reference, estimates = frechet.SampleMoments(self.reference), {}
        with self.progress.bar("Fréchet distances", len(self.models), "models", delay=1) as bar:
            for name, model in self.models.items():
                cut = model if len(model) == count else model[self.shuffle.order(len(model))[:count]]
                estimates[name] = frechet.estimate(frechet.SampleMoments(cut), reference)
                bar.update()
        warnings = few_samples_for_frechet(min(count, len(self.reference)), self.reference.shape[1])
        if any(len(model) > count for model in self.models.values()):
            warnings.append(
                f"Rel-FID used {count:,} random samples of each model: FID's bias depends on the sample size, "
                "so unequal sizes would favour the larger sample."
            )
        if self.paired == "all":
            warnings.append(
                "With a paired reference, Rel-FID favours the model whose samples follow their partners more "
                "closely, even if its distribution is no better. Rel-MMD and Rel-KID do not."
            )
        return Measurement(estimates, warnings=tuple(warnings))


def few_samples_for_frechet(count: int, width: int) -> list[str]:
    if count > width:
        return []
    return [
        f"FID has n = {count:,} samples for d = {width:,} features. With n ≤ d the covariance is singular and "
        "FID is mostly bias, which favours a model with less variety. Prefer KID or MMD."
    ]
