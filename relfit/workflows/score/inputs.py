"""Sources for scoring, where a file of moments will do for FID."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from feature_extractors import (
    EmbedOptions,
    Extractor,
    FeatureSet,
    Identity,
    InputError,
    Processes,
    StoredMoments,
    as_remark,
    check_same_width,
    extract,
    load_moments,
)
from relfit.core.arrays import on_device
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.sets import Sets
from relfit.discrepancies.debiased_frechet import as_moments, few_samples_for_frechet
from relfit.metrics.scorer import ScoredSet
from relfit.workflows.moments import extractor_behind, foreign_moments, holds_only_moments


@dataclass(frozen=True)
class ScoringInputs:
    sets: dict[str, ScoredSet]
    features: dict[str, FeatureSet]  # of the sets that have samples, on the device
    identity: Identity | None
    extractor: Extractor | None
    warnings: list[str]

    def frechet_warnings(self, *, spatial: bool = False) -> list[str]:
        sets = [each for whole in self.sets.values() if (each := whole.spatial if spatial else whole)]
        counts = [each.moments_count for each in sets if each.moments_count]
        return (
            few_samples_for_frechet(min(counts), len(sets[0].moments.mean), "sFID" if spatial else "FID")
            if counts
            else []
        )


def load_inputs(
    sets: Sets[Any],
    options: EmbedOptions,
    metrics: Collection[str],
    *,
    usual_extractor: str | None = None,
    design: Design | None = None,
    seed: int = 0,
) -> ScoringInputs:
    """The images beside a file's moments are embedded only if one of the `metrics` needs them."""
    sources, spatial = sets.reference_first, "sfid" in metrics
    stored = {name: moments for name, source in sources.items() if (moments := load_moments(source))}
    stored_spatial = {name: each for name in stored if spatial and (each := load_moments(sources[name], spatial=True))}
    mixed = [name for name in stored if not holds_only_moments(sources[name])]
    served = {name: {"fid", "sfid"} if name in stored_spatial else {"fid"} for name in mixed}
    needless = [name for name in stored if name not in mixed or served[name].issuperset(metrics)]
    if needless and design and (design.paired or design.groups):
        raise InputError(
            f"{needless[0]} gives only a mean and a covariance here, but pairs and groups need its samples."
        )
    used = stored if {"fid", "fid-inf"} & set(metrics) else {}
    extraction = extract(
        {name: source for name, source in sources.items() if name not in needless},
        options,
        reference=sets.reference_name,
        paired=sets.paired_names if design and design.paired else (),
        min_count=2,
        processes=Processes.of_command(),
        moments=used,
        usual_extractor=usual_extractor or extractor_behind(stored.values()),
        spatial=spatial,
        seed=seed,
    )
    with isolated():
        samples = on_device(extraction.sets, options.device, min_count=2) if extraction.sets else {}
        device = next(iter(samples.values())).device if samples else torch.device("cpu")
        further = {
            n: torch.from_numpy(s.spatial).to(device) for n, s in extraction.sets.items() if s.spatial is not None
        }
        check_same_width(
            {n: len(m.mean) for n, m in stored_spatial.items()} | {n: s.shape[1] for n, s in further.items()}
        )
        scored = {}
        for name in sources:
            own = _scored(stored.get(name), samples.get(name), device)
            assert own is not None
            scored[name] = replace(own, spatial=_scored(stored_spatial.get(name), further.get(name), device))
    warnings = list(extraction.warnings)
    for name in mixed:
        uses = ["FID uses its mu and sigma"] if used else []
        uses += ["sFID uses its mu_s and sigma_s"] if name in stored_spatial else []
        if uses:
            warnings.append(as_remark(f"{name} holds both moments and images: {' and '.join(uses)}, not its images."))
    warnings += foreign_moments(used, extraction)
    features = {name: replace(each, features=samples[name]) for name, each in extraction.sets.items()}
    return ScoringInputs(scored, features, extraction.identity, extraction.extractor, warnings)


def _scored(moments: StoredMoments | None, sample: Tensor | None, device: torch.device) -> ScoredSet | None:
    if moments is not None:
        return ScoredSet(as_moments(moments, device), moments.count, sample)
    return None if sample is None else ScoredSet.of_sample(sample)
