"""The networks, and how a name or a callable becomes one."""

from pathlib import Path

from feature_extractors.errors import InputError
from feature_extractors.networks.custom import Custom, Exported
from feature_extractors.networks.extractor import PRECISIONS, Extractor, Runtime
from feature_extractors.networks.inception import POOL3_DIMS, Inception
from feature_extractors.networks.mnist import Mnist
from feature_extractors.networks.pixels import DEFAULT_SIDE, Pixels
from feature_extractors.networks.timm_networks import Clip, Dinov2, Timm
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import choose_device
from feature_extractors.runtime.progress import Progress

__all__ = ["Extractor", "load_extractor"]

_CHOICES = "auto, inception, inception:DIMS, mnist, pixels, pixels:SIDE, dinov2, clip, timm:NAME, or a .pt2 file"


def load_extractor(options: EmbedOptions) -> Extractor:
    """The extractor that `options.extractor` names. "auto" has to be settled first, since it needs the images."""
    choice = options.extractor
    if isinstance(choice, Extractor):
        return choice
    if options.precision not in PRECISIONS:
        raise InputError(f"Unknown precision {options.precision!r}. Choose from {', '.join(PRECISIONS)}.")
    runtime = Runtime(choose_device(options.device), options.precision, options.batch_size)
    weights = Path(options.weights).expanduser() if options.weights is not None else None
    family, _, variant = ("custom", "", "") if callable(choice) else str(choice).partition(":")
    if options.recipe is not None and family != "inception":
        raise InputError(f"A recipe is Inception's preprocessing, but the extractor is {family}.")

    match family, variant:
        case "inception", dims if dims.isdecimal() or not dims:
            recipe = options.recipe or "pytorch-fid"
            return Inception(runtime, weights, recipe, int(dims or POOL3_DIMS), Progress(options.progress))
        case "mnist", "":
            return Mnist(runtime, weights)
        case "dinov2", "":
            return Dinov2(runtime, weights)
        case "clip", "":
            return Clip(runtime, weights)
        case "timm", architecture if architecture:
            return Timm(runtime, weights, architecture)
    extractor = _without_weights_file(options, runtime, family, variant)
    if weights is not None:
        raise InputError(f"The extractor {extractor.identity.network} takes no weights file, but got {weights}.")
    return extractor


def _without_weights_file(options: EmbedOptions, runtime: Runtime, family: str, variant: str) -> Extractor:
    choice = options.extractor
    if callable(choice):
        return Custom(runtime, choice, options.extractor_id)
    if family == "pixels" and (not variant or (variant.isdecimal() and int(variant) > 0)):
        return Pixels(runtime, int(variant or DEFAULT_SIDE))
    if Path(str(choice)).suffix == ".pt2" or Path(str(choice)).is_file():
        return Exported(runtime, Path(str(choice)))
    raise InputError(f"Unknown extractor {str(choice)!r}. Choose from {_CHOICES}.")
