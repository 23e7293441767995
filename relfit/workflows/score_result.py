"""The result of scoring models, what each figure is called, and its JSON form."""

from dataclasses import asdict, dataclass
from typing import Any

import relfit
from feature_extractors.identity import Identity

FORMAT = 1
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
class Figure:
    value: float
    count: int | None  # of the model's samples; unknown for some files of moments
    reference_count: int | None
    stderr: float | None = None
    std: float | None = None  # over subsets or splits; not a standard error


@dataclass(frozen=True, repr=False)
class Scores:
    """`scores["name"]["fid"]` is a `Figure`. A figure that the inputs do not allow is absent."""

    reference: str
    models: dict[str, dict[str, Figure]]
    baseline: dict[str, Figure]  # one part of the reference against the rest: what noise looks like
    extractor: Identity | None
    seed: int
    warnings: list[str]

    def __getitem__(self, model: str) -> dict[str, Figure]:
        return self.models[model]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": relfit.__version__,
            "reference": {"name": self.reference},
            "models": [{"name": name, "scores": self._figures(row)} for name, row in self.models.items()],
            "baseline": self._figures(self.baseline),
            "seed": self.seed,
            "extractor": self.extractor and self.extractor.to_dict(),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        from relfit.report import terminal

        return terminal.scores_text(self)

    def _figures(self, row: dict[str, Figure]) -> dict[str, Any]:
        return {metric: {"label": label(metric, self.extractor)} | asdict(figure) for metric, figure in row.items()}
