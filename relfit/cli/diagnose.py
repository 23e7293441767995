"""`relfit diagnose`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from relfit.cli import shared

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def diagnose(
    options: "EmbedOptions",
    reference: shared.Reference,
    model: Annotated[Path, typer.Argument(help="The model's samples.")],
    report: shared.Report = None,
    train: shared.Train = None,
    group_by: shared.GroupBy = None,
    by_class: shared.ByClass = False,
    json: shared.Json = False,
    alpha: Annotated[float, typer.Option(help="How often a perfect model may be blamed, in each part.")] = 0.05,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """Find what one model makes too few or too many of, and whether it copies its training set."""
    from relfit.workflows.column_options import ColumnOptions
    from relfit.workflows.diagnose import diagnose_sources

    design = ColumnOptions(group_by, "folders" if by_class else None)
    sources = shared.sets_of_paths(reference, [model])
    with shared.launched_processes(options, single_process) as (processes, options):
        shared.check_output(report, [*sources.all, train], processes)
        diagnosis = diagnose_sources(sources, options, alpha, seed, processes, train=train, design=design)
    if processes.is_main:
        shared.show(diagnosis, shared.output_format(None, json), report)
