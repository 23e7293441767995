"""`relfit ratings`."""

from pathlib import Path
from typing import Annotated
from warnings import catch_warnings

import typer

import relfit
from feature_extractors import InputWarning
from relfit.cli import shared
from relfit.cli.outputs import Outputs
from relfit.core.naming import name_paths


def ratings(
    tables: Annotated[
        list[Path],
        typer.Argument(help="A table for each model, or one for all: CSV, TSV, JSON, JSON Lines or Parquet."),
    ],
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="The column of ratings. Repeat it if each is a model.")
    ] = None,
    key: Annotated[str | None, typer.Option(metavar="NAME", help="The column that tells the prompt.")] = None,
    model_column: Annotated[str | None, typer.Option(metavar="NAME", help="The column that names the model.")] = None,
    paired: Annotated[bool, typer.Option("--paired", help="Match tables without a key row by row.")] = False,
    lower_is_better: Annotated[bool, typer.Option("--lower-is-better", help="For a loss or a distance.")] = False,
    require: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Exit with 1 unless this model is shown to be the best.")
    ] = None,
    margin: Annotated[
        float | None, typer.Option(metavar="X", help="Let a model be this much worse, in the ratings' units.")
    ] = None,
    alpha: shared.Alpha = 0.05,
    report: shared.Report = None,
    json: shared.Json = False,
    format: shared.Format = None,
) -> None:
    """Test which model has the best mean rating, such as a CLIP score, a reward or a person's mark."""
    format = shared.output_format(format, json)
    outputs = Outputs(report)
    outputs.check(*tables)
    with catch_warnings(action="ignore", category=InputWarning):
        result = relfit.compare_ratings(
            tables[0] if len(tables) == 1 else dict(zip(_names(tables), tables, strict=True)),
            column=column or None,
            key=key,
            model_column=model_column,
            paired=paired,
            higher_is_better=not lower_is_better,
            require=require,
            margin=margin,
            alpha=alpha,
        )
    shared.show(result, format, outputs)
    shared.exit_by_gate(result, format)


def _names(tables: list[Path]) -> list[str]:
    """Without the suffixes, and without a file's name if only its folder tells it from the others."""
    for shortened in ([path.with_suffix("") for path in tables if path.name], [path.parent for path in tables]):
        if len({path.name for path in shortened}) == len(tables):
            return name_paths(shortened)
    return name_paths(tables)
