"""The networks, and how a name or a callable becomes one."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from feature_extractors.errors import InputError, did_you_mean
from feature_extractors.identity import Identity
from feature_extractors.networks.custom import Custom, Exported
from feature_extractors.networks.dinov2 import WIDTHS, SmallDinov2
from feature_extractors.networks.extractor import PRECISIONS, Extractor, Runtime
from feature_extractors.networks.inception import POOL3_DIMS, Inception
from feature_extractors.networks.mnist import Mnist
from feature_extractors.networks.pixels import DEFAULT_SIDE, Pixels
from feature_extractors.networks.timm_networks import Clip, Dinov2, Timm
from feature_extractors.networks.transformers_networks import FromHub, UsersModel, model_and_processor
from feature_extractors.options import EmbedOptions
from feature_extractors.paths import expanded
from feature_extractors.runtime.devices import choose_device
from feature_extractors.runtime.progress import Progress

__all__ = ["Extractor", "load_extractor", "parse_choice"]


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


class _Family(NamedTuple):
    usage: str
    variant: str  # a regular expression for what may follow the colon
    build: Callable[[Runtime, Path | None, str, EmbedOptions], Extractor]


def _inception(runtime: Runtime, weights: Path | None, dims: str, options: EmbedOptions) -> Extractor:
    recipe = options.recipe or "pytorch-fid"
    return Inception(runtime, weights, recipe, int(dims or POOL3_DIMS), Progress(options.progress))


def _small_dinov2(name: str, runtime: Runtime, weights: Path | None, _: str, options: EmbedOptions) -> Extractor:
    return SmallDinov2(runtime, weights, name, Progress(options.progress))


_FAMILIES = {
    "inception": _Family("inception, inception:DIMS", r"\d{0,9}", _inception),
    "mnist": _Family("mnist", "", lambda runtime, weights, *_: Mnist(runtime, weights)),
    "pixels": _Family(
        "pixels, pixels:SIDE",
        r"(0*[1-9]\d{0,8})?",
        lambda runtime, _, side, __: Pixels(runtime, int(side or DEFAULT_SIDE)),
    ),
    "dinov2": _Family("dinov2", "", lambda runtime, weights, *_: Dinov2(runtime, weights)),
    **{name: _Family(name, "", partial(_small_dinov2, name)) for name in WIDTHS},
    "clip": _Family("clip", "", lambda runtime, weights, *_: Clip(runtime, weights)),
    "timm": _Family("timm:NAME", ".+", lambda runtime, weights, name, _: Timm(runtime, weights, name)),
    "hf": _Family(
        "hf:NAME", ".+", lambda runtime, weights, name, how: FromHub(runtime, weights, name, Progress(how.progress))
    ),
}


def parse_choice(name: object) -> Choice:
    family, _, variant = str(name).partition(":")
    if family in _FAMILIES and re.fullmatch(_FAMILIES[family].variant, variant):
        return Choice(family, variant)
    if Path(str(name)).suffix == ".pt2" or os.path.isfile(str(name)):  # noqa: PTH113
        return Choice("exported")
    choices = ", ".join(each.usage for each in _FAMILIES.values())
    guess = did_you_mean(str(name).lower(), _FAMILIES)
    raise InputError(f"Unknown extractor {str(name)!r}.{guess} Choose from auto, {choices}, or a .pt2 file.")


def load_extractor(options: EmbedOptions) -> Extractor:
    """The extractor that `options.extractor` names. "auto" has to be settled first, since it needs the images."""
    asked = options.extractor
    if isinstance(asked, Extractor):
        return asked
    if options.precision not in PRECISIONS:
        raise InputError(f"Unknown precision {options.precision!r}. Choose from {', '.join(PRECISIONS)}.")
    runtime = Runtime(choose_device(options.device), options.precision, options.batch_size, options.device is not None)
    weights = expanded(options.weights) if options.weights is not None else None
    loaded = model_and_processor(asked)
    family, variant = Choice("custom") if loaded or callable(asked) else parse_choice(asked)
    if options.recipe is not None and family != "inception":
        raise InputError(f"A recipe is Inception's preprocessing, but the extractor is {family}.")
    if weights is not None and family in ("custom", "exported", "pixels"):
        raise InputError(f"The extractor {family} takes no weights file, but got {weights}.")
    if family in _FAMILIES:
        return _FAMILIES[family].build(runtime, weights, variant, options)
    if loaded:
        return UsersModel(runtime, *loaded, options.extractor_id, Progress(options.progress))
    return Custom(runtime, asked, options.extractor_id) if callable(asked) else Exported(runtime, Path(asked))
