"""Real against real: one part of the reference scored against the rest, to show what noise and bias alone give.

Nearly every figure moves with the sample sizes. At other sizes than the models' it would mislead: a poor model can
look better than real images.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relfit.core.splits import Shuffle
from relfit.metrics.catalogue import OF_ONE_SAMPLE
from relfit.metrics.scorer import Row, ScoredSet, Scorer

_LEAST_REST = 0.9  # of the reference; a model's FID then has about 1% less bias than the baseline's
_OTHER_SIZES = "It has other sample sizes than the models, and most figures move with those."


def baseline(scorer: Scorer, models: Sequence[ScoredSet]) -> Row:
    """The scored part has as many real samples as the smallest model has, but at most half."""
    real = scorer.reference
    if real.sample is None or len(real.sample) < 4:
        return Row({})
    total = len(real.sample)
    count = min(total // 2, *(model.moments_count or total for model in models))
    same_count = all(model.moments_count == count for model in models)
    same_reference = total - count >= _LEAST_REST * (real.moments_count or np.inf)
    fair = [metric for metric in scorer.metrics if same_count and (same_reference or metric in OF_ONE_SAMPLE)]
    part, rest = map(real.take, np.split(Shuffle(scorer.seed).order(total), [count]))
    figures = replace(scorer, reference=rest, fid_errors="fid" in fair).row(part).figures
    return Row(
        {key: figure if key in fair else replace(figure, misleading=_OTHER_SIZES) for key, figure in figures.items()}
    )
