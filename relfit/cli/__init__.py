"""The command line: parsing and exit codes only. Commands import torch when they run, not before."""

import sys
from typing import Annotated

import typer

import relfit
from feature_extractors import InputError
from relfit.cli import cache, compare, demo, diagnose, embed, fid, ratings, score
from relfit.cli.encoding import spell_out_missing_signs
from relfit.cli.help import Command, Group

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (compare.compare, diagnose.diagnose, ratings.ratings, score.score, embed.embed, fid.fid, demo.demo):
    app.command(cls=Command)(command)
app.add_typer(cache.app, name="cache")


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
    spell_out_missing_signs()
    try:
        app(prog_name="relfit", windows_expand_args=False)  # a pattern is one set, and relfit expands it
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
