"""A relative test as a torchmetrics `Metric`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from feature_extractors.errors import InputError
from feature_extractors.extraction.loading import EmbeddingJob
from feature_extractors.images.pixel_values import ValueRange
from feature_extractors.networks import load_extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.storage.atomic import PathLike
from relfit.core.inference import check_test_options
from relfit.core.results import Alternative
from relfit.core.validation import Paired, Rng, as_seed, as_tensor, check_choice
from relfit.stats.relative import rel_fid, rel_kid, rel_mmd, rel_ume

try:
    from torchmetrics import Metric
    from torchmetrics.utilities import dim_zero_cat
except ImportError as error:
    raise ImportError("RelativeFit needs torchmetrics. Install it with: pip install torchmetrics") from error

_TESTS: dict[str, Any] = {"mmd": rel_mmd, "ume": rel_ume, "kid": rel_kid, "fid": rel_fid}
_SETS = ("p", "q", "reference")


class RelativeFit(Metric):
    """Collects batches of two models' samples and of real ones, and tests which model is closer.

    `compute` returns the tensors "difference" (positive if Q fits better), "stderr", "statistic" and
    "pvalue". A single batch cannot tell its range, so float images are taken to be in `value_range`.
    """

    is_differentiable = False
    full_state_update = False

    def __init__(
        self,
        *,
        metric: str = "mmd",
        extractor: Any = "auto",
        weights: PathLike | None = None,
        value_range: ValueRange = (0, 1),
        paired: Paired = None,
        alternative: Alternative = "two-sided",
        rng: Rng = 0,
        **metric_options: Any,
    ) -> None:
        super().__init__(**metric_options)
        check_choice("metric", metric, list(_TESTS))
        check_choice("paired", paired, (None, "models", "all"))
        check_test_options(alternative, 0.05)
        self._metric, self._test_options = (metric, {"paired": paired, "alternative": alternative, "rng": as_seed(rng)})
        self._options = EmbedOptions(
            extractor=extractor, weights=weights, value_range=value_range, cache=False, progress=False
        )
        if extractor != "auto":
            loaded = load_extractor(self._options)
            loaded.check_loads()
            self._options = replace(self._options, extractor=loaded)
        for name in _SETS:
            self.add_state(name, default=[], dist_reduce_fx="cat")

    def update(self, p: Any = None, q: Any = None, reference: Any = None) -> None:
        """Add a batch of images or features to any of the three sets."""
        batches = {name: batch for name, batch in zip(_SETS, (p, q, reference), strict=True) if batch is not None}
        job = EmbeddingJob(batches, self._options)
        for name, embedding in job.run().items():
            getattr(self, name).append(as_tensor(embedding.features, name).to(self.device, copy=True))
        if job.extractor is not None:
            self._options = replace(self._options, extractor=job.extractor)

    def forward(self, *arguments: Any, **keywords: Any) -> None:
        """The same as `update`: a test of one batch would mean little."""
        self.update(*arguments, **keywords)

    def compute(self) -> dict[str, Tensor]:
        if empty := [name for name in _SETS if len(getattr(self, name)) == 0]:
            raise InputError(f"No samples were added for {' and '.join(empty)}.")
        result = _TESTS[self._metric](*(dim_zero_cat(getattr(self, name)) for name in _SETS), **self._test_options)
        keys = ("difference", "stderr", "statistic", "pvalue")
        return {key: torch.tensor(getattr(result, key), dtype=torch.float64) for key in keys}
