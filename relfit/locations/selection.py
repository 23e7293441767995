"""Informative locations: chosen on one part of the data, and confirmed on the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor

from relfit.core.inference import holm, relative_test
from relfit.core.results import Alternative, RelativeResult
from relfit.core.tiles import Tile
from relfit.core.validation import (
    Features,
    Paired,
    Rng,
    Shuffle,
    as_locations,
    as_samples,
    check_alpha,
    check_choice,
    check_pairing,
    check_positive_integer,
    isolated,
)
from relfit.discrepancies import ume
from relfit.kernels import RadialKernel, as_radial
from relfit.locations.gradient import bandwidth_grid, training_split
from relfit.locations.greedy import Candidates

Side = Literal["p", "q"]

TRAIN_FRACTION = 0.3
MOST_TRAINING_ROWS = 3000
_BANDWIDTH_FACTORS = (0.25, 0.35, 0.5, 0.7)
# Among a thousand candidates some look strong by luck. Their gaps are of the size of the noise, so adding
# this many times the noise to each standard error demotes them, and hardly touches a real gap.
_DAMPING = 8


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Locations around which the favoured model fits better. All p-values come from held-out rows."""

    indices: list[int]  # into the candidates, in the order in which they were chosen
    pvalue: float  # of the set as a whole
    pvalues: list[float]  # of each location, adjusted for their number (Holm)
    other_model_makes: list[Literal["too few", "too many"]]  # samples like each location
    favor: Side
    alpha: float
    kernel: RadialKernel
    locations: np.ndarray = field(repr=False, compare=False)
    raw_pvalues: list[float] = field(repr=False)  # before the adjustment

    @property
    def confirmed(self) -> list[bool]:
        """A location that is not confirmed is no evidence of anything."""
        return [pvalue <= self.alpha for pvalue in self.pvalues]

    def to_dict(self) -> dict[str, Any]:
        keys = ("indices", "pvalue", "pvalues", "confirmed", "other_model_makes", "favor", "alpha")
        return {key: getattr(self, key) for key in keys}


@isolated()
def select_locations(
    p: Features,
    q: Features,
    reference: Features,
    candidates: Features,
    *,
    count: int = 10,
    favor: Side = "q",
    kernel: RadialKernel | None = None,
    paired: Paired = None,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> Selection:
    """Find the `count` candidates around which the model `favor` fits better than the other.

    30% of the rows choose the locations and the bandwidth, and the rest test them. The null hypothesis of
    each test is that the favoured model is no better there. Candidates must not be rows of the three
    samples. Draw them from both models as well as the reference: what a model invents is not in the data.
    """
    samples = as_samples({"p": p, "q": q, "reference": reference})
    check_pairing(paired, {"p": len(samples[0]), "q": len(samples[1])}, len(samples[2]))
    check_choice("favor", favor, ("p", "q"))
    check_positive_integer("count", count)
    check_alpha(alpha)
    pool, shuffle = as_locations(candidates, samples[0], "candidates"), Shuffle(rng)
    splits = [
        training_split(name, len(sample), TRAIN_FRACTION, shuffle, most=MOST_TRAINING_ROWS)
        for name, sample in zip(("p", "q", "reference"), samples, strict=True)
    ]
    radial = as_radial(kernel, "select_locations")
    return select(samples, splits, pool, [favor], count=count, kernel=radial, paired=paired, alpha=alpha)[favor]


def select(
    samples: Sequence[Tensor],
    splits: Sequence[tuple[np.ndarray, np.ndarray]],
    pool: Tensor,
    sides: Sequence[Side],
    *,
    count: int,
    kernel: RadialKernel,
    paired: Paired,
    alpha: float,
) -> Mapping[Side, Selection]:
    """Both directions share the candidates' distances, which are most of the work."""
    training = [sample[rows] for sample, (rows, _) in zip(samples, splits, strict=True)]
    distances = [Tile.between(sample, pool).squared_distances for sample in training]
    trials: dict[Side, list[tuple[list[int], float, RadialKernel]]] = {side: [] for side in sides}
    for choice in bandwidth_grid(kernel, training, _BANDWIDTH_FACTORS):
        candidates = Candidates.of([choice.of_squared_distances(squared) for squared in distances], paired)
        regularizer = _DAMPING * candidates.noise
        for side in sides:
            sign = 1 if side == "q" else -1
            chosen = candidates.choose(count, sign, shortlist=2 * count, regularizer=regularizer)
            # Each image must hold up alone. The set's own statistic would favour bandwidths too narrow for that.
            trials[side].append((chosen, sign * float(candidates.strengths()[chosen].mean()), choice))

    selections = {}
    for side in sides:
        indices, _, best_kernel = max(trials[side], key=lambda trial: trial[1])
        held_out = [
            best_kernel.columns(sample, pool[indices])[rows] for sample, (_, rows) in zip(samples, splits, strict=True)
        ]
        raw_pvalues = [_pvalue([c[:, [j]] for c in held_out], side, paired, alpha) for j in range(len(indices))]
        witness = held_out[0 if side == "q" else 1].mean(0) - held_out[2].mean(0)
        selections[side] = Selection(
            indices=indices,
            pvalue=_pvalue(held_out, side, paired, alpha),
            pvalues=holm(raw_pvalues),
            raw_pvalues=raw_pvalues,
            other_model_makes=["too many" if excess > 0 else "too few" for excess in witness],
            favor=side,
            alpha=float(alpha),
            kernel=best_kernel,
            locations=pool[indices].numpy(force=True),
        )
    return selections


def rel_ume_of_columns(
    columns: Sequence[Tensor], paired: Paired, alpha: float, alternative: Alternative = "two-sided"
) -> RelativeResult:
    """From the kernel columns of P, Q and the reference at some locations."""
    p, q = ume.estimates([ume.Responses(sample_columns) for sample_columns in columns], paired_rows=paired == "all")
    return relative_test(p, q, paired=paired, alternative=alternative, alpha=alpha)


def _pvalue(columns: Sequence[Tensor], side: Side, paired: Paired, alpha: float) -> float:
    return rel_ume_of_columns(columns, paired, alpha, "greater" if side == "q" else "less").pvalue
