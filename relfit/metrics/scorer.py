"""All the figures against one reference, whose share of the work is done once.

Real against real: one part of the reference scored against the rest, to show what noise and bias alone give.

Nearly every figure moves with the sample sizes. At other sizes than the models' it would mislead: a poor model can
look better than real images.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from relfit.core.arrays import MIN_SAMPLES
from relfit.core.estimate import Estimate, standard_error
from relfit.core.splits import Shuffle
from relfit.core.tiles import BlockSums
from relfit.discrepancies import frechet, mmd
from relfit.metrics import distances, neighbours
from relfit.metrics.catalogue import OF_ONE_SAMPLE, MetricValue, Protocol
from relfit.metrics.distances import extrapolated_distance
from relfit.metrics.inception_score import inception_score, score_of_parts, vendi_score

_KERNELS = {"kid": distances.KID_KERNEL, "cmmd": distances.CMMD_KERNEL}
_LEAST_REST = 0.9  # of the reference; a model's FID then has about 1% less bias than the baseline's
_OTHER_SIZES = "It has other sample sizes than the models, and most figures move with those."


@dataclass(frozen=True, eq=False)
class ScoredSet:
    """Samples, stored moments, or both. FID takes the moments, and every other figure the samples."""

    moments: frechet.Moments
    moments_count: int | None
    sample: Tensor | None
    spatial: "ScoredSet | None" = None  # the same set in sFID's features

    @classmethod
    def of_sample(cls, sample: Tensor) -> "ScoredSet":
        return cls(frechet.SampleMoments(sample), len(sample), sample)

    def take(self, rows: np.ndarray) -> "ScoredSet":
        """The same set with only these rows of its samples."""
        assert self.sample is not None
        spatial = self.spatial.take(rows) if self.spatial and self.spatial.sample is not None else None
        return replace(self.of_sample(self.sample[rows]), spatial=spatial)


class Row(NamedTuple):
    figures: dict[str, MetricValue]
    kid: Estimate | None = None  # with what a test of it needs


@dataclass(frozen=True)
class Scorer:
    reference: ScoredSet
    metrics: Sequence[str]
    logits: Callable[[Tensor], Tensor | None]
    seed: int
    protocol: Protocol
    fid_errors: bool = True

    def row(self, model: ScoredSet) -> Row:
        """A model's figures, for those metrics that the two sets allow."""
        by_metric, kid = self._frechet_figures(model), None
        if model.sample is not None:
            by_metric |= self._one_sample_figures(model.sample)
        if model.sample is not None and self.reference.sample is not None:
            figures, kid = self._two_sample_figures(model.sample, self.reference.sample)
            by_metric |= figures
        return Row({metric: by_metric[metric] for metric in self.metrics if metric in by_metric}, kid)

    def _frechet_figures(self, model: ScoredSet) -> dict[str, MetricValue]:
        by_metric, reference, sample = {}, self.reference, model.sample
        if "fid-inf" in self.metrics and sample is not None and len(sample) >= MIN_SAMPLES:
            line = extrapolated_distance(sample, reference.moments, np.random.default_rng(self.seed))
            by_metric["fid-inf"] = MetricValue(line.at_infinity, len(sample), reference.moments_count)
            if isinstance(model.moments, frechet.SampleMoments):
                model = replace(model, moments=line.moments)
                if not self.fid_errors:
                    by_metric["fid"] = replace(by_metric["fid-inf"], value=line.of_all_rows)
        if "fid" in self.metrics and "fid" not in by_metric:
            by_metric["fid"] = self._frechet(model, reference)
        if "sfid" in self.metrics and model.spatial and reference.spatial:
            by_metric["sfid"] = self._frechet(model.spatial, reference.spatial)
        return by_metric

    def _frechet(self, model: ScoredSet, reference: ScoredSet) -> MetricValue:
        counts, moments = (model.moments_count, reference.moments_count), model.moments
        if not (self.fid_errors and isinstance(moments, frechet.SampleMoments) and len(moments.sample) >= MIN_SAMPLES):
            return MetricValue(float(frechet.distance(moments, reference.moments)), *counts)
        estimate = frechet.estimate(moments, reference.moments)
        return MetricValue(float(estimate.value), *counts, stderr=standard_error(estimate))

    def _one_sample_figures(self, sample: Tensor) -> dict[str, MetricValue]:
        by_metric, size = {}, self.protocol.split_size
        logits = self.logits(sample) if "is" in self.metrics and len(sample) >= MIN_SAMPLES else None
        if logits is not None:
            mean, std = score_of_parts(logits.split(size)) if size else inception_score(logits, rng=self.seed)
            by_metric["is"] = MetricValue(mean, len(sample), None, std=None if size and len(sample) <= size else std)
        if "vendi" in self.metrics:
            by_metric["vendi"] = MetricValue(vendi_score(sample), len(sample), None)
        return by_metric

    def _two_sample_figures(self, sample: Tensor, reference: Tensor) -> Row:
        by_metric, kid, counts = {}, None, (len(sample), len(reference))
        if self._kernel_metrics or self._wants_neighbours:
            (within, balls), (real, real_balls) = self._within(sample), self._within_reference
            overlap = (
                neighbours.Overlap(balls, real_balls, self.protocol.closed_balls) if balls and real_balls else None
            )
            cross = self._mmd.cross_sums(sample, reference, overlap.see if overlap else None)
            for metric, *sums in zip(self._kernel_metrics, within, cross, real, strict=True):
                value, stderr = distances.kid_of(*sums) if metric == "kid" else (distances.cmmd_of(*sums), None)
                by_metric[metric] = MetricValue(value, *counts, stderr=stderr)
                if metric == "kid" and min(counts) >= MIN_SAMPLES:
                    plain = mmd.estimate(sums[0].means(symmetric=True), sums[1].means())
                    kid = mmd.refined(plain, _KERNELS[metric], sample, reference).on_cpu()
            if overlap:
                by_metric |= {
                    metric: MetricValue(value, *counts) for metric, value in overlap.shares()._asdict().items()
                }
        if "kid-subsets" in self.metrics:
            mean, std = distances.kid_subsets(sample, reference, rng=self.seed)
            by_metric["kid-subsets"] = MetricValue(mean, *counts, std=std)
        return Row(by_metric, kid)

    @property
    def _kernel_metrics(self) -> list[str]:
        return [metric for metric in _KERNELS if metric in self.metrics]

    @property
    def _mmd(self) -> mmd.Mmd:
        return mmd.Mmd([_KERNELS[metric] for metric in self._kernel_metrics])

    @property
    def _wants_neighbours(self) -> bool:
        return not set(neighbours.PrecisionRecall._fields).isdisjoint(self.metrics)

    def _within(self, sample: Tensor) -> tuple[list[BlockSums], neighbours.Balls | None]:
        """The kernels and the neighbours share each tile's matrix product."""
        count = self.protocol.neighbours
        balls = neighbours.Balls(sample, count) if self._wants_neighbours and len(sample) > count else None
        return self._mmd.own_sums(sample, see=balls.see if balls else None), balls

    @cached_property
    def _within_reference(self) -> tuple[list[BlockSums], neighbours.Balls | None]:
        assert self.reference.sample is not None
        return self._within(self.reference.sample)


def baseline(scorer: Scorer, models: Sequence[ScoredSet]) -> Row:
    """The scored part has as many real samples as the smallest model has, but at most half."""
    real = scorer.reference
    if real.sample is None or len(real.sample) < 4:
        return Row({})
    total = len(real.sample)
    count = min(total // 2, *(model.moments_count or total for model in models))
    same_count = all(model.moments_count == count for model in models)
    same_reference = total - count >= _LEAST_REST * (real.moments_count or np.inf)
    fair = [metric for metric in scorer.metrics if same_count and (same_reference or metric in OF_ONE_SAMPLE)]
    part, rest = map(real.take, np.split(Shuffle(scorer.seed).order(total), [count]))
    figures = replace(scorer, reference=rest, fid_errors="fid" in fair).row(part).figures
    return Row(
        {key: figure if key in fair else replace(figure, misleading=_OTHER_SIZES) for key, figure in figures.items()}
    )
