"""The Stein kernel and its statistics against autograd and dense sums."""

import numpy as np
import pytest
import torch

import relfit
from relfit.core import tiles
from relfit.stein.models import Scored
from relfit.stein.operator import stein_features, stein_matrix, stein_pairs

KERNELS = [
    (relfit.Gaussian(1.3), lambda squared: torch.exp(-squared / 2 / 1.3**2)),
    (relfit.Gaussian([1, 3]), lambda squared: (torch.exp(-squared / 2) + torch.exp(-squared / 18)) / 2),
    (relfit.IMQ(0.8), lambda squared: (1 + squared / 0.64) ** -0.5),
    (relfit.IMQ(2, exponent=1.5), lambda squared: (1 + squared / 4) ** -1.5),
]
WHOLE = slice(None)


@pytest.mark.parametrize(("kernel", "profile"), KERNELS)
def test_derivatives_match_autograd(kernel, profile, rng):
    data = Scored(*torch.tensor(rng.normal(2, 1, (2, 5, 3))))
    locations = torch.tensor(rng.normal(2, 1, (2, 3)))

    def k(a, b):
        return profile((a - b).square().sum())

    left, right = torch.func.grad(k, 0), torch.func.grad(k, 1)
    rows = list(zip(data.points, data.scores, strict=True))
    expected = torch.tensor(
        [
            [
                k(a, b) * s @ t + s @ right(a, b) + t @ left(a, b) + torch.func.jacrev(left, 1)(a, b).trace()
                for b, t in rows
            ]
            for a, s in rows
        ]
    )
    torch.testing.assert_close(stein_matrix(data, kernel)(WHOLE, WHOLE), expected)
    torch.testing.assert_close(stein_pairs(data[:4], data[1:], kernel), expected.diagonal(1))
    features = torch.stack([torch.cat([k(a, v) * s + left(a, v) for v in locations]) for a, s in rows]) / 6**0.5
    torch.testing.assert_close(stein_features(data, kernel, locations), features)


def test_rel_ksd_is_the_u_statistic_of_the_kernels_difference(rng, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 26)
    x, kernel, n = torch.tensor(rng.normal(size=(47, 2))), relfit.IMQ(1), 47
    scores = [0.7 - x, -x / 1.2]
    of_p, of_q = (stein_matrix(Scored(x, s), kernel)(WHOLE, WHOLE).fill_diagonal_(0).numpy() for s in scores)
    means = (of_p - of_q).sum(1) / (n - 1)
    centred = (of_p - of_q - means - means[:, None] + means.mean())[~np.eye(n, dtype=bool)]
    second_order = 2 * (centred**2).mean() / (n * (n - 1))
    result = relfit.rel_ksd(*map(relfit.Score, scores), x, kernel=kernel)
    assert result.difference == pytest.approx(means.mean())
    assert result.stderr**2 == pytest.approx(max(4 * means.var(ddof=1) / n - second_order, second_order))


@pytest.mark.parametrize("options", [{}, {"bootstrap": "wild", "flip_probability": 0.2}])
def test_tile_size_changes_nothing(options, rng, monkeypatch):
    x, model = rng.normal(size=(90, 2)), relfit.Score(torch.neg)
    whole = relfit.ksd_test(model, x, **options)
    monkeypatch.setattr(tiles, "CPU_TILE", 26)
    tiled = relfit.ksd_test(model, x, **options)
    assert (tiled.discrepancy, tiled.pvalue) == pytest.approx((whole.discrepancy, whole.pvalue))
