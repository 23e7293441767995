"""The chance of a false claim, and how it is shared out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relfit.core.arrays import check_alpha


@dataclass(frozen=True)
class Level:
    """α, and the part of it that one claim may spend. P-values are adjusted, so that they are always held against α."""

    alpha: float
    look_share: float = 1.0  # if the data are looked at several times, the share of this look
    claims: float = 1  # the models, pairs or parts among which that share is divided

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        object.__setattr__(self, "alpha", float(self.alpha))

    def at_look(self, share: float) -> "Level":
        return replace(self, look_share=share)

    def divided(self, count: float) -> "Level":
        return replace(self, claims=self.claims * count)

    @property
    def per_claim(self) -> float:
        return self.alpha * self.look_share / self.claims

    def adjusted(self, pvalue: float) -> float:
        return min(1.0, float(pvalue) * self.claims / self.look_share)


def holm(pvalues: Sequence[float], weights: Sequence[float] | np.ndarray | None = None) -> list[float]:
    """Adjusted p-values: taking those under alpha makes any false claim with probability at most alpha.

    The `weights` give some tests more of alpha than others. They must be fixed without seeing the tested rows.
    """
    shares = np.ones(len(pvalues)) if weights is None else np.asarray(weights, float)
    scaled = np.asarray(pvalues) / shares
    order, adjusted = np.argsort(scaled, kind="stable"), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(scaled[order] * shares[order][::-1].cumsum()[::-1])
    return np.minimum(adjusted, 1).tolist()
