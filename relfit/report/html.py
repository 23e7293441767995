"""Self-contained HTML pages: nothing is fetched from anywhere, and all that matters shows without a script."""

import base64
import hashlib
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial, singledispatch
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from natsort import natsorted
from PIL import ImageOps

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
    diff,
    fault_wording,
    plots,
    prompt_wording,
    ratings,
    run_plots,
    runs,
    tables,
    track,
    trait_wording,
    wording,
)
from relfit.report.canvas import Colours
from relfit.report.layout import words_of
from relfit.results.comparison import Comparison
from relfit.results.diagnosis import Diagnosis
from relfit.results.diff import Diff
from relfit.results.ratings import RatingComparison
from relfit.results.scores import Scores
from relfit.training.kinds import Kinds
from relfit.training.run_state import RunState
from relfit.training.tracking import Tracking

_MOST_CLASSES = 30
_LARGEST_LOSSLESS = 64  # pixels a side
_STRIP_BYTES = 12_000
_STRIP_QUALITIES = [(96, 92), (96, 60), (72, 50), (48, 50)]  # the largest side, and WebP's quality


@singledispatch
def page_of(result: object) -> str:
    raise NotImplementedError


@page_of.register
def _comparison_page(result: Comparison) -> str:
    return _render("comparison.html", comparison=result, **_names_and_colours(result.ranking.order))


@page_of.register
def _diagnosis_page(result: Diagnosis) -> str:
    return _render("diagnosis.html", diagnosis=result, colour=Colours([result.model.name]))


@page_of.register
def _ratings_page(result: RatingComparison) -> str:
    return _render("ratings.html", result=result, ratings=ratings, **_names_and_colours(result.ranking.order))


@page_of.register
def _diff_page(result: Diff) -> str:
    return _render("diff.html", result=result, diff=diff, **_names_and_colours(result.order))


@page_of.register
def _scores_page(result: Scores) -> str:
    groups = {
        "Distances: lower is better": [metric for metric in result.shown if metric in DISTANCES],
        "Fidelity and variety: higher is better": [metric for metric in result.shown if metric not in DISTANCES],
    }
    return _render("scores.html", scores=result, groups=groups, short=tables.ShortNames.of(result.models))


@page_of.register
def _tracking_page(result: Tracking) -> str:
    script = _environment().get_template("slider.js").render()
    return run_page(
        replace(result.run, warnings=result.warnings),
        result.reference,
        result.kinds,
        result.find_exhibits(),
        "track.html",
        result=result,
        track=track,
        is_sweep=result.is_sweep,
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def run_page(
    run: RunState,
    reference: FeatureSet,
    kinds: Kinds,
    exhibits: Exhibits | None,
    template: str = "run.html",
    **more: Any,
) -> str:
    found = thumbnails(reference, list(kinds.most_typical.values()))
    return _render(
        template,
        **{"is_sweep": False, **more},
        run=run,
        updates=run.updates,
        exhibits=exhibits,
        reference_count=len(reference),
        kinds=kinds,
        pictures={name: found[row] for name, row in kinds.most_typical.items() if row in found},
        run_plots=run_plots,
    )


def _names_and_colours(order: Sequence[str]) -> dict[str, Any]:
    return {"short": tables.ShortNames.of(order), "colour": Colours(order)}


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
        "colour": Colours(),
        "fault_wording": fault_wording,
        "version": relfit.__version__,
        "pairs_shown": PAIRS_SHOWN,
    }
    environment.filters |= {
        "number": wording.number,
        "pvalue": wording.pvalue_cell,
        "breakable": _breakable,
        "excerpt": wording.excerpt,
        "prose": partial(_breakable, longest=28),
        "thousands": "{:,}".format,
        "natural": natsorted,
        "labelled": lambda tests: {wording.test_label(test): result for test, result in tests.items()},
        "url": _picture_url,
        "strip_url": _strip_url,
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


def _strip_url(pictures: Sequence[np.ndarray]) -> str:
    """Side by side in one file, as good as its share of the page allows. A run has a strip for each checkpoint."""
    for most, quality in _STRIP_QUALITIES:
        side = min(most, max(pictures[0].shape[:2]))
        tiles = [np.asarray(ImageOps.pad(to_pillow(each).convert("RGB"), (side, side))) for each in pictures]
        to_pillow(np.hstack(tiles)).save(file := io.BytesIO(), "webp", quality=quality)
        if file.tell() <= _STRIP_BYTES:
            break
    return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"


def _strongest(classes: dict[str, RelativeResult]) -> dict[str, RelativeResult]:
    labels = sorted(classes, key=lambda label: -abs(classes[label].statistic))[:_MOST_CLASSES]
    return {label: classes[label] for label in natsorted(labels)}


def _most_unequal(classes: dict[str, Shares]) -> dict[str, Shares]:
    def weakness(label: str) -> tuple[float, float]:
        return classes[label].pvalue, -abs(classes[label].model_share - classes[label].reference_share)

    return {label: classes[label] for label in natsorted(sorted(classes, key=weakness)[:_MOST_CLASSES])}
