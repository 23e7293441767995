"""What pytorch-fid does: the FID of two sources, and a file of one source's statistics."""

from typing import Any, NamedTuple

from feature_extractors import EmbedOptions, PathLike, Processes, StoredMoments, save_moments
from relfit.core.caller import isolated
from relfit.core.sets import Sets
from relfit.discrepancies import frechet
from relfit.metrics.catalogue import label
from relfit.workflows.score.inputs import ScoringInputs, load_inputs


class FidResult(NamedTuple):
    label: str
    value: float
    warnings: list[str]


@isolated()
def fid_of_sources(sources: Sets[Any], options: EmbedOptions) -> FidResult:
    inputs = _load(sources, options)
    model, reference = sources.holding(inputs.sets).all
    name = "FID" if inputs.identity is None or inputs.identity.is_inception else label("fid", inputs.identity)
    value = float(frechet.distance(model.moments, reference.moments))
    return FidResult(name, value, inputs.warnings + inputs.frechet_warnings())


@isolated()
def save_statistics(sources: Sets[Any], options: EmbedOptions, output: PathLike) -> list[str]:
    """Those of the reference. Returns the warnings."""
    inputs = _load(sources, options)
    scored = inputs.sets[sources.reference_name]
    mean, covariance = scored.moments.mean.numpy(force=True), scored.moments.covariance.numpy(force=True)
    if Processes.of_command().is_main:
        save_moments(StoredMoments(mean, covariance, scored.moments_count, inputs.identity), output)
    return inputs.warnings + inputs.frechet_warnings()


def _load(sources: Sets[Any], options: EmbedOptions) -> ScoringInputs:
    return load_inputs(sources, options, ["fid"], usual_extractor="inception")
