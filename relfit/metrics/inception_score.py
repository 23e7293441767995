"""The Inception Score. It looks at one sample alone, never at the reference."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.special import entr

from feature_extractors import check_positive_integer
from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.splits import Rng, Shuffle
from relfit.metrics.distances import WithSpread


@isolated()
def inception_score(logits: Features, *, splits: int = 10, rng: Rng = 0) -> WithSpread:
    """The Inception Score: exp of the mutual information between an image and its predicted class.

    It never looks at real data, and means little unless the classifier knows the images' classes. `relfit.score`
    derives it from the cached features.

    Args:
        logits: A classifier's outputs, (n, classes).
        splits: The shuffled rows are scored in this many parts.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        The `mean` and the `std` over the parts.

    Source:
        Salimans et al., "Improved Techniques for Training GANs", 2016.

    Example:
        >>> import numpy, relfit
        >>> round(relfit.inception_score(50 * numpy.eye(4).repeat(25, 0), splits=1).mean, 3)
        4.0
    """
    check_positive_integer("splits", splits)
    (logits,) = as_samples({"logits": logits}, min_count=splits)
    return score_of_parts(logits[Shuffle(rng).order(len(logits))].tensor_split(splits))


def score_of_parts(logits: Sequence[Tensor]) -> WithSpread:
    parts = (part.double().softmax(1) for part in logits)
    scores = [float((entr(part.mean(0)).sum() - entr(part).sum(1).mean()).exp()) for part in parts]
    return WithSpread(float(np.mean(scores)), float(np.std(scores)))
