"""The table with a row for each image, from the reports of the models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from relfit.exhibits.prompted_images import wording_of
from relfit.exhibits.single_model import ModelReport
from relfit.results.following import Following

if TYPE_CHECKING:
    import pandas as pd

_ALWAYS = ["model", "set", "row", "source", "realism", "finding"]


def frame_of(columns: Mapping[str, Any]) -> "pd.DataFrame":
    """Text stays in Python's strings. Those of pandas refuse a file name that is not UTF-8, or half an emoji."""
    import pandas as pd

    rows = pd.RangeIndex(len(columns["row"]))
    texts = {name: pd.Series(cells, rows, object) for name, cells in columns.items() if isinstance(cells, Sequence)}
    return pd.DataFrame({**columns, **texts})


def per_image(reports: Mapping[str, ModelReport], prompts: Following | None) -> "pd.DataFrame":
    import pandas as pd

    parts = [
        frame_of(_columns(model, name, report, prompts)) for model, report in reports.items() for name in report.images
    ]
    table = pd.concat(parts, ignore_index=True)
    table = table.reindex(columns=list(dict.fromkeys([*_ALWAYS, *table.columns])))
    return table.assign(finding=table["finding"].astype("Int64").where(table["finding"] > 0))


def _columns(model: str, name: str, report: ModelReport, prompts: Following | None) -> dict[str, Any]:
    known = report.images[name]
    sources = [f"{name}/{file}" for file in known["file"]]
    columns: dict[str, Any] = {"model": model, "set": name, "source": sources}
    columns |= {key: values for key, values in known.items() if key != "file" and len(values)}
    if prompts and (rated := prompts.rated.get(name)):
        columns |= {"prompt": list(map(wording_of, rated.prompts)), "prompt_rating": rated.ratings}
    if name == model and report.repeats and (twins := report.repeats.twins):
        columns["twin"] = [sources[twins[row]] if row in twins else None for row in range(len(sources))]
    if name == model and report.memorisation and report.memorisation.copies:
        originals = {each.sample.row: each.original.source for each in report.memorisation.copies}
        columns["copy_of"] = list(map(originals.get, known["row"]))
    return columns
