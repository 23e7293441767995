"""Following a run while it is written, rewritten and pruned."""

import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relfit
from feature_extractors import InputError
from relfit.training.arrivals import Arrivals
from relfit.training.tracker import Tracker
from tests.helpers import noise_images, write_images

REAL = np.random.default_rng(0).normal(size=(50, 2))


def watcher(run, real=REAL, **options):
    tracker = Tracker(real, None, progress=False, **options)
    arrivals = Arrivals(run, tracker)
    return tracker, lambda: [(update.step, update.count) for _ in range(2) for update in arrivals.look()]


def save(run, step, count=30, seed=0):
    np.save(run / f"samples{step}.npy", np.random.default_rng([step, seed]).normal(seed / 4, size=(count, 2)))
    return run / f"samples{step}.npy"


def test_each_new_or_rewritten_checkpoint_is_told_once(tmp_path):
    _, look = watcher(tmp_path)
    save(tmp_path, 1)
    assert look() == []
    save(tmp_path, 3)
    assert (look(), look()) == ([(1, 30), (3, 30)], [])
    whole = save(tmp_path, 4).read_bytes()
    (tmp_path / "samples4.npy").write_bytes(whole[:200])
    assert look() == [(4, 0)]
    (tmp_path / "samples4.npy").write_bytes(whole)
    save(tmp_path, 1, 40)
    save(tmp_path, 2)
    assert look() == [(1, 40), (2, 30), (4, 30)]


def test_a_dangling_link_stalls_nothing(tmp_path):
    _, look = watcher(tmp_path, noise_images(30), extractor="pixels:2")
    for step in (1, 2):
        write_images(tmp_path / f"checkpoint-{step}", noise_images(20, step))
    (tmp_path / "checkpoint-1" / "model.safetensors").symlink_to("pruned")
    assert look() == [(1, 20), (2, 20)]


def test_a_wrong_reference_is_refused_before_any_checkpoint(cli, tmp_path):
    assert "raal" in cli("track", tmp_path / "raal", tmp_path, "--watch", code=2).err


CHANGES = st.lists(
    st.tuples(st.sampled_from(["write", "write", "cut", "prune"]), st.integers(1, 5), st.integers(0, 3)), max_size=6
)


def change(run, action, step, seed):
    file = save(run, step, seed=seed)
    if action == "cut":
        file.write_bytes(file.read_bytes()[:200])
    elif action == "prune":
        file.unlink()


def outcome(judge):
    try:
        result = judge()
    except InputError as error:
        return str(error)
    return (
        result.keep_step,
        result.unbeaten,
        [(update.step, round(update.distance or 0, 9)) for update in result.checkpoints],
    )


@settings(max_examples=15)
@given(changes=CHANGES)
def test_what_is_followed_is_what_the_files_now_hold(changes):
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder)
        tracker, look = watcher(run)
        for action, step, seed in [("write", 6, 1), *changes, ("write", 7, 2)]:
            change(run, action, step, seed)
            with suppress(InputError):
                look()
        assert outcome(tracker.result) == outcome(lambda: relfit.track(run, REAL, progress=False))


@pytest.mark.parametrize("seed", range(4))
def test_watch_ends_with_what_track_says_however_the_files_change(seed, tmp_path, cli, monkeypatch):
    rng, run = np.random.default_rng(seed), tmp_path / "run"
    run.mkdir()
    np.save(tmp_path / "real.npy", REAL)
    for step in range(6, 10):
        save(run, step, seed=1)

    def sleep(seconds):
        """Ctrl-C comes right after a change that was never looked at."""
        if rng.random() < 0.5:
            change(run, rng.choice(["write", "write", "cut", "prune"]), rng.integers(1, 8), rng.integers(4))
            if rng.random() < 0.2:
                raise KeyboardInterrupt

    monkeypatch.setattr("relfit.cli.track.time.sleep", sleep)
    command = ["track", tmp_path / "real.npy", run, "--json"]
    assert cli(*command, "--watch").out == cli(*command).out
