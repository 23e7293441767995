"""The plain figures, and what each is called. It imports no torch, because the help reads it too."""

from dataclasses import dataclass

from feature_extractors import Identity

METRICS = ("fid", "fid-inf", "kid", "kid-subsets", "cmmd", "precision", "recall", "density", "coverage", "is")

# The network for which a figure has its famous name; that name; and its name on any other network.
_NAMES = {
    "fid": ("inception", "FID", "FD"),
    "fid-inf": ("inception", "FID∞", "FD∞"),
    "kid": ("inception", "KID", "KD"),
    "kid-subsets": ("inception", "Subset KID", "Subset KD"),
    "cmmd": ("clip", "CMMD", "MMD"),
    "is": ("inception", "Inception Score", "Classifier score"),
}
_SPELLINGS = {"dinov2": "DINOv2", "clip": "CLIP"}


def label(metric: str, extractor: Identity | None) -> str:
    if metric not in _NAMES:
        return metric.capitalize()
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
