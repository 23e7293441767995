"""The Inception Score. It looks at one sample alone, never at the reference."""

import numpy as np
from torch.special import entr

from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.splits import Rng, Shuffle
from relfit.core.validation import check_positive_integer
from relfit.metrics.distances import WithSpread


@isolated()
def inception_score(logits: Features, *, splits: int = 10, rng: Rng = 0) -> WithSpread:
    """exp of the mutual information between an image and its predicted class, over shuffled splits.

    `logits` is (n, classes). `relfit.score` derives it from the cached features.
    """
    check_positive_integer("splits", splits)
    (logits,) = as_samples({"logits": logits}, min_count=splits)
    parts = logits[Shuffle(rng).order(len(logits))].double().softmax(1).tensor_split(splits)
    scores = [float((entr(part.mean(0)).sum() - entr(part).sum(1).mean()).exp()) for part in parts]
    return WithSpread(float(np.mean(scores)), float(np.std(scores)))
