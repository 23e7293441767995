"""What the terminal shows by default."""

import io
import sys

import numpy as np
import pytest
from tqdm import std

import relfit
from feature_extractors.runtime import progress
from relfit.cli import shared
from tests.helpers import noise_images


def test_three_faulty_models_fit_in_forty_lines(digit_folders, digits, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    np.save(tmp_path / "inverted.npy", 255 - digits.images[::20])
    np.save(tmp_path / "no-ones.npy", digits.images[digits.labels != 1][::10])
    paths = [digit_folders / "real", digit_folders / "bad", tmp_path / "inverted.npy", tmp_path / "no-ones.npy"]
    short, long = (cli("compare", *paths, "--as-is", *flags).out for flags in ([], ["--details"]))
    assert len(short.splitlines()) <= 40 < len(long.splitlines())
    assert short.split("\n\n")[0] == long.split("\n\n")[0]
    faults = [line for line in short.splitlines() if line.startswith("- ")]
    assert [line.split(":")[0] for line in faults] == ["- no-ones.npy", "- bad", "- inverted.npy"]
    assert "Too few like these (mostly 1)" in faults[0]
    assert "As a whole, its samples are brighter" in faults[2]


def test_the_summary_names_a_copier(rng):
    good, copier, real, training = rng.normal(size=(4, 200, 16))
    copier[:40] = training[:40] + 0.01
    text = relfit.compare({"good": good, "copier": copier}, real, train=training, tests="mmd").summary()
    assert "40 suspected samples" in text
    assert "resembles" not in text


def test_a_closed_pipe_does_not_cost_the_report(rng, tmp_path):
    def closed(result):
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        shared.show(
            relfit.diagnose(*rng.normal(size=(2, 30, 2))), "text", shared.Outputs(tmp_path / "report.html"), closed
        )
    assert "relfit report" in (tmp_path / "report.html").read_text()


@pytest.fixture
def slow_clock(monkeypatch):
    """Every look at it takes a minute."""
    minutes = iter(range(0, 10**9, 60))
    monkeypatch.setattr(std, "time", lambda: next(minutes))


@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize("in_a_terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_log_lines_but_neither_for_a_cached_set(in_a_terminal, monkeypatch):
    def shown():
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        monkeypatch.setattr(sys.stderr, "isatty", lambda: in_a_terminal)
        relfit.embed(noise_images(40), extractor="pixels:8", batch_size=10)
        return sys.stderr.getvalue()

    first, second = shown(), shown()
    assert ("100%|" in first, "\r" in first, "40 of 40 images" in first) == (*[in_a_terminal] * 2, not in_a_terminal)
    assert "Embedding" not in second


def test_quick_work_leaves_nothing_in_a_log(capsys):
    with progress.Progress().bar("Counting", 3, "sheep") as bar:
        bar.update(3)
    assert capsys.readouterr().err == ""
