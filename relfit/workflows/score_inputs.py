"""Sources for scoring, where a file of moments will do for FID."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors import (
    EmbedOptions,
    Identity,
    InputError,
    StoredMoments,
    Usual,
    as_remark,
    check_same_width,
    load_moments,
)
from relfit.core.arrays import on_device
from relfit.core.caller import isolated
from relfit.core.design import Design
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.debiased_frechet import as_moments, few_samples_for_frechet
from relfit.metrics.scorer import ScoredSet
from relfit.workflows.loading import Loaded, Loader, foreign_moments, holds_only_moments


@dataclass(frozen=True)
class ScoringInputs:
    sets: dict[str, ScoredSet]
    loaded: Loaded  # of the sets that have samples
    warnings: list[str]

    @property
    def identity(self) -> Identity | None:
        return self.loaded.extraction.identity

    def frechet_warnings(self, *, spatial: bool = False) -> list[str]:
        sets = list(filter(None, (whole.spatial if spatial else whole for whole in self.sets.values())))
        counts = [scored.moments_count for scored in sets if scored.moments_count]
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
    stored = _moments_in(sources)
    stored_spatial = _moments_in(sources, spatial=True) if spatial else {}
    mixed = [name for name in stored if not holds_only_moments(sources[name])]
    served = {name: {"fid", "sfid"} if name in stored_spatial else {"fid"} for name in mixed}
    needless = [name for name in stored if name not in mixed or served[name].issuperset(metrics)]
    if needless and design and (design.paired or design.groups):
        raise InputError(
            f"{needless[0]} gives only a mean and a covariance here, but pairs and groups need its samples."
        )
    used = stored if {"fid", "fid-inf"} & set(metrics) else {}
    real = sets.reference_name
    design = design or Design()
    models = {name: source for name, source in sets.models.items() if name not in needless}
    loader = Loader(
        Sets(models, stored[real] if real in needless else sets.reference, design.paired, real),
        options,
        design,
        min_count=2,
        moments=used,
        usual=Usual(usual_extractor, unless_digits="inception", precision="float32"),
        spatial=spatial,
        seed=seed,
    )
    places, cut = _one_count(loader, [stored[name].count for name in sets.models if name in used], seed)
    loaded = loader.load(places)
    extraction = loaded.extraction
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
            pooled = _scored(stored.get(name), samples.get(name), device)
            assert pooled is not None
            scored[name] = replace(pooled, spatial=_scored(stored_spatial.get(name), further.get(name), device))
    warnings = [*extraction.warnings, *cut]
    for name in mixed:
        uses = ["FID uses its mu and sigma"] if used else []
        uses += ["sFID uses its mu_s and sigma_s"] if name in stored_spatial else []
        if uses:
            warnings.append(as_remark(f"{name} holds both moments and images: {' and '.join(uses)}, not its images."))
    warnings += foreign_moments(used, extraction)
    return ScoringInputs(scored, loaded, warnings)


def _one_count(
    loader: Loader, of_moments: Sequence[int | None], seed: int
) -> tuple[dict[str, np.ndarray | None] | None, list[str]]:
    """As many random rows of each model as the smallest has, with a remark. Most figures favour a larger sample."""
    counts = {name: supply.count for name, supply in loader.supplies.models.items()}
    least = min([*counts.values(), *filter(None, of_moments)], default=0)
    larger = [name for name in counts if counts[name] > least]
    if not larger:
        return None, []
    places: dict[str, np.ndarray | None] = dict.fromkeys(loader.supplies.named)
    places |= {name: np.sort(Shuffle(seed).order(counts[name])[:least]) for name in larger}
    listing = ", ".join(f"{name} has {counts[name]:,}" for name in larger)
    text = (
        f"Each model was scored on {least:,} random samples, since the figures move with the sample size ({listing})."
    )
    return places, [as_remark(text)]


def _moments_in(sources: dict[str, Any], *, spatial: bool = False) -> dict[str, StoredMoments]:
    stored = {name: load_moments(source, spatial=spatial) for name, source in sources.items()}
    return {name: moments for name, moments in stored.items() if moments}


def _scored(moments: StoredMoments | None, sample: Tensor | None, device: torch.device) -> ScoredSet | None:
    if moments is not None:
        return ScoredSet(as_moments(moments, device), moments.count, sample)
    return None if sample is None else ScoredSet.of_sample(sample)
