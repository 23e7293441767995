"""Sources for scoring, where a file of moments will do for FID."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from feature_extractors import (
    ARRAY_KEYS,
    BLOCK_OF_DIMS,
    EmbedOptions,
    Extractor,
    Identity,
    StoredMoments,
    arrays_beside_moments,
    extract,
    load_moments,
)
from relfit.core.sets import Sets
from relfit.discrepancies.frechet import Moments, few_samples_for_frechet
from relfit.metrics.scorer import ScoredSet
from relfit.workflows.loading import on_device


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
    sets: Sets[Any], options: EmbedOptions, *, need_samples: bool, usual_extractor: str | None = None
) -> ScoringInputs:
    sources = {sets.reference_name: sets.reference, **sets.models}
    stored = {name: moments for name, source in sources.items() if (moments := load_moments(source))}
    mixed = [name for name in stored if not holds_only_moments(sources[name])]
    to_embed = {name: s for name, s in sources.items() if name not in stored or (need_samples and name in mixed)}
    usual_extractor = usual_extractor or _extractor_behind(stored)
    extraction = extract(
        to_embed, options, reference=sets.reference_name, min_count=2, moments=stored, usual_extractor=usual_extractor
    )
    samples = on_device(extraction.sets, options.device, min_count=2) if to_embed else {}
    device = next(iter(samples.values())).device if samples else torch.device("cpu")

    scored = {}
    for name in sources:
        if moments := stored.get(name):
            mean, covariance = (
                torch.tensor(m.astype(float), device=device) for m in (moments.mean, moments.covariance)
            )
            scored[name] = ScoredSet(Moments(mean, covariance), moments.count, samples.get(name))
        else:
            scored[name] = ScoredSet.of_sample(samples[name])
    warnings = list(extraction.warnings)
    warnings += [f"{name} holds both moments and images: FID uses its mu and sigma, not its images." for name in mixed]
    if extraction.identity and not extraction.identity.is_inception:
        foreign = (name for name, moments in stored.items() if moments.identity is None)
        warnings += [
            f"{name} records no extractor; its moments must come from {extraction.identity} too." for name in foreign
        ]
    return ScoringInputs(scored, extraction.identity, extraction.extractor, warnings)


def _extractor_behind(stored: Mapping[str, StoredMoments]) -> str | None:
    """Other tools' moments record no network, but they come from Inception, and their width names the layer."""
    return next((f"inception:{len(m.mean)}" for m in stored.values() if len(m.mean) in BLOCK_OF_DIMS), None)
