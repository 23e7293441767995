"""The flags and the output conventions that the commands share."""

import inspect
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from warnings import catch_warnings

import typer

from feature_extractors import InputError, InputWarning, is_serious
from relfit.cli.outputs import Outputs
from relfit.core.naming import Named, name_paths
from relfit.report.layout import paragraph

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions, Processes

_FORMATS = ("text", "json", "markdown", "latex", "csv")

Seed = Annotated[int, typer.Option(min=0, help="Seeds every shuffle and split.")]
Alpha = Annotated[float, typer.Option(help="How often equally good models may get a winner.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Format = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help="text, json, or a table in markdown, latex or csv.")
]
Reference = Annotated[
    Path, typer.Argument(help="Real images: a folder, an archive, an array file or a quoted pattern.")
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report to share.")]
PerImage = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a table with a row for each image.")]
Train = Annotated[Path | None, typer.Option(metavar="PATH", help="The training images, to test for copies of them.")]
Paired = Annotated[bool, typer.Option("--paired", help="The models' files, matched by name, share latents or prompts.")]
PairedReference = Annotated[bool, typer.Option("--paired-reference", help="The reference's files share them too.")]
GroupBy = Annotated[
    str | None,
    typer.Option(metavar="REGEX", help="Its first bracket picks each file's prompt, video or patient from the path."),
]
ByClass = Annotated[bool, typer.Option("--by-class", help="Hold each class sub-folder against the reference's own.")]
Prompts = Annotated[
    bool, typer.Option("--prompts", help="Also test whether the images follow their prompts, which lie beside them.")
]
PromptsFrom = Annotated[
    list[Path] | None,
    typer.Option(metavar="TABLE", help="The same, with a table of file names and prompts, or COCO's. Repeatable."),
]
TextEncoder = Annotated[
    str | None, typer.Option(metavar="NAME", help="A sentence-transformers model; by default all-MiniLM-L6-v2.")
]
AsIs = Annotated[
    bool, typer.Option("--as-is", help="Do not bring the sets to one size and compression, or leave out stray files.")
]
Independent = Annotated[
    bool, typer.Option("--independent", help="Look for no pairs, groups or classes beyond those that are declared.")
]
Kernel = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of the MMD: whitened (default), or plain for that of the papers.")
]
SingleProcess = Annotated[
    bool, typer.Option("--single-process", help="Work alone, even with torchrun's variables in the environment.")
]


def _flag(*names: str, **keywords: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Embedding", **keywords)


def _embed_options(
    extractor: Annotated[
        str,
        _flag(
            metavar="NAME",
            help="auto, dinov2-layers, dinov2-small, dinov2-base, dinov2, inception, clip, mnist, pixels, hf:NAME, "
            "timm:NAME, or a .pt2 file.",
        ),
    ] = "auto",
    weights: Annotated[Path | None, _flag(metavar="FILE", help="The extractor's weights.")] = None,
    recipe: Annotated[
        str | None,
        _flag(
            metavar="NAME",
            help="Inception's resizing: pytorch-fid (default), torch-fidelity, torchmetrics or clean-fid.",
        ),
    ] = None,
    device: Annotated[str | None, _flag(help="Such as cpu or cuda:1. By default a GPU, if there is one.")] = None,
    batch_size: Annotated[int | None, _flag(min=1, help="By default, what suits the device.")] = None,
    precision: Annotated[
        str, _flag(help="Of the network: auto, fastest, float32, tf32, bfloat16 or float16.")
    ] = "auto",
    num_workers: Annotated[int | None, _flag(min=0, help="Workers that decode images.")] = None,
    value_range: Annotated[
        tuple[float, float] | None, _flag(metavar="LOW HIGH", help="Black and white in all the sets; else inferred.")
    ] = None,
    range_of: Annotated[
        list[str] | None, _flag(metavar="SET=LOW,HIGH", help="The same for one set, by its path or name. Repeatable.")
    ] = None,
    tile: Annotated[int | None, _flag(min=1, metavar="N", help="Cut grids of samples into tiles of N × N.")] = None,
    no_cache: Annotated[bool, _flag("--no-cache", help="Neither read nor write the feature cache.")] = False,
    skip_unreadable: Annotated[bool, _flag("--skip-unreadable", help="Skip and count broken images.")] = False,
    quiet: Annotated[bool, _flag("--quiet", help="No progress. Warnings are still shown.")] = False,
) -> "EmbedOptions":
    from feature_extractors import EmbedOptions

    return EmbedOptions(
        extractor=extractor,
        weights=weights,
        recipe=recipe,
        device=device,
        batch_size=batch_size,
        precision=precision,
        workers=num_workers,
        value_range=_ranges(value_range, range_of) if range_of else value_range,
        tile=tile,
        cache=not no_cache,
        skip_unreadable=skip_unreadable,
        progress=not quiet,
    )


def _ranges(shared: tuple[float, float] | None, named: Iterable[str]) -> dict[str, Any]:
    from feature_extractors import OTHER_SETS

    ranges: dict[str, Any] = {OTHER_SETS: shared}
    for text in named:
        name, _, bounds = text.rpartition("=")
        if not name:
            raise InputError(f"--range-of takes a set and its range, as in real=0,4095; got {text!r}.")
        ranges[name] = bounds.split(",")
    return ranges


def with_embedding_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter, its `EmbedOptions`, by the flags that make them."""
    parameters_left = list(inspect.signature(command).parameters.values())[1:]
    flags = inspect.signature(_embed_options).parameters

    @wraps(command)
    def run(**arguments: Any) -> None:
        options = _embed_options(**{name: arguments.pop(name) for name in flags if name in arguments})
        command(options, **arguments)

    parameters = [*parameters_left, *flags.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@contextmanager
def launched_processes(
    options: "EmbedOptions", single_process: bool, *, or_alone: bool = False
) -> Iterator[tuple["Processes", "EmbedOptions"]]:
    """Yields the processes, and the options with this one's own device. Warnings are left for the result to show."""
    from feature_extractors import ALONE, join_launched_processes

    alone = nullcontext((ALONE, options.device))
    joined = alone if single_process else join_launched_processes(options.device, or_alone=or_alone)
    with joined as (processes, device), catch_warnings(action="ignore", category=InputWarning):
        yield processes, replace(options, device=device)


def named_paths(reference: Path, models: Sequence[Path]) -> tuple[dict[str, Path], Named]:
    reference_name, *names = name_paths([reference, *models])
    return dict(zip(names, models, strict=True)), Named(reference_name, reference)


def output_format(given: str | None, as_json: bool) -> str:
    if given not in (None, *_FORMATS):
        raise InputError(f"--format must be one of {', '.join(_FORMATS)}; got {given!r}.")
    if as_json and given not in (None, "json"):
        raise InputError(f"--json and --format {given} ask for different things. Give one of them.")
    return given or ("json" if as_json else "text")


def show(result: Any, format: str, outputs: Outputs, text: Callable[[Any], str] = str) -> None:
    """The files are written first, since printing may fail. If they cannot be, the result is still printed."""
    try:
        outputs.write(result)
    finally:
        show_warnings(result.warnings)
        if format == "json":
            print(json.dumps(result.to_dict(), indent=2, allow_nan=False), flush=True)
        else:
            print(text(result) if format == "text" else result.to_table(format), flush=True)
    if outputs.report:
        say(f"Report: {outputs.report}")
    if outputs.per_image:
        say(f"Every image: {outputs.per_image}")


class GateFailed(Exception):
    """The one cause of the exit code 1."""


def exit_by_gate(result: Any, format: str) -> None:
    if result.gate and format != "text":  # the text has it already
        say(result.pass_or_fail)
    if result.gate and not result.gate.passed:
        raise GateFailed


def show_warnings(warnings: Iterable[str]) -> None:
    """The serious ones last, where they are read."""
    for warning in sorted(warnings, key=is_serious):
        say(f"{'warning' if is_serious(warning) else 'note'}: {warning}")


def say(message: str) -> None:
    print(paragraph(message, sys.stderr), file=sys.stderr)
