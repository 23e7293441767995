"""The networks, and how a name or a callable becomes one."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import torch

from feature_extractors.errors import InputError, did_you_mean
from feature_extractors.identity import Identity
from feature_extractors.networks.custom import Custom, Exported
from feature_extractors.networks.dinov2 import LAYERS, WIDTHS, Dinov2, Dinov2Layers
from feature_extractors.networks.extractor import PRECISIONS, Extractor, Runtime
from feature_extractors.networks.inception import POOL3_DIMS, Inception
from feature_extractors.networks.mnist import Mnist
from feature_extractors.networks.pixels import DEFAULT_SIDE, Pixels
from feature_extractors.networks.timm_networks import Clip, Timm
from feature_extractors.networks.transformers_networks import FromHub, UsersModel, model_and_processor
from feature_extractors.options import EmbedOptions
from feature_extractors.paths import expanded
from feature_extractors.runtime.devices import choose_device, has_fast_bfloat16
from feature_extractors.runtime.progress import Progress

__all__ = ["Extractor", "load_extractor", "parse_choice"]

_NAMES = (
    "inception",
    "inception:DIMS",
    "mnist",
    "pixels",
    "pixels:SIDE",
    *WIDTHS,
    "clip",
    "timm:NAME",
    "hf:NAME",
)
_PRECISIONS = ("auto", "fastest", *PRECISIONS)
_NEVER_ROUNDED = ("mnist", "pixels", "exported", "custom")  # they would gain nothing, or are the user's own
_PLACEHOLDERS = {"": "", "DIMS": r"\d{1,9}", "SIDE": r"0*[1-9]\d{0,8}", "NAME": ".+"}


class Choice(NamedTuple):
    """What a name for an extractor means, as far as can be told without loading anything."""

    family: str
    variant: str = ""

    @property
    def width(self) -> int | None:
        """Of the features, where the name settles it."""
        if self.family == "inception" and self.variant:
            return int(self.variant)
        return {"mnist": 10, **WIDTHS}.get(self.family)

    def made(self, identity: Identity) -> bool:
        family, _, variant = identity.network.partition(":")
        usual = {"inception": str(POOL3_DIMS), "pixels": str(DEFAULT_SIDE)}.get(family, "")
        is_folder = Path(self.variant.removeprefix("local-dir:")).is_dir()  # its weights tell, and not its name
        return family == self.family and (
            (is_folder and family in ("hf", "timm")) or self.variant in ("", variant or usual)
        )


def parse_choice(name: object) -> Choice:
    text = str(name)
    family, _, variant = text.partition(":")
    for usage in _NAMES:
        known_family, _, placeholder = usage.partition(":")
        if family == known_family and re.fullmatch(_PLACEHOLDERS[placeholder], variant):
            return Choice(family, variant)
    if Path(text).suffix == ".pt2" or os.path.isfile(text):  # noqa: PTH113
        return Choice("exported")
    raise InputError(
        f"Unknown extractor {text!r}.{did_you_mean(text.lower(), _NAMES)} "
        f"Choose from auto, {', '.join(_NAMES)}, or a .pt2 file."
    )


def load_extractor(options: EmbedOptions) -> Extractor:
    """The extractor that `options.extractor` names. "auto" has to be settled first, since it needs the images."""
    asked = options.extractor
    if isinstance(asked, Extractor):
        return asked
    if options.precision not in _PRECISIONS:
        raise InputError(f"Unknown precision {options.precision!r}. Choose from {', '.join(_PRECISIONS)}.")
    weights = expanded(options.weights) if options.weights is not None else None
    loaded = model_and_processor(asked)
    family, variant = Choice("custom") if loaded or callable(asked) else parse_choice(asked)
    device = choose_device(options.device)
    precision = _precision(options.precision, family, device)
    runtime = Runtime(device, precision, options.batch_size, options.device is not None)
    if options.recipe is not None and family != "inception":
        raise InputError(f"A recipe is Inception's preprocessing, but the extractor is {family}.")
    if weights is not None and family in ("custom", "exported", "pixels"):
        raise InputError(f"The extractor {family} takes no weights file, but got {weights}.")
    progress = Progress(options.progress)
    match family:
        case "inception":
            return Inception(runtime, weights, options.recipe or "pytorch-fid", int(variant or POOL3_DIMS), progress)
        case "mnist":
            return Mnist(runtime, weights)
        case "pixels":
            return Pixels(runtime, int(variant or DEFAULT_SIDE))
        case _ if family in WIDTHS:
            return (Dinov2Layers if family == LAYERS else Dinov2)(runtime, weights, family, progress)
        case "clip":
            return Clip(runtime, weights)
        case "timm":
            return Timm(runtime, weights, variant)
        case "hf":
            return FromHub(runtime, weights, variant, progress)
        case "exported":
            return Exported(runtime, Path(asked))
    if loaded:
        return UsersModel(runtime, *loaded, options.extractor_id, progress)
    return Custom(runtime, asked, options.extractor_id)


def _precision(asked: str, family: str, device: torch.device) -> str:
    """The "fastest" is that which hardly moves a test. For Inception, bfloat16 would move one by half its error.

    The features of `dinov2-layers` are for verdicts, and no published figure depends on them.
    """
    if asked in PRECISIONS:
        return asked
    may_round = family == LAYERS or (asked == "fastest" and family not in _NEVER_ROUNDED)
    if not (may_round and has_fast_bfloat16(device)):
        return "float32"
    if family in WIDTHS:
        return "bfloat16"
    return "tf32" if device.type == "cuda" else "float32"  # the same cards have both
