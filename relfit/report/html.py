"""Self-contained HTML pages: nothing is fetched from anywhere, and all that matters shows without a script."""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from natsort import natsorted
from PIL import ImageOps

import relfit
from feature_extractors import is_serious, printable, to_pillow
from relfit.core.outcomes import RelativeResult
from relfit.exhibits.pictures import PAIRS_SHOWN
from relfit.exhibits.shares import Shares
from relfit.report import fault_wording, plots, wording
from relfit.report.blocks import Block, Drawn, Place
from relfit.report.layout import words_of

_MOST_CLASSES = 30
_LARGEST_LOSSLESS = 64  # pixels a side
_STRIP_BYTES = 12_000
_STRIP_QUALITIES = [(96, 92), (96, 60), (72, 50), (48, 50)]  # the largest side, and WebP's quality


def as_page(template: str, blocks: Iterable[Block], **context: Any) -> str:
    """The `template` has what only a page says: its heading above the blocks, and the method below them."""
    return _environment().get_template(template).render(body=_drawn(blocks), **context)


def _drawn(blocks: Iterable[Block]) -> Markup:
    macros = _environment().get_template("exhibits.html").module
    parts = []
    for block in sorted(blocks, key=lambda block: block.place):
        if isinstance(block, Drawn):
            parts.append(getattr(macros, block.macro)(*block.arguments))
        elif block.place != Place.NOWHERE:
            parts.append(getattr(macros, type(block).__name__.lower())(block))
    return Markup("").join(parts)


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
        "fault_wording": fault_wording,
        "version": relfit.__version__,
        "pairs_shown": PAIRS_SHOWN,
    }
    environment.tests["serious"] = is_serious
    environment.filters |= {
        "drawn": _drawn,
        "breakable": _breakable,
        "excerpt": wording.excerpt,
        "prose": partial(_breakable, longest=28),
        "thousands": "{:,}".format,
        "natural": natsorted,
        "url": _picture_url,
        "strip_url": _strip_url,
        "sha256": lambda script: base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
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
    file = io.BytesIO()
    format = "png" if max(picture.shape[:2]) <= _LARGEST_LOSSLESS else "webp"
    to_pillow(picture).save(file, format, quality=60)
    return f"data:image/{format};base64,{base64.b64encode(file.getvalue()).decode()}"


def _strip_url(pictures: Sequence[np.ndarray]) -> str:
    """Side by side in one file, as good as its share of the page allows. A run has a strip for each checkpoint."""
    for most, quality in _STRIP_QUALITIES:
        side = min(most, max(pictures[0].shape[:2]))
        tiles = [np.asarray(ImageOps.pad(to_pillow(picture).convert("RGB"), (side, side))) for picture in pictures]
        file = io.BytesIO()
        to_pillow(np.hstack(tiles)).save(file, "webp", quality=quality)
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
