"""A small reference that may hold none of a rare kind, which one model never draws and the other draws too often."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from scipy.optimize import brentq

import relfit
from relfit.discrepancies import frechet
from scripts.calibration.designs import TEST_HEADERS
from scripts.calibration.pools import Pools, digits_and_photos, narrowed, rates
from scripts.reporting import Study, print_table

_MODEL_ROWS, _FID_WIDTH, _TRIALS = 600, 16, 400


def chances(is_rare: np.ndarray, share: float) -> np.ndarray:
    return np.where(is_rare, share / is_rare.sum(), (1 - share) / (~is_rare).sum())


def share_as_far_in_fid(rows: np.ndarray, is_rare: np.ndarray, share: float) -> float:
    """The larger share that is as far from this one as none at all. Under any kernel it is twice this one."""

    def moments(share: float) -> frechet.Moments:
        weights = chances(is_rare, share)
        return frechet.Moments(torch.tensor(weights @ rows), torch.tensor(np.cov(rows.T, aweights=weights, ddof=0)))

    def distance(other: float) -> float:
        return float(frechet.distance(moments(other), moments(share)))

    return brentq(lambda other: distance(other) - distance(0), share, 1)


def rare_kinds(study: Study) -> None:
    def rows(pools: Pools) -> Iterator[list[object]]:
        real, is_rare = pools.real.features, pools.real.labels == min(pools.real.labels)
        step = is_rare[:, None] * (real[is_rare].mean(0) - real.mean(0))
        kinds = {"a class": real, "that class, three times as far out": real + 2 * step}
        for kind, (share, count) in product(kinds, [(0.02, 50), (0.1, 50), (0.01, 200)]):
            cells = []
            for metric in ("mmd", "ume", "kid", "fid"):
                pool = narrowed(kinds[kind], _FID_WIDTH) if metric == "fid" else kinds[kind]
                too_often = share_as_far_in_fid(pool, is_rare, share) if metric == "fid" else 2 * share
                sets, found = [(0, _MODEL_ROWS), (too_often, _MODEL_ROWS), (share, count)], []
                for rng in study.trials(_TRIALS, "rare", pools.name, kind, share):
                    p, q, data = (pool[rng.choice(len(pool), size, p=chances(is_rare, own))] for own, size in sets)
                    ranking = relfit.rank({"p": p, "q": q}, data, metric=metric, rng=rng)
                    found.append({metric: ranking.between("p", "q").pvalue})
                cells += rates(found, [metric])
            yield [kind, f"{share:.0%}", count, *cells]

    for pools in digits_and_photos(study):
        title = f"False winners in percent at α = 5% / 1%, {_TRIALS} trials, {_MODEL_ROWS} rows a model: {pools.name}"
        print_table(title, ["the rare kind", "share", "reference", *TEST_HEADERS], rows(pools))
