"""`relfit track`."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO
from warnings import catch_warnings

import typer

import relfit
from feature_extractors import InputError, InputWarning, printable
from relfit.cli import shared

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions
    from relfit.training.tracking import Tracking


@shared.with_embedding_flags
def track(
    options: "EmbedOptions",
    reference: shared.Reference,
    run: Annotated[
        Path,
        typer.Argument(help="A folder with each checkpoint's samples, or a quoted pattern such as 'run/*_{step}.png'."),
    ],
    watch: Annotated[bool, typer.Option("--watch", help="Go on as new checkpoints appear, until Ctrl-C.")] = False,
    sweep: Annotated[
        bool | None,
        typer.Option("--sweep/--no-sweep", help="The numbers are a setting's values. By default, their name tells."),
    ] = None,
    report: shared.Report = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the curves as SVG, PDF or PNG.")] = None,
    json: shared.Json = False,
    format: shared.Format = None,
    group_by: shared.GroupBy = None,
    by_class: shared.ByClass = False,
    alpha: shared.Alpha = 0.05,
    seed: shared.Seed = 0,
) -> None:
    """Judge a training run, or a sweep, from its samples: which checkpoint to keep, and what was lost when."""
    format = shared.output_format(format, json)
    from feature_extractors import ALONE
    from relfit.results.reported import plot_format

    shared.check_outputs([report, plot], [reference, run], ALONE)
    if plot:
        plot_format(plot)
    keywords: dict[str, Any] = {
        "groups": group_by,
        "labels": "folders" if by_class else None,
        "alpha": alpha,
        "rng": seed,
    }
    keywords |= vars(options)

    def write(result: "Tracking") -> None:
        if plot:
            result.plot(plot)
        if report:
            result.to_html(report)

    with catch_warnings(action="ignore", category=InputWarning):
        if watch:
            result = _watch(run, reference, sweep, keywords, write, sys.stdout if format == "text" else sys.stderr)
        else:
            result = relfit.track(run, reference, sweep=sweep, **keywords)
    if plot:
        result.plot(plot)
    shared.show(result, format, report)


def _watch(
    run: Path,
    reference: Path,
    sweep: bool | None,
    keywords: dict[str, Any],
    write: Callable[["Tracking"], None],
    stream: TextIO,
) -> "Tracking":
    from relfit.training.arrivals import Arrivals
    from relfit.training.tracker import Tracker

    arrivals = Arrivals(run, lambda found: Tracker(reference, found, sweep, **keywords))
    shared.say(f"Watching {run}. Ctrl-C ends this with the summary.")
    with suppress(KeyboardInterrupt):
        for batch in arrivals.batches():
            update = None
            for update in batch:
                print(printable(update), file=stream, flush=True)
            if update and arrivals.tracker and arrivals.tracker.has_result:
                write(arrivals.tracker.result())
    if arrivals.tracker is None:
        raise InputError(f"{run}: no two checkpoints had appeared.")
    return arrivals.tracker.result()
