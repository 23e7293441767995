"""Autocorrelation: noticing it, and thinning an MCMC chain until the wild bootstrap can handle the rest."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from feature_extractors import InputError
from relfit.core.arrays import MIN_SAMPLES
from relfit.stein.models import Scored

_DRAWS_PER_UNIT = 250
_MOST_CHAINS = 128  # that are noticed when their draws take turns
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
                "independent draws remain to test it. Run it for longer. If the rows are independent and merely in "
                'some order, pass bootstrap="multinomial".'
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


def in_chain_order(data: Scored) -> Scored:
    """Several chains whose draws take turns, put one after another. Any other rows stay as they are."""
    correlations = _correlations(_traces(data))
    lag = int(correlations.argmax()) + 1
    if lag == 1 or correlations[lag - 1] < correlations[0] + max(0.15, _noise_level(len(data))):
        return data
    # The first peak: a slow chain is nearly as alike at every multiple of the number of chains.
    count = int((correlations >= (correlations[0] + 3 * correlations[lag - 1]) / 4).nonzero()[0]) + 1
    order = torch.arange(len(data), device=data.points.device).remainder(count).argsort(stable=True)
    warning = (
        f"Rows {count} apart are far more alike than neighbours, so they were read as {count} chains that take turns. "
        "Give several chains in the shape (chains, draws, d)."
    )
    return replace(data[order], warnings=(*data.warnings, warning))


def is_chain(data: Scored) -> bool:
    """Rows that are sorted by a column are correlated too, but no chain moves in one direction only."""
    steps = data.points.diff(dim=0)
    is_sorted = ((steps >= 0).all(0) ^ (steps <= 0).all(0)).any()
    return bool(dependence_warnings(data)) and not is_sorted


def dependence_warnings(data: Scored) -> tuple[str, ...]:
    return _warn_of(
        _traces(data[-_ENOUGH_TO_NOTICE:]), "For an MCMC chain use ksd_test with its usual options, or thin it."
    )


def conditional_dependence_warnings(data: Scored) -> tuple[str, ...]:
    """Only the scores count: x may follow a trend, and y with it, while each y is drawn on its own."""
    return _warn_of(
        _ranks(data.scores[-_ENOUGH_TO_NOTICE:]), "Thin them, or give the model the earlier values as part of x."
    )


def _warn_of(traces: Tensor, advice: str) -> tuple[str, ...]:
    correlations = _correlations(traces)
    lag = 1 if correlations[0] >= max(0.15, _noise_level(traces.shape[1])) else int(correlations.argmax()) + 1
    if correlations[lag - 1] < max(0.15, _noise_level(traces.shape[1])):
        return ()
    return (
        f"The rows are correlated (lag-{lag} autocorrelation {correlations[lag - 1]:.2f}), but this test assumes "
        f"independent ones, and will reject too often. {advice} Rows that are merely sorted do no harm.",
    )


def _correlations(traces: Tensor) -> Tensor:
    """The largest of any trace at each lag from 1 on."""
    lags = range(1, max(2, min(_MOST_CHAINS, traces.shape[1] // 8) + 1))
    return torch.tensor([_autocorrelation(traces, lag) for lag in lags], dtype=torch.float32, device="cpu")


def _traces(data: Scored) -> Tensor:
    """Standardised ranks of each coordinate and of its distance from the middle: a chain can be slow in either.

    Ranks, because a single far excursion would dominate the plain correlation of a heavy-tailed chain.
    """
    middle = data.points.sort(0).values[(len(data) - 1) // 2]  # `median` is refused in CUDA's deterministic mode
    return _ranks(torch.cat([data.points, (data.points - middle).abs()], 1))


def _ranks(columns: Tensor) -> Tensor:
    values = columns.T.contiguous()
    ranks = torch.searchsorted(values.sort().values, values).double()
    centred = ranks - ranks.mean(1, keepdim=True)
    return centred / centred.square().mean(1, keepdim=True).sqrt().clamp_min(1e-12)


def _autocorrelation(traces: Tensor, lag: int) -> float:
    return float((traces[:, lag:] * traces[:, :-lag]).mean(1).max())


def _noise_level(count: int) -> float:
    """What the largest of many sample autocorrelations stays under when the rows are independent."""
    return min(4.5 / count**0.5, 0.8)
