"""When a checkpoint that is being written counts as whole."""

import numpy as np
import pytest

from feature_extractors import InputError
from relfit.training import arrivals
from relfit.training.tracker import Tracker


@pytest.fixture
def look(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(arrivals, "_PAUSE", 0)
    real = rng.normal(size=(50, 2))
    batches = arrivals.Arrivals(
        tmp_path, lambda found: Tracker(real, found, None, progress=False, cache=True)
    ).batches()
    return lambda: [(update.step, update.count) for update in next(batches)]


def test_a_cut_file_waits_and_a_changed_or_late_one_starts_again(look, tmp_path, rng):
    def save(step, count=30):
        np.save(tmp_path / f"samples{step}.npy", rng.normal(size=(count, 2)))
        return tmp_path / f"samples{step}.npy"

    save(1)
    assert look() == []
    whole = save(3).read_bytes()
    (tmp_path / "samples3.npy").write_bytes(whole[:200])
    assert look() == [(1, 30)]
    (tmp_path / "samples3.npy").write_bytes(whole)
    assert (look(), look()) == ([(3, 30)], [])
    save(3, 40)
    assert look() + look() == [(1, 30), (3, 40)]
    save(2)
    assert look() + look() == [(1, 30), (2, 30), (3, 40)]
    save(4).write_bytes(b"no array")
    save(5)
    with pytest.raises(InputError, match="samples4"):
        look()
