"""`relfit embed`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feature_extractors.errors import InputError
from relfit.cli import shared
from relfit.core.naming import name_source, printable

if TYPE_CHECKING:
    from feature_extractors.options import EmbedOptions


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
    from feature_extractors.extraction.audit import audit
    from feature_extractors.extraction.loading import EmbeddingJob
    from feature_extractors.storage.feature_files import save_features

    with shared.launched_processes(options, single_process) as processes:
        shared.check_output(output, [source], processes)
        sets = EmbeddingJob({name_source(source, "source"): source}, options, processes=processes).run()
    if processes.is_main:
        (embedding,) = sets.values()
        save_features(embedding, output)
        shared.show_warnings(audit(sets))
        print(printable("Wrote {:,} rows of {:,} features to {}".format(*embedding.features.shape, output)))
