"""Tables in the terminal, in a paper and in a spreadsheet."""

import io
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from rich.cells import cell_len

import relfit
from relfit.report import layout, wording

AWKWARD = ["=1+1", "a_b & 50% #1 {x} ~^\\ $5", "[1]*|<b>--", '猫 é ą\n`q"', "@cmd"]
LONG = [f"sdxl_finetune_2026_step{step}000_clean_and_augmented" for step in range(1, 13)]


def models_called(names):
    *samples, real = np.random.default_rng(0).normal(size=(len(names) + 1, 45, 3))
    return {name: each + 2 * (index > 1) for index, (name, each) in enumerate(zip(names, samples, strict=True))}, real


@pytest.fixture(scope="module", params=[relfit.compare, relfit.score])
def result(request):
    return request.param(*models_called(AWKWARD), progress=False)


def test_the_latex_table_compiles_and_shows_the_names(result, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pdflatex or pdftotext is not on the PATH")
    table = result.to_table("latex")
    page = f"\\documentclass{{article}}\\pdfpagewidth=60cm\n\\begin{{document}}\n{table}\n\\end{{document}}"
    (tmp_path / "t.tex").write_text(page, "utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert run.returncode == 0, run.stdout[-800:]
    text = subprocess.run(
        ["pdftotext", "-layout", "t.pdf", "-"], cwd=tmp_path, capture_output=True, encoding="utf-8"
    ).stdout
    assert all(piece in text for piece in ("=1+1", "& 50% #1 {x}", "[1]*|<b>--", "U+732B", "@cmd"))
    assert table.count("\\textbf") == 2


def test_the_csv_reads_back_with_the_same_numbers(result):
    read = pd.read_csv(io.StringIO(result.to_table("csv")), float_precision="round_trip")
    records = pd.DataFrame(result.to_records())
    pd.testing.assert_frame_equal(read.drop(columns="model"), records.drop(columns="model"), check_exact=True)
    assert {"'=1+1", "'@cmd", AWKWARD[1]} <= set(read["model"])
    assert set(records["model"][records["unbeaten"]]) == set(AWKWARD[:2])


def test_markdown_keeps_the_names_as_text_and_the_unbeaten_in_bold(result):
    page = MarkdownIt().enable("table").render(result.to_table("markdown"))
    assert set(re.findall("<strong>(.*?)</strong>", page)) == {"=1+1", "a_b &amp; 50% #1 {x} ~^\\ $5"}
    assert ">[1]*|&lt;b&gt;--</td>" in page
    assert (page.count("<tr>"), "<em>" in page, "<code>" in page) == (6, False, False)
    assert re.search(r"[\d.]+ \[-?[\d.]+, [\d.]+\]", page)


def test_a_table_carries_the_warnings():
    models, real = models_called("ab")
    comparison = relfit.compare(models | {"copy": real}, real, progress=False)
    for format in ("markdown", "latex"):
        assert "Warning: reference and copy hold the same samples" in comparison.to_table(format)


@pytest.mark.parametrize("metric", ["mmd", "kid"])
def test_a_rankings_records_have_whole_distances(metric):
    models, real = models_called("abc")
    ranking = relfit.rank(models, real, metric=metric, kernel="whitened" if metric == "mmd" else None)
    best, *_, worst = ranking.to_records()
    assert ranking.distances == pytest.approx(relfit.compare(models, real, progress=False).distances[f"rel-{metric}"])
    assert (worst["model"], worst["unbeaten"], best["behind_best"], best["pvalue"]) == ("c", False, 0, None)
    assert worst["behind_best"] == pytest.approx(worst["distance"] - best["distance"])
    assert (worst["low"], worst["high"]) == ranking.gaps["c"].confidence_interval


@pytest.mark.parametrize("command", ["compare", "score"])
def test_the_commands_print_each_format(command, cli, tmp_path):
    models, real = models_called("ab")
    for name, rows in {"real": real, **models}.items():
        np.save(tmp_path / f"{name}.npy", rows)
    arguments = [command, *(tmp_path / f"{name}.npy" for name in ("real", "a", "b"))]
    for format, start in {"markdown": "| Model |", "latex": "% ", "csv": "model,", "json": "{"}.items():
        assert cli(*arguments, "--format", format).out.startswith(start)
    assert "must be one of text" in cli(*arguments, "--format", "xml", code=2).err
    assert "Give one of them" in cli(*arguments, "--format", "csv", "--json", code=2).err


@pytest.mark.parametrize("function", [relfit.compare, relfit.score])
@pytest.mark.parametrize("names", [LONG, LONG[:2], ["猫" * 30 + "12345678", "b" * 50 + "87654321"]])
def test_nothing_is_wider_than_the_terminal_and_no_number_is_cut(function, names, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = repr(function(*models_called(names), progress=False))
    assert max(map(cell_len, text.splitlines())) <= 80
    tables = "\n".join(block for block in text.split("\n\n") if "─" in block)
    assert all(re.findall(r"\d{4,}", name)[-1] in tables for name in names)
    assert "finetune" not in tables
    assert not re.search(r"\de-\d", tables)


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["run_a/step7000", "run_a/step7500"], "run_a/"),
        (["epoch1", "epoch12"], ""),
        (["lr_0.001", "lr_0.002"], "lr_"),
        (["base_", "base_ema"], ""),
        (["only_one"], ""),
    ],
)
def test_a_shared_prefix_ends_at_a_separator(names, prefix):
    assert layout.shared_prefix(names) == prefix


@given(st.text("ab_-/.0123456789", max_size=80), st.integers(5, 40))
def test_folding_loses_nothing_and_cuts_no_number(name, width):
    lines = layout.folded(name, width)
    assert "".join(lines) == name
    assert re.findall(r"\d+", "\n".join(lines)) == re.findall(r"\d+", name)


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([-5.588e-05, 0.0006853], ["-0.0000559", "0.0006853"]),
        ([1234.5, 0.5, None], ["1,234.50", "0.50", "–"]),
        ([0.5, -1e-12], ["0.500000", "0.000000"]),
        ([2e-9, 5e-10], ["2.000e-9", "0.500e-9"]),
    ],
)
def test_a_column_has_one_notation(values, texts):
    assert list(map(wording.numbers(values), values)) == texts


def test_a_line_break_in_a_note_does_not_leave_the_latex_comment():
    models, real = models_called("ab")
    table = relfit.compare(models | {"x\n\\input{y}\r\\end": real}, real, progress=False).to_table("latex")
    notes = table[: table.index("\\begin{tabular}")]
    assert "input{y}" in notes
    assert all(line.startswith("% ") for line in notes.splitlines())
