"""The exit code 1 means a failed gate and nothing else, and the terminal gets no raw control characters."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from relfit.cli import main

MARK = "\x1b[31m"


@pytest.fixture
def table(tmp_path, rng):
    rows = [f"p{row},{a:.3f},{b + 2:.3f}" for row, (a, b) in enumerate(rng.normal(size=(50, 2)))]
    (tmp_path / "table.csv").write_text("\n".join(["prompt,a,b", *rows, "extra,0.1,"]))  # the gap gives a warning
    return tmp_path / "table.csv"


@pytest.mark.parametrize(("model", "code"), [("b", 0), ("a", 1)])
def test_a_closed_pipe_changes_neither_the_code_nor_the_report(model, code, table, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    report = tmp_path / "report.html"
    monkeypatch.setattr(sys, "argv", ["relfit", "ratings", str(table), "--require", model, "--report", str(report)])
    with os.fdopen(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", pipe)
        with pytest.raises(SystemExit) as ending:
            main()
    assert (ending.value.code, report.exists()) == (code, True)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="only Linux has a device that is always full")
@pytest.mark.parametrize(("stream", "code", "said"), [("stdout", 2, "No space left"), ("stderr", 0, "PASS")])
def test_a_full_disk_is_an_error_only_under_the_result(stream, code, said, table, cli, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, stream, full)
        assert said in "".join(cli("ratings", table, "--require", "b", code=code))


@pytest.mark.parametrize(
    "error", [KeyError(MARK), MemoryError(), EOFError(), BrokenPipeError(32, ""), SystemExit("no")]
)
def test_anything_unforeseen_has_a_code_of_its_own(error, table, cli, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("relfit.workflows.ratings.read_ratings", fail)
    said = cli("ratings", table, "--require", "b", code=3).err
    assert ("Traceback" in said, MARK in said) == (True, False)


def test_control_characters_are_shown_as_escapes(cli, tmp_path, rng):
    for name in ("real", f"{MARK}model"):
        np.save(tmp_path / f"{name}.npy", rng.normal(size=(40, 4)))
    for name, code in [("model.npy", 0), ("missing", 2)]:
        output = cli("diagnose", tmp_path / "real.npy", tmp_path / f"{MARK}{name}", code=code)
        assert (MARK in output.out + output.err, "\\x1b[31m" in output.err) == (False, True)
