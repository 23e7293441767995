"""Sources for scoring, where a file of moments will do for FID."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from feature_extractors.extraction.audit import audit
from feature_extractors.extraction.loading import EmbeddingJob
from feature_extractors.identity import Identity
from feature_extractors.networks import Extractor
from feature_extractors.networks.inception import BLOCK_OF_DIMS
from feature_extractors.options import EmbedOptions
from feature_extractors.sources.detection import ARRAY_KEYS
from feature_extractors.storage.feature_files import StoredMoments, arrays_beside_moments, load_moments
from relfit.discrepancies.frechet import Moments
from relfit.discrepancies.measurement import few_samples_for_frechet
from relfit.metrics.scorer import ScoredSet
from relfit.workflows.embed import on_device


@dataclass(frozen=True)
class ScoringInputs:
    sets: dict[str, ScoredSet]
    identity: Identity | None
    extractor: Extractor | None
    warnings: list[str]

    def frechet_warnings(self) -> list[str]:
        counts = [each.moments_count for each in self.sets.values() if each.moments_count]
        return few_samples_for_frechet(min(counts), len(next(iter(self.sets.values())).moments.mean)) if counts else []


def holds_only_moments(source: Any) -> bool:
    others = arrays_beside_moments(source)
    return others is not None and others.isdisjoint(ARRAY_KEYS)


def load_inputs(
    sources: Mapping[str, Any], options: EmbedOptions, *, need_samples: bool, usual_extractor: str | None = None
) -> ScoringInputs:
    """The first source is the reference."""
    stored = {name: moments for name, source in sources.items() if (moments := load_moments(source))}
    mixed = [name for name in stored if not holds_only_moments(sources[name])]
    to_embed = {name: s for name, s in sources.items() if name not in stored or (need_samples and name in mixed)}
    usual_extractor = usual_extractor or _extractor_behind(stored)
    job = EmbeddingJob(to_embed, options, min_count=2, moments=stored, usual_extractor=usual_extractor)
    embeddings = job.run()
    samples = on_device(embeddings, options.device, min_count=2) if embeddings else {}
    device = next(iter(samples.values())).device if samples else torch.device("cpu")

    sets = {}
    for name in sources:
        if moments := stored.get(name):
            mean, covariance = (
                torch.tensor(m.astype(float), device=device) for m in (moments.mean, moments.covariance)
            )
            sets[name] = ScoredSet(Moments(mean, covariance), moments.count, samples.get(name))
        else:
            sets[name] = ScoredSet.of_sample(samples[name])
    warnings = audit(embeddings, next(iter(sources)))
    warnings += [f"{name} holds both moments and images: FID uses its mu and sigma, not its images." for name in mixed]
    if job.identity and not job.identity.is_inception:
        foreign = (name for name, moments in stored.items() if moments.identity is None)
        warnings += [f"{name} records no extractor; its moments must come from {job.identity} too." for name in foreign]
    return ScoringInputs(sets, job.identity, job.extractor, warnings)


def _extractor_behind(stored: Mapping[str, StoredMoments]) -> str | None:
    """Other tools' moments record no network, but they come from Inception, and their width names the layer."""
    return next((f"inception:{len(m.mean)}" for m in stored.values() if len(m.mean) in BLOCK_OF_DIMS), None)
