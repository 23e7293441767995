"""The Inception Score and the Vendi score. They look at one sample alone, never at the reference."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import entr

from feature_extractors import check_positive_integer
from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.splits import Rng, Shuffle
from relfit.core.tiles import row_blocks, scatter
from relfit.discrepancies.frechet import BLOCK_ROWS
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


@isolated()
def vendi_score(x: Features) -> float:
    """The Vendi score: exp of the entropy of the eigenvalues of K / n, where K holds the rows' cosine similarities.

    It is 1 if all rows point the same way, and n if they are all at right angles. It never looks at real data, so
    noise scores well, and it grows with the sample size.

    Args:
        x: Features of shape (n, d).

    Returns:
        The score, at most the smaller of n and d.

    Source:
        Friedman and Dieng, "The Vendi Score: A Diversity Evaluation Metric for Machine Learning", 2023.

    Example:
        >>> import numpy, relfit
        >>> round(relfit.vendi_score(numpy.eye(4).repeat(25, 0)), 3)
        4.0
    """
    (x,) = as_samples({"x": x}, min_count=1)
    if len(x) < x.shape[1]:  # X Xᵀ and Xᵀ X have the same eigenvalues, apart from zeros
        products = scatter([normalize(x.double()).T])
    else:
        products = scatter(normalize(x[rows].double()) for rows in row_blocks(len(x), BLOCK_ROWS))
    return float(entr(torch.linalg.eigvalsh(products / len(x)).clamp_min(0)).sum().exp())
