"""The scan's p-value beyond the reach of its permutations, against very many permutations."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch.nn.functional import normalize

from relfit.locations.scan import Pooled, Scan
from scripts.calibration.designs import Prompted
from scripts.calibration.pools import digits_and_photos
from scripts.datasets import draw
from scripts.reporting import Study, print_table

_LEVELS = (0.005, 0.001, 0.0002)


def scan_tail(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        layouts = [(50, 50, 1), (200, 200, 1), (100, 900, 1), (600, 600, 1), (100, 100, 4)]
        for pools, (made, real, size) in product(digits_and_photos(study), layouts):
            rng, features = np.random.default_rng([made, real, size]), pools.real.features
            prompts = rng.integers(len(features), size=made + real)
            rows = Prompted(features).images(prompts, size, rng) if size > 1 else draw(features, made + real, rng)
            points, units = torch.from_numpy(rows - rows.mean(0)).float(), np.arange(len(rows)) // size
            order = rng.permutation(len(rows))
            pooled = Pooled(normalize(points)[order], units[order] < made, units[order], np.zeros(len(rows)))
            scan = Scan(pooled, max(12, len(rows) // 8))
            runs = [scan.permuted_highest(1000, each) for each in study.trials(300, made, real, size)]
            scores, counts = np.unique(np.concatenate(runs).round(3), return_counts=True)
            scores, shares = scores[::-1], counts[::-1] / counts.sum()
            top = int(np.searchsorted(shares.cumsum(), 0.05))
            pvalues = np.array(
                [[max((run >= each - 1e-3).mean(), scan.beyond(run, each)) for each in scores[:top]] for run in runs]
            )
            rates = ((pvalues <= level).mean(0) @ shares[:top] / level for level in _LEVELS)
            yield [pools.name, made, real, size, *(f"{rate:.2f}" for rate in rates)]

    headers = ["data", "the model's groups", "real groups", "rows in each", *_LEVELS]
    print_table("How often the scan rejects, over its level, in 300,000 permutations", headers, rows())
