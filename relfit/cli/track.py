"""`relfit track`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO
from warnings import catch_warnings

import typer

import relfit
from feature_extractors import InputError, InputWarning, printable
from relfit.cli import shared
from relfit.cli.outputs import Outputs

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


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
    train: shared.Train = None,
    report: shared.Report = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the curves as SVG, PDF or PNG.")] = None,
    json: shared.Json = False,
    format: shared.Format = None,
    group_by: shared.GroupBy = None,
    by_class: shared.ByClass = False,
    independent: shared.Independent = False,
    as_is: shared.AsIs = False,
    alpha: shared.Alpha = 0.05,
    kernel: shared.Kernel = None,
    seed: shared.Seed = 0,
) -> None:
    """Judge a training run, or a sweep, from its samples: which checkpoint to keep, and what was lost when."""
    format = shared.output_format(format, json)
    outputs = Outputs(report, plot=plot)
    outputs.check(reference, train, *(_checkpoint_files(run) if plot else ()))
    keywords: dict[str, Any] = {
        "groups": group_by,
        "labels": "folders" if by_class else None,
        "train": train,
        "independent": independent,
        "kernel": kernel,
        "as_is": as_is,
        "alpha": alpha,
        "rng": seed,
    }
    keywords |= vars(options)

    with catch_warnings(action="ignore", category=InputWarning):
        if watch:
            _watch(run, reference, sweep, keywords, outputs, sys.stdout if format == "text" else sys.stderr)
        result = relfit.track(run, reference, sweep=sweep, **keywords)
    shared.show(result, format, outputs)


def _checkpoint_files(run: Path) -> list[Path]:
    """A run's folder holds other files too, and a plot may be one of those."""
    from feature_extractors import NoCheckpoints, find_checkpoints, paths_in

    try:
        return [path for source in find_checkpoints(run).sources.values() for path in paths_in(source)]
    except NoCheckpoints:
        return []


def _watch(
    run: Path,
    reference: Path,
    sweep: bool | None,
    keywords: dict[str, Any],
    outputs: Outputs,
    stream: TextIO,
) -> None:
    from relfit.training.arrivals import Arrivals
    from relfit.training.tracker import Tracker

    tracker = Tracker(reference, sweep, run, **keywords)
    arrivals, last_error = Arrivals(run, tracker), ""
    shared.say(f"Watching {run}. Ctrl-C ends this with the summary.")
    with suppress(KeyboardInterrupt):
        while True:
            try:
                for update in arrivals.look():
                    print(printable(update), file=stream, flush=True)
                if arrivals.has_changed:
                    outputs.write(tracker.result())
            except InputError as error:  # the writer may mend it, or the disk may have room again
                shared.show_warnings([] if str(error) == last_error else [f"{error} Waiting for the run to change."])
                last_error = str(error)
            time.sleep(arrivals.pause)
    shared.say("Judging the whole run as it now stands. Ctrl-C again ends this with no verdict.")
