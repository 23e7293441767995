"""`relfit compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import relfit
from feature_extractors import InputError, set_called
from relfit.cli import shared
from relfit.cli.outputs import Outputs
from relfit.discrepancies.table import TESTS

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions

_LINEAR = " and ".join(test for test, discrepancy in TESTS.items() if discrepancy.linear_time)


@shared.with_embedding_flags
def compare(
    options: "EmbedOptions",
    reference: shared.Reference,
    models: Annotated[list[Path], typer.Argument(help="Two or more models' samples. Three or more are ranked.")],
    report: shared.Report = None,
    per_image: shared.PerImage = None,
    train: shared.Train = None,
    details: Annotated[
        bool, typer.Option("--details", help="Print every test and finding, with the names of files.")
    ] = False,
    json: shared.Json = False,
    format: shared.Format = None,
    alpha: shared.Alpha = 0.05,
    paired: shared.Paired = False,
    paired_reference: shared.PairedReference = False,
    group_by: shared.GroupBy = None,
    by_class: shared.ByClass = False,
    independent: shared.Independent = False,
    as_is: shared.AsIs = False,
    prompts: shared.Prompts = False,
    prompts_from: shared.PromptsFrom = None,
    text_encoder: shared.TextEncoder = None,
    runs: Annotated[
        bool, typer.Option("--runs", help="Each model's sub-folders, files or matches are training runs of one method.")
    ] = False,
    require: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL", help="Exit with 1 unless this model is shown to be the closest, or if it has collapsed."
        ),
    ] = None,
    margin: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Let a model be this much further, as 0.1 for 10%.")
    ] = None,
    stop_early: Annotated[
        bool,
        typer.Option("--stop-early", help="Use only as many images as it takes to settle the verdict or the gate."),
    ] = False,
    no_debias: Annotated[bool, typer.Option("--no-debias", help="Leave FID's sample-size bias in Rel-FID.")] = False,
    tests: Annotated[
        str | None,
        typer.Option(metavar="A,B", help=f"Some of {', '.join(TESTS)}. {_LINEAR} is linear in n."),
    ] = None,
    decide_by: Annotated[
        str | None,
        typer.Option(metavar="TEST", help=f"The test that gives the verdict; by default {next(iter(TESTS))}."),
    ] = None,
    kernel: shared.Kernel = None,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """Test which model is closest to the reference, and find the images where each fits better.

    For example: relfit compare real/ old/ new/ --report report.html
    """
    format = shared.output_format(format, json)
    if len(models) < 2:
        raise InputError(
            "compare needs a reference and at least two models. For one model, use `relfit diagnose` or `relfit score`."
        )
    outputs = Outputs(report, per_image)
    with shared.launched_processes(options, single_process) as (processes, options):
        outputs.check(reference, *models, train, *(prompts_from or ()))
        named, real = shared.named_paths(reference, models)
        comparison = relfit.compare(
            _as_runs(named, reference) if runs else named,
            real,
            train=train,
            tests=tests,
            decide_by=decide_by,
            paired="all" if paired_reference else paired or None,
            groups=group_by,
            labels="folders" if by_class else None,
            prompts=prompts_from or prompts,
            text_encoder=text_encoder,
            require=require and (set_called(require, named) or require),
            margin=margin,
            stop_early=stop_early,
            kernel=kernel,
            as_is=as_is,
            independent=independent,
            debias=not no_debias,
            alpha=alpha,
            rng=seed,
            **vars(options),
        )
    if processes.is_main:
        shared.show(comparison, format, outputs, text=str if details else type(comparison).summary)
        shared.exit_by_gate(comparison, format)


def _as_runs(models: dict[str, Path], reference: Path) -> dict[str, Any]:
    """A model whose sub-folders are the reference's classes is a fixed one."""
    from feature_extractors import runs_in

    classes = {folder.name for folder in runs_in(reference) if not folder.is_file()}
    runs_of = {name: runs_in(path) for name, path in models.items()}
    for name, parts in runs_of.items():
        # A sweep numbers its jobs as classes are numbered. But it may have other numbers, or folders within them.
        alike = [
            part
            for part in parts
            if part.name in classes and bool(runs_in(part)) == bool(runs_in(reference / part.name))
        ]
        if alike and (len(alike) == len(parts) or not all(part.name.isdecimal() for part in parts)):
            shared.say(
                f"note: {name} counts as one fixed model, since its sub-folders, such as {alike[0].name}, are "
                "classes of the reference. If they are runs, rename them."
            )
            runs_of[name] = []
    if all(len(paths) < 2 for paths in runs_of.values()):
        raise InputError(
            f"--runs: none of {', '.join(models)} holds several runs. Give each method a folder with a sub-folder or a "
            "file for each run, or a pattern in quotes, such as 'ours/seed*'."
        )
    return {name: relfit.Runs(paths) if len(paths) > 1 else models[name] for name, paths in runs_of.items()}
