"""The Vendi score: the effective number of different rows in one sample."""

import torch
from torch.nn.functional import normalize
from torch.special import entr

from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.tiles import row_blocks, scatter
from relfit.discrepancies.frechet import BLOCK_ROWS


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
