"""The command line: parsing and exit codes only. Commands import torch when they run, not before."""

import atexit
import gc
import sys
import traceback
from contextlib import suppress
from typing import Annotated

import typer

import relfit
from feature_extractors import InputError, printable
from relfit.cli import compare, demo, diagnose, diff, features, figures, ratings, track
from relfit.cli.help import Command, Group
from relfit.cli.shared import GateFailed
from relfit.cli.streams import forgiving_output

_UNFORESEEN = 3
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_QUESTIONS = compare.compare, diagnose.diagnose, track.track, diff.diff, ratings.ratings
for command in (*_QUESTIONS, figures.score, features.embed, figures.fid, demo.demo):
    app.command(cls=Command)(command)
app.add_typer(features.cache, name="cache")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"relfit {relfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Is model B really closer to the data than model A, and where?"""


def main() -> None:
    """Python and typer exit with 1 for many things. Here it means a failed gate, and nothing else."""
    # The imports make millions of objects that live to the end, and the collector would visit them over and over.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        with forgiving_output():
            code = _run()
    except Exception:
        code = _UNFORESEEN
        with suppress(OSError):
            print(*map(printable, traceback.format_exc().splitlines()), sep="\n", file=sys.stderr)
    sys.exit(code)


def _run() -> int:
    try:
        try:
            app(prog_name="relfit", windows_expand_args=False)  # a pattern is one set, and relfit expands it
        finally:
            sys.stdout.flush()
    except GateFailed:
        return 1
    except InputError as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        return 2
    except SystemExit as ending:
        if isinstance(ending.code, int | None) and ending.code != 1:
            return ending.code or 0
        raise RuntimeError(f"Something ended the command early: {ending.code}") from ending
    return 0
