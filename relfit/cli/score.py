"""`relfit score`, and `relfit fid`, which stands in for `python -m pytorch_fid`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feature_extractors.errors import InputError
from feature_extractors.storage.atomic import check_writable
from relfit.cli import shared
from relfit.core.naming import name_paths

if TYPE_CHECKING:
    from feature_extractors.options import EmbedOptions


@shared.with_embedding_flags
def score(
    options: "EmbedOptions",
    reference: Annotated[Path, typer.Argument(help="Real images or features; for FID, mu and sigma will do.")],
    models: Annotated[list[Path], typer.Argument(help="One or more models' samples.")],
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Some of fid, fid-inf, kid, kid-subsets, cmmd, precision, recall, density, coverage, is.",
        ),
    ] = None,
    json: shared.Json = False,
    seed: shared.Seed = 0,
) -> None:
    """The figures that papers report, beside a real-against-real baseline."""
    from relfit.workflows.score import score_sources

    paths = [reference, *models]
    shared.show(score_sources(dict(zip(name_paths(paths), paths, strict=True)), metrics, options, seed), json)


@shared.with_embedding_flags
def fid(
    options: "EmbedOptions",
    paths: Annotated[tuple[Path, Path], typer.Argument(metavar="PATH PATH", help="Images, or .npz statistics files.")],
    dims: Annotated[int | None, typer.Option(help="Inception's layer: 64, 192, 768 or 2048 (default).")] = None,
    save_stats: Annotated[
        bool, typer.Option("--save-stats", help="Write the first path's statistics to the second.")
    ] = False,
) -> None:
    """FID, with the flags, statistics files and output line of pytorch-fid."""
    if dims not in (None, 64, 192, 768, 2048):
        raise InputError(f"--dims must be 64, 192, 768 or 2048; got {dims}.")
    if dims and options.extractor not in ("auto", "inception"):
        raise InputError(f"--dims picks a layer of Inception, but the extractor is {options.extractor}.")
    from feature_extractors.storage.feature_files import StoredMoments, save_moments
    from relfit.discrepancies import frechet
    from relfit.workflows.score_inputs import load_inputs
    from relfit.workflows.score_result import label

    output = paths[1] if paths[1].suffix == ".npz" else Path(f"{paths[1]}.npz")
    if save_stats:
        if paths[1].exists() or output.exists():
            raise InputError(f"Cannot write {output}: it exists already.")
        check_writable(output)
        print(f"Saving statistics for {paths[0]}")
    sources = paths[:1] if save_stats else paths
    options = replace(options, extractor=f"inception:{dims}") if dims else options
    inputs = load_inputs(
        dict(zip(name_paths(sources), sources, strict=True)), options, need_samples=False, usual_extractor="inception"
    )
    shared.show_warnings(inputs.warnings + inputs.frechet_warnings())
    first, *others = inputs.sets.values()
    if save_stats:
        mean, covariance = first.moments.mean.numpy(force=True), first.moments.covariance.numpy(force=True)
        save_moments(StoredMoments(mean, covariance, first.moments_count, inputs.identity), output)
        return
    name = "FID" if inputs.identity is None or inputs.identity.is_inception else label("fid", inputs.identity)
    print(f"{name}: ", float(frechet.distance(others[0].moments, first.moments)))
