"""`relfit diagnose`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import relfit
from relfit.cli import shared
from relfit.cli.outputs import Outputs
from relfit.core.naming import Named

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def diagnose(
    options: "EmbedOptions",
    reference: shared.Reference,
    model: Annotated[Path, typer.Argument(help="The model's samples.")],
    report: shared.Report = None,
    per_image: shared.PerImage = None,
    train: shared.Train = None,
    group_by: shared.GroupBy = None,
    by_class: shared.ByClass = False,
    independent: shared.Independent = False,
    as_is: shared.AsIs = False,
    prompts: shared.Prompts = False,
    prompts_from: shared.PromptsFrom = None,
    text_encoder: shared.TextEncoder = None,
    json: shared.Json = False,
    alpha: Annotated[float, typer.Option(help="How often a perfect model may be blamed, in each part.")] = 0.05,
    kernel: shared.Kernel = None,
    seed: shared.Seed = 0,
    single_process: shared.SingleProcess = False,
) -> None:
    """Find what one model makes too few or too many of, and whether it copies its training set."""
    named, real = shared.named_paths(reference, [model])
    choices: dict[str, Any] = {"train": train, "groups": group_by, "labels": "folders" if by_class else None}
    choices |= {
        "prompts": prompts_from or prompts,
        "text_encoder": text_encoder,
        "kernel": kernel,
        "as_is": as_is,
        "independent": independent,
    }
    outputs = Outputs(report, per_image)
    with shared.launched_processes(options, single_process) as (processes, options):
        outputs.check(reference, model, train, *(prompts_from or ()))
        diagnosis = relfit.diagnose(Named(*named.popitem()), real, alpha=alpha, rng=seed, **choices, **vars(options))
    if processes.is_main:
        shared.show(diagnosis, shared.output_format(None, json), outputs)
