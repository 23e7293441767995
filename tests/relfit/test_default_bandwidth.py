import numpy as np
import pytest
import torch

import relfit


@pytest.mark.parametrize("count", [2, 4, 6, 101])
def test_it_is_the_median_of_an_odd_or_even_number_of_distances(count, rng):
    rows = torch.tensor(rng.normal(size=(count, 3)))
    assert relfit.Gaussian().fitted(rows).bandwidth ** 2 == pytest.approx(np.median(torch.pdist(rows).numpy() ** 2))
