"""`relfit embed`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feature_extractors import InputError, printable
from relfit.cli import shared
from relfit.cli.outputs import check_output

if TYPE_CHECKING:
    from feature_extractors import EmbedOptions


@shared.with_embedding_flags
def embed(
    options: "EmbedOptions",
    source: Annotated[Path, typer.Argument(help="Images: a folder, an archive or an array file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FEATURES.npz", help="The file to write.")],
    single_process: shared.SingleProcess = False,
) -> None:
    """Save a set's features, which the other commands accept in place of the images."""
    if output.suffix.lower() != ".npz":
        raise InputError(f"Cannot write {output}: a feature file's name must end in .npz.")
    from feature_extractors import FEATURE_FILE, save_features
    from relfit.workflows.embed import embed_source

    with shared.launched_processes(options, single_process) as (processes, options):
        check_output(output, FEATURE_FILE, [source])
        embedded, warnings = embed_source(source, options)
    if processes.is_main:
        save_features(embedded, output, cache=options.cache)
        shared.show_warnings(warnings)
        print(printable("Wrote {:,} rows of {:,} features to {}".format(*embedded.features.shape, output)))
