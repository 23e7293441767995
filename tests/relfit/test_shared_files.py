"""Files that are meant to be shared do not tell where the user's folders are."""

import base64
import io
import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from PIL.PngImagePlugin import PngInfo

import relfit
from feature_extractors import shared_text
from feature_extractors.sources.detection import open_source
from relfit.core.naming import name_paths
from tests.helpers import smooth_images, write_images, write_named

TELLTALE = "Telltale (Acme), Inc"


@pytest.fixture
def project(tmp_path, monkeypatch, without_exhibits):
    """Every set, the table, the network and the cache give cause for a warning, or a record, with their path."""
    root = tmp_path / TELLTALE
    for seed, name in enumerate(["real", "a/samples", "b/samples", "run/step1", "run/step2"]):
        write_images(root / name, smooth_images(24, seed))
        (root / name / "extra.heic").write_bytes(b"x")
    np.save(root / "run" / "step2" / "passed.npy", np.zeros((3, 16, 16, 3), "u1"))
    rows = "".join(f"{row:04}.png,café number {row},{row % 7},{row % 5}\n" for row in range(24))
    (root / "table.csv").write_bytes(f"file_name,prompt,a,b\n{rows}".encode("cp1252"))
    torch.manual_seed(0)
    sizes = {"hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 4}
    transformers.ViTModel(transformers.ViTConfig(**sizes, image_size=8, patch_size=8)).save_pretrained(root / "network")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(root / "network")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    return root


def text_of(path):
    """With what is encoded in it, and without the marks at which a page may break a name."""
    if path.suffix == ".npz":
        with np.load(path) as stored:
            return " ".join(str(stored[key].tolist()) for key in stored)
    text = path.read_bytes().decode("latin-1").replace("<wbr>", "")
    return text + "".join(base64.b64decode(plot).decode() for plot in re.findall(r'svg\+xml;base64,([^"]+)', text))


@pytest.mark.parametrize("place", ["inside", "outside"])
def test_no_output_of_any_command_names_the_folder_above_the_sets(place, project, hub, cli, tmp_path, monkeypatch):
    encoder = shutil.copytree(hub["sentence-transformers/all-MiniLM-L6-v2"], project / "encoder")
    (project / "cache").write_text("no folder")
    monkeypatch.setenv("RELFIT_CACHE", str(project / "cache"))
    if place == "inside":
        monkeypatch.chdir(project)
    real, a, b, run, table = (project / name for name in ("real", "a/samples", "b/samples", "run", "table.csv"))
    network, prompts = ["--extractor", f"hf:{project / 'network'}"], ["--prompts-from", table]
    out = tmp_path / "out"
    out.mkdir()
    cli("embed", real, "-o", out / "features.npz", *network)
    cli("fid", "--save-stats", real, out / "moments.npz", *network)
    commands = {
        "compare": [real, a, b, *network, *prompts, "--text-encoder", encoder, "--per-image", out / "compare.csv"],
        "diagnose": [out / "features.npz", a, "--train", b, *network, "--per-image", out / "diagnose.csv"],
        "diff": [real, a, b, *network, *prompts, "--per-image", out / "diff.csv"],
        "score": [real, a, b, *network],
        "track": [real, run, *network, "--plot", out / "curves.svg"],
        "ratings": [table],
    }
    for name, arguments in commands.items():
        output = cli(name, *arguments, "--json", "--report", out / f"{name}.html")
        assert f"{project}/" in output.err
        (out / f"{name}.json").write_text(output.out)
        for format in () if name == "diagnose" or place == "inside" else ("latex", "markdown", "csv"):
            (out / f"{name}.{format}.txt").write_text(cli(name, *arguments, "--format", format).out)
    monitor = relfit.Monitor(real, extractor=network[1], progress=False)
    monitor.update(a)
    monitor.to_html(out / "monitor.html")
    (out / "state.txt").write_text(repr(monitor.state_dict()))
    assert [path.name for path in out.iterdir() if re.search("Telltale|Acme", text_of(path))] == []
    assert "b/samples: read 24 .png files" in text_of(out / "compare.html")


@pytest.mark.parametrize(
    ("folder", "start"), [(TELLTALE, "."), (f"{TELLTALE}/real", "."), ("elsewhere", f"../{TELLTALE}")]
)
def test_the_kept_checkpoint_is_found_from_the_json(folder, start, project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path / folder)
    result = relfit.track(project / "run", project / "real", extractor="pixels:2", progress=False)
    source = result.to_dict()["keep"]["source"]
    assert Path(start, source).samefile(result.keep_source)
    assert result.keep_source.startswith(str(project))
    assert result.keep_source in result.summary()


def test_a_resumed_monitor_does_not_repeat_its_warnings(project):
    first, second = (relfit.Monitor(project / "real", extractor="pixels:2", progress=False) for _ in range(2))
    first.update(project / "a/samples")
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    with warnings.catch_warnings(record=True, action="always") as said:
        second.update(project / "a/samples")
    assert [str(warning.message) for warning in said if "passed over" in str(warning.message)] == []


def test_a_feature_file_finds_its_images_and_its_network_through_the_cache(project, cli):
    cli("embed", project / "real", "-o", "real.npz", "--extractor", f"hf:{project / 'network'}")
    assert list(open_source("real.npz", "").pictures([3])) == [3]
    assert "real.npz" in cli("diagnose", "real.npz", project / "a/samples").out
    assert "places" not in cli("cache", "info").out
    cli("cache", "clear")
    assert open_source("real.npz", "").pictures([3]) == {}
    assert "no folder ./network" in cli("diagnose", "real.npz", project / "a/samples", code=2).err
    shutil.copytree(project / "real", "real")
    assert list(open_source("real.npz", "").pictures([3])) == [3]


def test_a_feature_file_takes_no_prompts_from_another_folder_of_its_name(project, cli):
    cli("embed", project / "a/samples", "-o", "a.npz", "--extractor", "pixels:2", "--no-cache")
    shutil.copy(project / "table.csv", shutil.copytree(project / "b/samples", Path("samples")) / "metadata.csv")
    assert "has no prompts" in cli("diff", "a.npz", project / "real", "--prompts", code=2).err


@pytest.mark.parametrize("home", ["/Users/Tell Tale/my work/", "C:\\Users\\Tell Tale\\"])
def test_an_older_feature_file_does_not_pass_its_paths_on(home, project, cli):
    cli("embed", project / "real", "-o", "old.npz", "--extractor", "pixels:2", "--no-cache")
    arrays = dict(np.load("old.npz"))
    source = {"paths": [f"../..{home}real", f"{home}real"], "doubts": [[f"{home}real: read 24 files.", True]]}
    extractor = json.loads(arrays["extractor"].item()) | {"network": f"hf:{home}network"}
    np.savez("old.npz", **arrays | {"source": json.dumps(source), "extractor": json.dumps(extractor)})
    cli("embed", "old.npz", "-o", "new.npz")
    said = cli("diagnose", "old.npz", "new.npz", "--json", "--report", "report.html").out
    assert "real: read 24 files." in said
    assert "Tell" not in said + text_of(Path("new.npz")) + text_of(Path("report.html"))


@pytest.mark.parametrize(
    ("folder", "text", "shared"),
    [
        ("home/code", "{root}/home/data/real: read", "../data/real: read"),
        ("home/code", "The cache {root}/far/away/cache is full", "The cache cache is full"),
        ("far", "in {root}/home/data/a.csv and {root}/far/x/b.csv", "in a.csv and x/b.csv"),
        ("far", "~/data/a.csv, ../home/data/b.csv and ../other/c.csv", "a.csv, b.csv and ../other/c.csv"),
        (".", "{root}/home/data/real has cat/1.png", "real has cat/1.png"),
        ("far", "quote it: '{root}/other/part-*.tar'.", "quote it: 'part-*.tar'."),
        ("far", "1 / 2 of a/b/c, 'run/*/x/*.png' or https://example.org/a/b", None),
    ],
)
def test_paths_in_a_text(folder, text, shared, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    monkeypatch.chdir(tmp_path / folder)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert shared_text(text.format(root=tmp_path)) == (shared or text)


def test_names_reach_neither_above_the_working_folder_nor_above_the_home(project, tmp_path, monkeypatch):
    assert name_paths(["samples", project / "a/samples", "*.png"]) == ["samples", "a/samples", "*.png"]
    monkeypatch.setenv("HOME", str(project))
    assert name_paths([project / "real", tmp_path / "other/real"]) == ["~/real", "other/real"]


def test_a_diff_shares_prompts_only_if_asked_and_a_page_only_their_beginning(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for row, image in enumerate(smooth_images(4)):
        text = PngInfo()
        text.add_text("parameters", f"secret {row} " + "word " * 1000 + "ending")
        write_named(Path("a"), [image], f"{row:04}.png", pnginfo=text)
    write_images(Path("b"), smooth_images(4, 1))
    for flags, expected in [([], [False] * 4), (["--prompts"], [True, False, True, True])]:
        cli("diff", "a", "b", "--extractor", "pixels:2", "--report", "r.html", "--per-image", "t.csv", *flags)
        assert [
            word in text_of(Path(file)) for file in ("r.html", "t.csv") for word in ("secret", "ending")
        ] == expected
