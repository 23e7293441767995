"""Autocorrelation: noticing it, and thinning an MCMC chain until the wild bootstrap can handle the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from feature_extractors import InputError
from relfit.core.validation import MIN_SAMPLES
from relfit.stein.models import Scored

_DRAWS_PER_UNIT = 250
_ENOUGH_TO_NOTICE = 1000  # rows, for a lag-1 correlation of 0.15


class ChainPlan(NamedTuple):
    thinning: int
    flip_probability: float
    warnings: tuple[str, ...]


def plan_for_chain(chain: Scored) -> ChainPlan:
    """The rule of Chwialkowski, Strathmann and Gretton (2016), with twice their thinning.

    They thin to a lag-1 correlation of ½, and flip with probability 0.1/k for a k under 10 such that
    max(500 k, 100 d) draws remain. At ½ the signs miss a fifth of the variance, and the test rejects too often.
    """
    traces = _traces(chain)
    lag = 1
    while _autocorrelation(traces, lag) >= max(0.5, _noise_level(len(chain))):
        lag += 1 + lag // 10
        if len(chain) // (2 * lag) < MIN_SAMPLES:
            raise InputError(
                f"The chain of {len(chain):,} draws is still correlated at lag {lag:,}, so too few "
                "independent draws remain to test it. Run it for longer."
            )
    # Doubled rather than searched for: a correlation of ¼ is hard to tell from noise.
    thinning = 1 if _autocorrelation(traces, 1) < max(0.25, _noise_level(len(chain))) else 2 * lag
    kept, needed = -(-len(chain) // thinning), max(_DRAWS_PER_UNIT, 50 * chain.points.shape[1])
    warnings = [
        f"Thinned by {thinning}, the chain has {kept:,} draws, and the wild bootstrap wants {needed:,}. "
        "Run the chain for longer."
    ]
    units = min(max(kept // _DRAWS_PER_UNIT, 1), 9)
    return ChainPlan(thinning, 0.1 / units, tuple(warnings) if kept < needed else ())


def dependence_warnings(data: Scored) -> tuple[str, ...]:
    stretch = data[-_ENOUGH_TO_NOTICE:]
    correlation = _autocorrelation(_traces(stretch), 1)
    if correlation < max(0.15, _noise_level(len(stretch))):
        return ()
    return (
        f"Successive rows are correlated (lag-1 autocorrelation {correlation:.2f}), but this test assumes "
        'independent ones, and will reject too often. For an MCMC chain use ksd_test(..., bootstrap="wild"), '
        "or thin it. Rows that are merely sorted do no harm.",
    )


def _traces(data: Scored) -> Tensor:
    """Standardised ranks of each coordinate and of its distance from the middle: a chain can be slow in either.

    Ranks, because a single far excursion would dominate the plain correlation of a heavy-tailed chain.
    """
    values = torch.cat([data.points, (data.points - data.points.median(0).values).abs()], 1).T.contiguous()
    ranks = torch.searchsorted(values.sort().values, values).double()
    centred = ranks - ranks.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp_min(1e-12)


def _autocorrelation(traces: Tensor, lag: int) -> float:
    return float((traces[:, lag:] * traces[:, :-lag]).mean(1).max())


def _noise_level(count: int) -> float:
    """What the largest of many sample autocorrelations stays under when the rows are independent."""
    return min(4.5 / count**0.5, 0.8)
