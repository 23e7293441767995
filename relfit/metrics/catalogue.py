"""The plain figures, and what each is called. It imports no torch, because the help reads it too."""

from dataclasses import dataclass

from feature_extractors import Identity

DISTANCES = ("fid", "sfid", "fid-inf", "kid", "kid-subsets", "cmmd")
METRICS = (*DISTANCES, "precision", "recall", "density", "coverage", "is", "vendi")
OF_ONE_SAMPLE = ("is", "vendi")


@dataclass(frozen=True)
class Protocol:
    """Which figures are computed unless others are asked for, and how."""

    metrics: tuple[str, ...] = tuple(metric for metric in METRICS if metric not in ("sfid", "kid-subsets", "vendi"))
    recipe: str | None = None  # Inception's, which must then be the extractor
    neighbours: int = 5
    closed_balls: bool = False  # a row on the very surface of a ball is inside it
    split_size: int | None = None  # the Inception Score takes the rows in their order, so many at a time


PROTOCOLS = {
    "adm": Protocol(
        ("is", "fid", "sfid", "precision", "recall"), "torch-fidelity", 3, closed_balls=True, split_size=5000
    )
}

# The network for which a figure has its famous name; that name; and its name on any other network.
_NAMES = {
    "fid": ("inception", "FID", "FD"),
    "fid-inf": ("inception", "FID∞", "FD∞"),
    "kid": ("inception", "KID", "KD"),
    "kid-subsets": ("inception", "Subset KID", "Subset KD"),
    "cmmd": ("clip", "CMMD", "MMD"),
    "is": ("inception", "Inception Score", "Classifier score"),
}
_SPELLINGS = {
    "dinov2-layers": "DINOv2-layers",
    "dinov2": "DINOv2",
    "dinov2-small": "DINOv2-small",
    "dinov2-base": "DINOv2-base",
    "clip": "CLIP",
}


def label(metric: str, extractor: Identity | None) -> str:
    if metric not in _NAMES:
        return {"sfid": "sFID", "vendi": "Vendi score"}.get(metric, metric.capitalize())
    network, famous, general = _NAMES[metric]
    if extractor is None:
        return general
    if extractor.network == network:
        return famous
    return f"{general}-{_SPELLINGS.get(extractor.network, extractor.network)}"


@dataclass(frozen=True)
class MetricValue:
    value: float
    count: int | None  # of the model's samples; unknown for some files of moments
    reference_count: int | None
    stderr: float | None = None
    std: float | None = None  # over subsets or splits; not a standard error
    misleading: str | None = None  # why tables leave this figure out
