"""`relfit score` and `relfit fid`, which give the figures that papers report."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import relfit
from feature_extractors import InputError, printable
from relfit.cli import shared
from relfit.cli.outputs import Outputs, check_output
from relfit.metrics.catalogue import METRICS

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def score(
    options: "EmbedOptions",
    reference: Annotated[Path, typer.Argument(help="Real images or features; for FID, mu and sigma will do.")],
    models: Annotated[list[Path], typer.Argument(help="One or more models' samples.")],
    metrics: Annotated[str | None, typer.Option(metavar="A,B", help=f"Some of {', '.join(METRICS)}.")] = None,
    protocol: Annotated[
        str | None,
        typer.Option(metavar="adm", help="IS, FID, sFID, precision and recall, as diffusion papers have them."),
    ] = None,
    paired: shared.Paired = False,
    paired_reference: shared.PairedReference = False,
    group_by: shared.GroupBy = None,
    independent: shared.Independent = False,
    report: shared.Report = None,
    json: shared.Json = False,
    format: shared.Format = None,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """The figures that papers report, such as FID, KID, precision and recall."""
    format = shared.output_format(format, json)
    named, real = shared.named_paths(reference, models)
    choices: dict[str, Any] = {"metrics": metrics, "protocol": protocol, "groups": group_by, "independent": independent}
    choices["paired"] = "all" if paired_reference else paired or None
    outputs = Outputs(report)
    with shared.launched_processes(options, single_process, or_alone=True) as (processes, options):
        outputs.check(reference, *models)
        scores = relfit.score(named, real, rng=seed, **choices, **vars(options))
    if processes.is_main:
        shared.show(scores, format, outputs)


if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def fid(
    options: "EmbedOptions",
    paths: Annotated[tuple[Path, Path], typer.Argument(metavar="PATH PATH", help="Images, or .npz statistics files.")],
    dims: Annotated[int | None, typer.Option(help="Inception's layer: 64, 192, 768 or 2048 (default).")] = None,
    save_stats: Annotated[
        bool, typer.Option("--save-stats", help="Write the first path's statistics to the second.")
    ] = False,
    single_process: shared.SingleProcess = False,
) -> None:
    """FID, with the flags, statistics files and output line of pytorch-fid."""
    if dims not in (None, 64, 192, 768, 2048):
        raise InputError(f"--dims must be 64, 192, 768 or 2048; got {dims}.")
    if dims and options.extractor not in ("auto", "inception"):
        raise InputError(f"--dims picks a layer of Inception, but the extractor is {options.extractor}.")
    from feature_extractors import STATISTICS_FILE
    from relfit.workflows.fid import fid_of_sources, save_statistics
    from relfit.workflows.loading import name_sources

    options = replace(options, extractor=f"inception:{dims}") if dims else options
    output = paths[1] if paths[1].suffix == ".npz" or paths[1].exists() else Path(f"{paths[1]}.npz")
    with shared.launched_processes(options, single_process, or_alone=True) as (processes, options):
        if save_stats:
            check_output(output, STATISTICS_FILE, paths[:1])
            if processes.is_main:
                print(printable(f"Saving statistics for {paths[0]}"))
            line = None
            warnings = save_statistics(name_sources({}, paths[0]), options, output)
        else:
            label, value, warnings = fid_of_sources(name_sources(*shared.named_paths(paths[0], paths[1:])), options)
            line = f"{label}:  {value}"
    if processes.is_main:
        shared.show_warnings(warnings)
        if line:
            print(printable(line))
