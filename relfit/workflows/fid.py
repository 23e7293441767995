"""What pytorch-fid does: the FID of two sources, and a file of one source's statistics."""

from typing import Any

from feature_extractors import EmbedOptions, PathLike, Processes, StoredMoments, save_moments
from relfit.core.caller import isolated
from relfit.core.sets import Sets
from relfit.discrepancies import frechet
from relfit.metrics.catalogue import label
from relfit.workflows.score_inputs import load_inputs


@isolated()
def fid_of_sources(sources: Sets[Any], options: EmbedOptions) -> tuple[str, float, list[str]]:
    """The figure's label, its value and the warnings."""
    inputs = load_inputs(sources, options, ["fid"], usual_extractor="inception")
    model, reference = sources.holding(inputs.sets).all
    name = "FID" if inputs.identity is None or inputs.identity.is_inception else label("fid", inputs.identity)
    value = float(frechet.distance(model.moments, reference.moments))
    return name, value, inputs.warnings + inputs.frechet_warnings()


@isolated()
def save_statistics(sources: Sets[Any], options: EmbedOptions, output: PathLike) -> list[str]:
    """Write the reference's mean and covariance to a file, and return the warnings."""
    inputs = load_inputs(sources, options, ["fid"], usual_extractor="inception")
    scored = inputs.sets[sources.reference_name]
    mean, covariance = scored.moments.mean.numpy(force=True), scored.moments.covariance.numpy(force=True)
    if Processes.of_command().is_main:
        save_moments(
            StoredMoments(mean, covariance, scored.moments_count, inputs.identity), output, cache=options.cache
        )
    return inputs.warnings + inputs.frechet_warnings()
