"""What the monitor says of each checkpoint, with the pictures of what it has lost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from feature_extractors import to_pillow
from relfit.core.records import Picture, Record, plain
from relfit.core.used_design import UsedDesign
from relfit.core.veto import REASONS, Conduct, Figure

_SIDE, _GAP, _MARGIN = 64, 2, 150  # in pixels; the margin holds the captions
_MOST_DRAWN = 6
_IN_WORDS = {"repeats": "repeats itself", "copies": "copies real images"}
_IF_KEPT = {"unchanged": "the best guess, but no proven gain", "regressed": "further than the last kept, but sounder"}

Status = Literal["first", "improved", "regressed", "unchanged", "failed"]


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


@dataclass(frozen=True, kw_only=True)
class Update(Record):
    """One checkpoint: whether to keep it, what it is like, and its test against the one that was kept before it.

    The test's fields are None for the first. A checkpoint that has failed has no figures at all, and there is none to
    keep until one has not failed.
    """

    step: int
    status: Status
    distance: float | None  # from the reference
    count: int
    difference: float | None = None  # positive if this checkpoint is closer
    stderr: float | None = None
    pvalue: float | None = None  # which allows for the kept checkpoint having been picked as the closest
    threshold: float | None = None  # this look's share of α, which the p-value must not exceed to raise a flag
    paired: bool = False
    name: str | None = None  # of this checkpoint, among several at one step
    keep: bool = False  # it has just become the checkpoint to keep
    keep_step: int | None = None  # after this update
    keep_name: str | None = None
    keep_score: float | None = None  # the kept one's distance, with any penalty. It falls at each `keep`.
    realism: float | None = None
    variety: float | None = None
    repeats: float | None = None  # the share of its samples that have a near twin
    following: float | None = None  # of its prompts, if the monitor has them and can judge that
    lost: list[str] = field(default_factory=list)  # the kinds that an earlier checkpoint had, and this one lacks
    collapsed: list[str] = field(default_factory=list)  # "repeats", "copies", or "variety" or "following" if halved
    design: UsedDesign | None = field(default=None, repr=False)
    has_twin_groups: bool = field(default=False, repr=False)  # its order or names show groups of near twins
    figures: Mapping[str, Figure] = field(default_factory=dict, repr=False)  # by the names of the fields above
    amounts: Mapping[str, Figure] = field(default_factory=dict, repr=False)  # by kind; 1 is the data's share
    losses: Sequence[Loss] = field(default=(), repr=False, compare=False)  # behind `lost` and `collapsed`; not stored
    axis: str = field(default="step", repr=False)  # what the step counts, such as "epoch" or "cfg"; not stored

    def to_state(self) -> dict[str, Any]:
        design = {"design": self.design, "has_twin_groups": self.has_twin_groups}
        return self.to_dict() | plain({"figures": self.figures, "amounts": self.amounts, **design})

    def scalars(self, prefix: str = "relfit/") -> dict[str, float]:
        """Plain numbers under the same keys every time, for any logger.

        The status is +1, 0 or −1, and −2 for a failure. `lost` counts the kinds. A figure that does not exist is NaN.
        """
        keys = ("distance", "keep_score", "keep_step", "realism", "variety", "repeats", "following")
        values = {key: getattr(self, key) for key in keys}
        values |= {
            "lost": len(self.lost) if self.amounts else None,
            "pvalue": 1 if self.pvalue is None else self.pvalue,
            "status": {"improved": 1, "regressed": -1, "failed": -2}.get(self.status, 0),
        }
        return {prefix + key: math.nan if value is None else float(value) for key, value in values.items()}

    def picture(self) -> np.ndarray | None:
        """What it has lost, as (height, width, 3) bytes: real images, and the nearest samples before and after.

        TensorBoard's `add_image` takes it with `dataformats="HWC"`.
        None if it has lost nothing, or if the monitor was given only features.
        """
        return picture_of(self.losses)

    @property
    def label(self) -> str:
        return checkpoint_label(self.step, self.name, self.axis)

    @property
    def keep_label(self) -> str:
        return checkpoint_label(self.keep_step, self.keep_name, self.axis)

    @property
    def conduct(self) -> Conduct:
        remoteness = self.figures["remoteness"].value if "remoteness" in self.figures else 0.0
        return Conduct(sorted(filter(REASONS.get, self.collapsed)), self.figures, remoteness)

    @property
    def disqualified(self) -> dict[str, str]:
        """Its label with "copies" or "repeats", if it does either. It is then kept only if no sound one comes near."""
        flaws = self.conduct.flaws
        return {self.label: flaws[0]} if flaws else {}

    @property
    def flaws(self) -> list[str]:
        """In a word or two each."""
        collapses = [_IN_WORDS.get(collapse, f"lost {collapse}") for collapse in self.collapsed]
        return [*([f"lost {', '.join(self.lost)}"] if self.lost else []), *collapses]

    def __str__(self) -> str:
        if self.distance is None:
            return f"{self.label}: {self.status}"
        others = [key for key in ("realism", "variety", "following") if getattr(self, key) is not None]
        figures = ", ".join([f"distance {self.distance:.4g}", *(f"{key} {getattr(self, key):z.2f}" for key in others)])
        status = _IF_KEPT.get(self.status, self.status) if self.keep else self.status
        test = [] if self.pvalue is None else [f"{status}, p = {self.pvalue:.2g}"]
        choice = "keep this one" if self.keep else f"keep {self.keep_label}"
        return f"{self.label}: {choice} ({'; '.join([figures, *self.flaws, *test])})"


def checkpoint_label(step: int | None, name: str | None, axis: str = "step") -> str:
    return f"{axis} {step}" + (f" ({name})" if name else "")
