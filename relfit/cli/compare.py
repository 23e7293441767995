"""`relfit compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feature_extractors import InputError
from relfit.cli import shared
from relfit.discrepancies.table import TESTS

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions

_LINEAR = " and ".join(test for test, each in TESTS.items() if each.linear_time)


@shared.with_embedding_flags
def compare(
    options: "EmbedOptions",
    reference: shared.Reference,
    models: Annotated[list[Path], typer.Argument(help="Two or more models' samples. Three or more are ranked.")],
    report: shared.Report = None,
    train: shared.Train = None,
    json: shared.Json = False,
    alpha: Annotated[float, typer.Option(help="How often equally good models may get a winner.")] = 0.05,
    paired: Annotated[
        bool, typer.Option("--paired", help="The models' files, matched by name, share latents or prompts.")
    ] = False,
    paired_reference: Annotated[
        bool, typer.Option("--paired-reference", help="The reference's files share them too.")
    ] = False,
    tests: Annotated[
        str | None,
        typer.Option(metavar="A,B", help=f"Some of {', '.join(TESTS)}. {_LINEAR} is linear in n."),
    ] = None,
    decide_by: Annotated[
        str | None,
        typer.Option(metavar="TEST", help=f"The test that gives the verdict; by default {next(iter(TESTS))}."),
    ] = None,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """Test which model is closest to the reference, and find the images where each fits better."""
    if len(models) < 2:
        raise InputError(
            "compare needs a reference and at least two models. For one model, use `relfit diagnose` or `relfit score`."
        )
    from relfit.workflows.compare import Plan, compare_sources

    plan = Plan.checked(tests, decide_by, alpha, seed)
    sources = shared.sets_of_paths(reference, models, "all" if paired_reference else "models" if paired else None)
    with shared.launched_processes(options, single_process) as processes:
        shared.check_output(report, [*sources.all, train], processes)
        comparison = compare_sources(sources, plan, options, processes, train)
    if processes.is_main:
        shared.show(comparison, json, report)
