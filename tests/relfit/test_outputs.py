"""No output replaces a file that the call reads, or one that relfit did not write as that kind of output."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import relfit
from relfit.demo import folders
from tests.helpers import smooth_images, write_images

STORED = Path(__file__).parents[1] / "stored"
WRITERS = {
    "report.html": "diff real a --report",
    "images.csv": "diagnose real a --per-image",
    "diff.csv": "diff real a --per-image",
    "curves.png": "track real run --plot",
    "curves.svg": "track real run --plot",
    "curves.pdf": "track real run --plot",
    "features.npz": "embed a -o",
    "moments.npz": "fid --save-stats a",
}


@pytest.fixture
def run(cli, tmp_path, monkeypatch, without_exhibits):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["real", "a", "run/step1", "run/step2"]):
        write_images(tmp_path / name, smooth_images(24, seed))
    return lambda line, code=0: cli(*line.split(), "--extractor", "pixels:2", code=code)


def earlier(name):
    return STORED / ("format1" if name.endswith(".npz") else "outputs") / name


def assert_refused(run, line, cause):
    victim = Path(line.split()[-1])
    before = victim.read_bytes()
    said = run(line, code=2).err
    assert (victim.read_bytes(), f"Cannot write {victim}: {cause}" in said, "found" in said) == (before, True, False)


@pytest.mark.parametrize("name", WRITERS)
def test_an_output_replaces_an_empty_file_its_own_and_an_earlier_releases(name, run):
    for content in (b"", None, earlier(name).read_bytes()):
        if content is not None:
            Path(name).write_bytes(content)
        run(f"{WRITERS[name]} {name}")
        assert Path(name).read_bytes() != content


@pytest.mark.parametrize("name", WRITERS)
def test_it_replaces_no_file_of_the_users_and_no_other_kind_of_output(name, run):
    path = Path(name)
    if path.suffix == ".npz":
        np.savez(path, features=np.eye(3), mu=np.zeros(3), sigma=np.eye(3))
    elif name.startswith("curves"):
        Figure().savefig(path)
    else:  # relfit's table with a column of the user's marks
        path.write_text(earlier("images.csv").read_text().replace("\n", ",mark\n"))
    assert_refused(run, f"{WRITERS[name]} {name}", "it exists")
    shutil.copy(earlier("moments.npz" if name == "features.npz" else "features.npz"), path)
    assert_refused(run, f"{WRITERS[name]} {name}", "it exists")


@pytest.mark.parametrize(
    ("stored", "line"),
    [
        ("features.npz", "embed shards/p1.npz -o shards/p1.npz"),
        ("features.npz", "embed shards -o shards/p1.npz"),
        ("features.npz", "embed sh*/p{1,1}.npz -o shards/p1.npz"),
        ("moments.npz", "fid --save-stats own.npz own.npz"),
        ("diff.csv", "diff real a --prompts-from own.csv --per-image own.csv"),
        ("diff.csv", "diff real a --prompts --per-image a/metadata.csv"),
        ("curves.png", "track real run --plot real/curves.png"),
        ("curves.png", "track real run --plot run/step2/curves.png"),
    ],
)
def test_not_even_its_own_output_is_replaced_if_the_call_reads_it(stored, line, run):
    Path("shards").mkdir()
    shutil.copy(earlier(stored), line.split()[-1])
    assert_refused(run, line, "it is also an input")


def test_an_input_is_known_inside_an_archive_and_through_a_link(run):
    with zipfile.ZipFile("data.zip", "w") as archive:
        for path in Path("a").iterdir():
            archive.write(path)
    Path("link.html").symlink_to("data.zip")
    for output in ("data.zip", "link.html"):
        assert_refused(run, f"diff data.zip/a real --report {output}", "it is also an input")


@pytest.mark.parametrize("line", ["embed a -o a/features.npz", "track real run --plot run/curves.png"])
def test_an_output_may_lie_among_the_inputs_if_it_is_not_read(line, run):
    assert run(line).out == run(line).out


def test_python_keeps_to_the_same_rule(rng, tmp_path):
    real, *samples = rng.normal(size=(3, 30, 2))
    tracking, monitor = relfit.track(dict(enumerate(samples)), real, progress=False), relfit.Monitor(real)
    monitor.update(samples[0])
    own = tmp_path / "own.png"
    own.write_text("the user's")
    for write in (tracking.to_html, tracking.plot, monitor.to_html):
        with pytest.raises(relfit.InputError, match=r"own.png: it exists"):
            write(own)
    assert own.read_text() == "the user's"


def test_an_output_that_fails_costs_neither_the_result_nor_the_others(run, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("relfit.training.plots.for_a_paper", full)
    output = run("track real run --plot curves.png --report report.html", code=2)
    assert ("Keep step" in output.out, "curves.png: No space" in output.err) == (True, True)
    assert (Path("report.html").exists(), Path("curves.png").exists()) == (True, False)


def test_the_demo_keeps_what_the_user_has_put_in_its_folder(tmp_path, monkeypatch):
    def write_report():
        with folders.own_report(tmp_path, "report") as path:
            shutil.copy(earlier("report.html"), path)
        return path.name

    monkeypatch.setattr(folders, "COUNT", 3)
    folders.write_folders(tmp_path)
    assert [write_report(), write_report()] == ["report.html", "report.html"]
    own = {"report.html": earlier("report.html").read_bytes(), "ratings.csv": b"marks", "run/epoch1.png": b"a grid"}
    for name, content in own.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "late" / "0001.png").unlink()
    folders.write_folders(tmp_path)
    assert [write_report(), write_report()] == ["report-2.html", "report-2.html"]
    assert {name: (tmp_path / name).read_bytes() for name in own} == own
    assert (tmp_path / "late" / "0001.png").exists()
