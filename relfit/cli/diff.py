"""`relfit diff`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from warnings import catch_warnings

import typer

import relfit
from feature_extractors import InputWarning, set_called
from relfit.cli import shared
from relfit.cli.outputs import Outputs

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def diff(
    options: "EmbedOptions",
    targets: Annotated[Path, typer.Argument(help="The base model's outputs, or the ground truth.")],
    models: Annotated[list[Path], typer.Argument(help="One or more models' outputs, named as their targets are.")],
    by: Annotated[str, typer.Option(metavar="NAME", help="features, or psnr, which needs no network.")] = "features",
    tolerance: Annotated[
        float | None, typer.Option(metavar="X", help="What counts as a change: over 0.5, or by PSNR under 30 dB.")
    ] = None,
    max_changed: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Exit with 1 unless fewer images are shown to change.")
    ] = None,
    require: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Exit with 1 unless this model is shown to be the nearest.")
    ] = None,
    margin: Annotated[
        float | None, typer.Option(metavar="X", help="Let a model be this much further, in distance or dB.")
    ] = None,
    report: shared.Report = None,
    per_image: shared.PerImage = None,
    json: shared.Json = False,
    format: shared.Format = None,
    group_by: shared.GroupBy = None,
    independent: shared.Independent = False,
    prompts: Annotated[
        bool, typer.Option("--prompts", help="Images that share a prompt, which lies beside them, count once.")
    ] = False,
    prompts_from: shared.PromptsFrom = None,
    alpha: shared.Alpha = 0.05,
) -> None:
    """Hold each output against its own target: which images changed, and which model is nearer.

    For example: relfit diff base/ int8/ --max-changed 0.05 --report diff.html
    """
    format = shared.output_format(format, json)
    outputs = Outputs(report, per_image)
    outputs.check(targets, *models, *(prompts_from or ()))
    named, wanted = shared.named_paths(targets, models)
    measure: Any = by
    with catch_warnings(action="ignore", category=InputWarning):
        result = relfit.diff(
            named,
            wanted,
            by=measure,
            tolerance=tolerance,
            max_changed=max_changed,
            require=require and (set_called(require, named) or require),
            margin=margin,
            groups=group_by,
            prompts=prompts_from or prompts,
            independent=independent,
            alpha=alpha,
            **vars(options),
        )
    shared.show(result, format, outputs)
    shared.exit_by_gate(result, format)
