import numpy as np
import pytest
import torch

from relfit.core import tiles
from relfit.core.tiles import off_diagonal_product, quadratic_forms, sum_tiles


def by_tiles(dense):
    return lambda rows, columns: dense[rows, columns].clone()


@pytest.mark.parametrize("skip_diagonal", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_sums_in_uneven_tiles(symmetric, skip_diagonal, rng, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 3)
    dense = torch.tensor(rng.normal(size=(23, 23)))
    dense = dense + dense.T if symmetric else dense
    right = None if symmetric else dense

    places = [(rows, columns) for rows, columns, _ in tiles.tiles_between(dense, right)]
    entries = ((*place, [by_tiles(dense)(*place)]) for place in places)
    (sums,) = sum_tiles(entries, 1, dense, right, skip_diagonal=skip_diagonal)
    kept = dense - skip_diagonal * dense.diagonal().diag()
    for found, expected in [(sums.rows, kept.sum(1)), (sums.columns, kept.sum(0)), (sums.squares, kept.square().sum())]:
        torch.testing.assert_close(found, expected)


def test_products_in_uneven_tiles(rng, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 14)
    root, vectors = torch.tensor(rng.normal(size=(2, 23, 3)))
    dense = root @ root.T
    hollow = dense - dense.diagonal().diag()
    torch.testing.assert_close(off_diagonal_product(by_tiles(dense), vectors), hollow @ vectors)
    for skip_diagonal, expected in [(True, hollow), (False, dense)]:
        forms, _ = quadratic_forms(by_tiles(dense), vectors, torch.float64, skip_diagonal=skip_diagonal)
        np.testing.assert_allclose(forms, (vectors.T @ expected @ vectors).diagonal())
