"""`relfit embed` and `relfit cache`, which keep features for later."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feature_extractors import InputError, cache_file, clear_cache, count_cached_images, printable
from relfit.cli import shared
from relfit.cli.help import Command, Group
from relfit.cli.outputs import check_output

cache = typer.Typer(cls=Group, no_args_is_help=True, help="Look at or empty the feature cache.")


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


@cache.command(cls=Command)
def info() -> None:
    """Show where the cache is and what it holds."""
    rows = count_cached_images()
    file = cache_file()
    size = file.stat().st_size if file.exists() else 0
    print(f"{file}: {sum(count for _, count in rows):,} images, {size / 1e6:,.1f} MB")
    for identity, count in rows:
        print(printable(f"{count:>12,}  {identity}"))


@cache.command(cls=Command)
def clear() -> None:
    """Delete all cached features."""
    print(f"Cleared {cache_file()}, freeing {clear_cache() / 1e6:,.1f} MB.")
