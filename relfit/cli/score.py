"""`relfit score`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import relfit
from relfit.cli import shared
from relfit.cli.outputs import Outputs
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
    report: shared.Report = None,
    json: shared.Json = False,
    format: shared.Format = None,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """The figures that papers report, such as FID, KID, precision and recall."""
    format = shared.output_format(format, json)
    named, real = shared.named_paths(reference, models)
    choices: dict[str, Any] = {"metrics": metrics, "protocol": protocol, "groups": group_by}
    choices["paired"] = "all" if paired_reference else paired
    outputs = Outputs(report)
    with shared.launched_processes(options, single_process, or_alone=True) as (processes, options):
        outputs.check(reference, *models)
        scores = relfit.score(named, real, rng=seed, **choices, **vars(options))
    if processes.is_main:
        shared.show(scores, format, outputs)
