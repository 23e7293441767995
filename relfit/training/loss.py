"""Something that a checkpoint has lost, with the pictures that show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from feature_extractors import to_pillow
from relfit.core.records import Picture, Record

_SIDE, _GAP, _MARGIN = 64, 2, 150  # in pixels; the margin holds the captions
_MOST_DRAWN = 6


@dataclass(frozen=True, eq=False)
class Strip(Record):
    """A few thumbnails. There are none of a set that came as features."""

    caption: str
    pictures: list[Picture]


@dataclass(frozen=True, eq=False)
class Loss(Record):
    text: str  # a sentence, about the checkpoint at which it began
    strips: list[Strip]  # real images, the samples when there was most of it, and the samples once it was lost


def picture_of(losses: Sequence[Loss]) -> np.ndarray | None:
    """The strips of the first few, one below the other."""
    strips = [strip for loss in losses[:_MOST_DRAWN] for strip in loss.strips if strip.pictures]
    if not strips:
        return None
    pitch = _SIDE + _GAP
    sheet = Image.new(
        "RGB", (_MARGIN + pitch * max(len(strip.pictures) for strip in strips), pitch * len(strips)), "white"
    )
    for row, strip in enumerate(strips):
        ImageDraw.Draw(sheet).text((4, row * pitch + _SIDE // 3), strip.caption, "black", font_size=13)
        for column, picture in enumerate(strip.pictures):
            tile = ImageOps.pad(to_pillow(picture).convert("RGB"), (_SIDE, _SIDE))
            sheet.paste(tile, (_MARGIN + column * pitch, row * pitch))
    return np.array(sheet)
