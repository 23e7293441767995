"""All the figures against one reference, whose share of the work is done once."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from relfit.core.tile_sums import BlockSums
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies import frechet
from relfit.discrepancies.mmd import Mmd
from relfit.metrics import distances, neighbours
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
        if "fid" in self.metrics:
            value = float(frechet.distance(model.moments, self.reference.moments))
            found["fid"] = MetricValue(value, model.moments_count, self.reference.moments_count)
        if sample is not None and len(sample) >= MIN_SAMPLES:
            if "fid-inf" in self.metrics:
                value = distances.extrapolated_distance(
                    sample, self.reference.moments, np.random.default_rng(self.seed)
                )
                found["fid-inf"] = MetricValue(value, len(sample), self.reference.moments_count)
            if "is" in self.metrics and (logits := self.logits(sample)) is not None:
                mean, std = inception_score(logits, rng=self.seed)
                found["is"] = MetricValue(mean, len(sample), None, std=std)
        if sample is not None and self.reference.sample is not None:
            found |= self._two_sample_figures(sample, self.reference.sample)
        return {metric: found[metric] for metric in METRICS if metric in found and metric in self.metrics}

    def _two_sample_figures(self, sample: Tensor, reference: Tensor) -> dict[str, MetricValue]:
        found, counts = {}, (len(sample), len(reference))
        if self._kernel_metrics:
            blocks = zip(
                self._mmd.own_sums(sample), self._mmd.cross_sums(sample, reference), self._own_sums, strict=True
            )
            for metric, sums in zip(self._kernel_metrics, blocks, strict=True):
                value, stderr = distances.kid_of(*sums) if metric == "kid" else (distances.cmmd_of(*sums), None)
                found[metric] = MetricValue(value, *counts, stderr=stderr)
        if "kid-subsets" in self.metrics:
            mean, std = distances.kid_subsets(sample, reference, rng=self.seed)
            found["kid-subsets"] = MetricValue(mean, *counts, std=std)
        if set(neighbours.PrecisionRecall._fields) & set(self.metrics) and min(counts) > neighbours.NEIGHBOURS:
            shares = neighbours.overlap(sample, reference, self._radii, neighbours.NEIGHBOURS)
            found |= {metric: MetricValue(value, *counts) for metric, value in shares._asdict().items()}
        return found

    @property
    def _kernel_metrics(self) -> list[str]:
        return [metric for metric in _KERNELS if metric in self.metrics]

    @property
    def _mmd(self) -> Mmd:
        return Mmd([_KERNELS[metric] for metric in self._kernel_metrics])

    @cached_property
    def _own_sums(self) -> list[BlockSums]:
        assert self.reference.sample is not None
        return self._mmd.own_sums(self.reference.sample)

    @cached_property
    def _radii(self) -> Tensor:
        assert self.reference.sample is not None
        return neighbours.squared_radii(self.reference.sample, neighbours.NEIGHBOURS)
