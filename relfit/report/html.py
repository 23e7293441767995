"""Self-contained HTML pages: no script, and nothing fetched from anywhere."""

import base64
import io
from functools import cache, partial, singledispatch
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from natsort import natsorted

import relfit
from feature_extractors import FeatureSet, is_serious, printable, to_pillow
from relfit.core.outcomes import RelativeResult
from relfit.exhibits.model_pair import Exhibits
from relfit.exhibits.pictures import PAIRS_SHOWN, thumbnails
from relfit.exhibits.shares import Shares
from relfit.metrics.catalogue import DISTANCES
from relfit.metrics.catalogue import label as metric_label
from relfit.report import (
    advice,
    fault_wording,
    plots,
    prompt_wording,
    ratings,
    run_plots,
    runs,
    tables,
    trait_wording,
    wording,
)
from relfit.report.layout import words_of
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis
from relfit.results.ratings import RatingComparison
from relfit.results.scores import Scores
from relfit.training.kinds import Kinds
from relfit.training.run_state import RunState

_MOST_CLASSES = 30
_LARGEST_LOSSLESS = 64  # pixels a side


@singledispatch
def page_of(result: object) -> str:
    raise NotImplementedError


@page_of.register
def _comparison_page(result: Comparison) -> str:
    return _render("comparison.html", comparison=result, short=tables.ShortNames.of(result.ranking.order))


@page_of.register
def _diagnosis_page(result: Diagnosis) -> str:
    return _render("diagnosis.html", diagnosis=result)


@page_of.register
def _ratings_page(result: RatingComparison) -> str:
    return _render("ratings.html", result=result, ratings=ratings, short=tables.ShortNames.of(result.means))


@page_of.register
def _scores_page(result: Scores) -> str:
    groups = {
        "Distances: lower is better": [metric for metric in result.shown if metric in DISTANCES],
        "Fidelity and variety: higher is better": [metric for metric in result.shown if metric not in DISTANCES],
    }
    return _render("scores.html", scores=result, groups=groups, short=tables.ShortNames.of(result.models))


def run_page(run: RunState, reference: FeatureSet, kinds: Kinds, exhibits: Exhibits | None) -> str:
    found = thumbnails(reference, list(kinds.most_typical.values()))
    return _render(
        "run.html",
        run=run,
        updates=run.updates,
        exhibits=exhibits,
        reference_count=len(reference),
        kinds=kinds,
        pictures={name: found[row] for name, row in kinds.most_typical.items() if row in found},
        run_plots=run_plots,
    )


def _render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("relfit.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) or str(value).isprintable() else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "plots": plots,
        "wording": wording,
        "advice": advice,
        "tables": tables,
        "runs": runs,
        "prompt_wording": prompt_wording,
        "trait_wording": trait_wording,
        "metric_label": metric_label,
        "short": tables.ShortNames(),
        "fault_wording": fault_wording,
        "version": relfit.__version__,
        "pairs_shown": PAIRS_SHOWN,
    }
    environment.filters |= {
        "number": wording.number,
        "pvalue": wording.pvalue_cell,
        "breakable": _breakable,
        "prose": partial(_breakable, longest=28),
        "thousands": "{:,}".format,
        "natural": natsorted,
        "labelled": lambda tests: {wording.test_label(test): result for test, result in tests.items()},
        "url": _picture_url,
        "serious": lambda warnings: [text for text in warnings if is_serious(text)],
        "remarks": lambda warnings: [text for text in warnings if not is_serious(text)],
        "strongest": _strongest,
        "most_unequal": _most_unequal,
    }
    return environment


def _breakable(text: str, longest: int = 12) -> Markup:
    """Marks the places at which a name may break, if it has more than `longest` characters."""
    words = printable(text).split(" ")
    return Markup(" ").join(Markup("<wbr>").join(words_of(word)) if len(word) > longest else word for word in words)


def _picture_url(picture: np.ndarray) -> str:
    """Small pictures are shown enlarged, where any loss would be seen."""
    file, format = io.BytesIO(), "png" if max(picture.shape[:2]) <= _LARGEST_LOSSLESS else "webp"
    to_pillow(picture).save(file, format, quality=60)
    return f"data:image/{format};base64,{base64.b64encode(file.getvalue()).decode()}"


def _strongest(classes: dict[str, RelativeResult]) -> dict[str, RelativeResult]:
    labels = sorted(classes, key=lambda label: -abs(classes[label].statistic))[:_MOST_CLASSES]
    return {label: classes[label] for label in natsorted(labels)}


def _most_unequal(classes: dict[str, Shares]) -> dict[str, Shares]:
    def weakness(label: str) -> tuple[float, float]:
        return classes[label].pvalue, -abs(classes[label].model_share - classes[label].reference_share)

    return {label: classes[label] for label in natsorted(sorted(classes, key=weakness)[:_MOST_CLASSES])}
