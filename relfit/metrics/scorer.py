"""All the figures against one reference, whose share of the work is done once."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from relfit.core.tile_sums import BlockSums
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies import frechet
from relfit.discrepancies.mmd import Mmd
from relfit.metrics import distances, neighbours
from relfit.metrics.extrapolation import extrapolated_distance
from relfit.metrics.inception_score import inception_score
from relfit.metrics.table import METRICS, MetricValue

_KERNELS = {"kid": distances.KID_KERNEL, "cmmd": distances.CMMD_KERNEL}


@dataclass(frozen=True, eq=False)
class ScoredSet:
    """Samples, stored moments, or both. FID takes the moments, and every other figure the samples."""

    moments: frechet.Moments
    moments_count: int | None
    sample: Tensor | None

    @classmethod
    def of_sample(cls, sample: Tensor) -> "ScoredSet":
        return cls(frechet.SampleMoments(sample), len(sample), sample)


@dataclass(frozen=True)
class Scorer:
    reference: ScoredSet
    metrics: Collection[str]
    logits: Callable[[Tensor], Tensor | None]
    seed: int

    def figures(self, model: ScoredSet) -> dict[str, MetricValue]:
        """Those of the metrics that the two sets allow."""
        found, sample = {}, model.sample
        if sample is not None and len(sample) >= MIN_SAMPLES:
            if "fid-inf" in self.metrics:
                line = extrapolated_distance(sample, self.reference.moments, np.random.default_rng(self.seed))
                found["fid-inf"] = MetricValue(line.at_infinity, len(sample), self.reference.moments_count)
                if isinstance(model.moments, frechet.SampleMoments):
                    found["fid"] = replace(found["fid-inf"], value=line.of_all_rows)
            if "is" in self.metrics and (logits := self.logits(sample)) is not None:
                mean, std = inception_score(logits, rng=self.seed)
                found["is"] = MetricValue(mean, len(sample), None, std=std)
        if "fid" in self.metrics and "fid" not in found:
            value = float(frechet.distance(model.moments, self.reference.moments))
            found["fid"] = MetricValue(value, model.moments_count, self.reference.moments_count)
        if sample is not None and self.reference.sample is not None:
            found |= self._two_sample_figures(sample, self.reference.sample)
        return {metric: found[metric] for metric in METRICS if metric in found and metric in self.metrics}

    def _two_sample_figures(self, sample: Tensor, reference: Tensor) -> dict[str, MetricValue]:
        found, counts = {}, (len(sample), len(reference))
        if self._kernel_metrics or self._wants_neighbours:
            (own, balls), (real, real_balls) = self._within(sample), self._within_reference
            overlap = neighbours.Overlap(balls, real_balls) if balls and real_balls else None
            cross = self._mmd.cross_sums(sample, reference, overlap.see if overlap else None)
            for metric, *sums in zip(self._kernel_metrics, own, cross, real, strict=True):
                value, stderr = distances.kid_of(*sums) if metric == "kid" else (distances.cmmd_of(*sums), None)
                found[metric] = MetricValue(value, *counts, stderr=stderr)
            if overlap:
                found |= {metric: MetricValue(value, *counts) for metric, value in overlap.shares()._asdict().items()}
        if "kid-subsets" in self.metrics:
            mean, std = distances.kid_subsets(sample, reference, rng=self.seed)
            found["kid-subsets"] = MetricValue(mean, *counts, std=std)
        return found

    @property
    def _kernel_metrics(self) -> list[str]:
        return [metric for metric in _KERNELS if metric in self.metrics]

    @property
    def _mmd(self) -> Mmd:
        return Mmd([_KERNELS[metric] for metric in self._kernel_metrics])

    @property
    def _wants_neighbours(self) -> bool:
        return not set(neighbours.PrecisionRecall._fields).isdisjoint(self.metrics)

    def _within(self, sample: Tensor) -> tuple[list[BlockSums], neighbours.Balls | None]:
        """The kernels and the neighbours share each tile's matrix product."""
        wanted = self._wants_neighbours and len(sample) > neighbours.NEIGHBOURS
        balls = neighbours.Balls(sample, neighbours.NEIGHBOURS) if wanted else None
        return self._mmd.own_sums(sample, see=balls.see if balls else None), balls

    @cached_property
    def _within_reference(self) -> tuple[list[BlockSums], neighbours.Balls | None]:
        assert self.reference.sample is not None
        return self._within(self.reference.sample)
