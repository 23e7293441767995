"""Sources for scoring, where a file of moments will do for FID."""

from dataclasses import dataclass
from typing import Any

import torch

from feature_extractors import (
    EmbedOptions,
    Extractor,
    Identity,
    Processes,
    extract,
    load_moments,
)
from relfit.core.caller import isolated
from relfit.core.sets import Sets
from relfit.discrepancies.fid import as_moments, few_samples_for_frechet
from relfit.metrics.scorer import ScoredSet
from relfit.workflows.loading import on_device
from relfit.workflows.moments import extractor_behind, foreign_moments, holds_only_moments


@dataclass(frozen=True)
class ScoringInputs:
    sets: dict[str, ScoredSet]
    identity: Identity | None
    extractor: Extractor | None
    warnings: list[str]

    def frechet_warnings(self) -> list[str]:
        counts = [each.moments_count for each in self.sets.values() if each.moments_count]
        return few_samples_for_frechet(min(counts), len(next(iter(self.sets.values())).moments.mean)) if counts else []


def load_inputs(
    sets: Sets[Any],
    options: EmbedOptions,
    processes: Processes,
    *,
    need_samples: bool,
    usual_extractor: str | None = None,
    seed: int = 0,
) -> ScoringInputs:
    sources = {sets.reference_name: sets.reference, **sets.models}
    stored = {name: moments for name, source in sources.items() if (moments := load_moments(source))}
    mixed = [name for name in stored if not holds_only_moments(sources[name])]
    to_embed = {name: s for name, s in sources.items() if name not in stored or (need_samples and name in mixed)}
    usual_extractor = usual_extractor or extractor_behind(stored.values())
    extraction = extract(
        to_embed,
        options,
        reference=sets.reference_name,
        min_count=2,
        moments=stored,
        usual_extractor=usual_extractor,
        seed=seed,
        processes=processes,
    )
    with isolated():
        samples = on_device(extraction.sets, options.device, min_count=2) if to_embed else {}
    device = next(iter(samples.values())).device if samples else torch.device("cpu")

    scored = {}
    for name in sources:
        if moments := stored.get(name):
            scored[name] = ScoredSet(
                as_moments(moments.mean, moments.covariance, device), moments.count, samples.get(name)
            )
        else:
            scored[name] = ScoredSet.of_sample(samples[name])
    warnings = list(extraction.warnings)
    warnings += [f"{name} holds both moments and images: FID uses its mu and sigma, not its images." for name in mixed]
    warnings += foreign_moments(stored, extraction.identity)
    return ScoringInputs(scored, extraction.identity, extraction.extractor, warnings)
