import pickle
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch

import relfit
from feature_extractors.sources.detection import open_source
from feature_extractors.storage.atomic import OutputKind, atomic_write
from tests.helpers import noise_images, write_images

pytestmark = pytest.mark.usefixtures("short_searches")
FEATURES = np.arange(60, dtype=np.float32).reshape(20, 3)
WRITERS = {
    "plain.npy": lambda path: np.save(path, FEATURES),
    "clean-fid.npz": lambda path: np.savez_compressed(path, feats=FEATURES),
    "dgm-eval.npz": lambda path: np.savez(path, model="dinov2", reps=FEATURES, hparams={"pickled": True}),
    "with-moments.npz": lambda path: np.savez(path, mu=FEATURES[0], sigma=np.eye(3), features=FEATURES),
    "tensor.pt": lambda path: torch.save(torch.tensor(FEATURES).bfloat16(), path),
    "dict.pt": lambda path: torch.save({"features": torch.tensor(FEATURES), "step": 3}, path),
    "one.safetensors": lambda path: safetensors.torch.save_file({"embeddings": torch.tensor(FEATURES)}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_tools_features(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(relfit.embed(tmp_path / name), FEATURES)


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npy", lambda path, item: np.save(path, np.array([[item]]))),
        ("x.npz", lambda path, item: np.savez(path, features=np.array([[item]]))),
        ("x.pt", lambda path, item: torch.save({"features": item}, path)),
        ("raw.pt", lambda path, item: path.write_bytes(pickle.dumps(item, 2))),
    ],
)
def test_nothing_is_unpickled(name, write, tmp_path):
    write(tmp_path / name, LeavesAMark(tmp_path / "mark"))
    with pytest.raises(relfit.InputError, match="pickle"):
        relfit.embed(tmp_path / name)
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"mu": FEATURES[0], "sigma": np.eye(3)}, "only a mean and a covariance.*needs the individual samples"),
        ({"a": FEATURES, "b": FEATURES}, "expected a single array"),
        ({"features": FEATURES, "format": 2}, "Upgrade relfit"),
        ({"features": FEATURES * np.nan}, r"x\.npz: 20 of 20 rows hold NaN"),
    ],
)
def test_unusable_files(arrays, message, tmp_path):
    np.savez(tmp_path / "x.npz", **arrays)
    with pytest.raises(relfit.InputError, match=message):
        relfit.embed(tmp_path / "x.npz")


def test_our_file_stands_in_for_its_folder(digit_folders, tmp_path, cli):
    cli("embed", digit_folders / "real", "-o", tmp_path / "real.npz")
    with np.load(tmp_path / "real.npz") as stored:
        assert stored["names"].tolist() == sorted(
            str(p.relative_to(digit_folders / "real")) for p in (digit_folders / "real").rglob("*.png")
        )
        assert (stored["features"].shape, stored["format"]) == ((400, 10), 1)
    models = {name: digit_folders / name for name in ("bad", "good")}
    from_file, from_folder = (relfit.compare(models, real) for real in (tmp_path / "real.npz", digit_folders / "real"))
    assert (from_file.tests, from_file.exhibits.classes) == (from_folder.tests, from_folder.exhibits.classes)
    np.testing.assert_array_equal(from_file.exhibits.strips["real.npz"], from_folder.exhibits.strips["real"])
    with pytest.raises(relfit.InputError, match=r"different extractors.*real\.npz has mnist.*bad has pixels"):
        relfit.compare(models, tmp_path / "real.npz", extractor="pixels")


def test_pictures_follow_a_moved_project_but_not_a_changed_image(tmp_path, cli):
    images = noise_images(3)
    write_images(tmp_path / "old" / "set", images)
    cli("embed", tmp_path / "old" / "set", "-o", tmp_path / "old" / "f.npz", "--extractor", "pixels")
    moved = (tmp_path / "old").rename(tmp_path / "new")
    write_images(moved / "set", noise_images(1, seed=9))
    found = open_source(moved / "f.npz", "f").pictures([0, 2])
    assert list(found) == [2]
    np.testing.assert_array_equal(found[2], images[2])
    shutil.rmtree(moved / "set")
    assert open_source(moved / "f.npz", "f").pictures([0, 2]) == {}


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path):
    def fail_midway():
        with atomic_write(tmp_path / "out", OutputKind("anything", lambda path: True)) as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("earlier")
    with pytest.raises(relfit.InputError, match="No space left"):
        fail_midway()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out", "earlier")]


@pytest.mark.parametrize("holds_moments", [False, True])
def test_a_torch_files_values_are_loaded_once(holds_moments, tmp_path, monkeypatch):
    real, p, q = torch.randn(3, 30, 2, generator=torch.Generator().manual_seed(0))
    torch.save({"mu": real.mean(0), "sigma": real.T.cov()} if holds_moments else real, tmp_path / "real.pt")
    places, load = [], torch.load
    monkeypatch.setattr(
        torch, "load", lambda path, **options: places.append(options["map_location"]) or load(path, **options)
    )
    assert relfit.compare({"p": p + 9, "q": q}, tmp_path / "real.pt", tests="fid", debias=False).better == "q"
    assert places.count("cpu") == 1
