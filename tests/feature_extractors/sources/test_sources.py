import gzip
import io
import os
import shutil
import struct
import tarfile
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import relfit
from feature_extractors.sources import archives
from feature_extractors.sources.detection import open_source
from tests.helpers import embedding_of, noise_images, pixels_of, write_images

IMAGES = noise_images(7)
GREY = IMAGES[..., 0]


def png(image):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "PNG")
    return file.getvalue()


def idx_bytes(images):
    return struct.pack(f">HBB{images.ndim}I", 0, 8, images.ndim, *images.shape) + images.tobytes()


def write_members(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
    elif path.suffix:
        with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as archive:
            for name, data in members.items():
                info = tarfile.TarInfo(f"./{name}")
                info.size = len(data)
                archive.addfile(info, io.BytesIO(data))
    else:
        for name, data in members.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(data)
    return path


@pytest.mark.parametrize("container", ["folder", "set.zip", "set.tar", "set.tar.gz", "set.tar.xz"])
def test_finds_each_image_once_in_sorted_order(container, tmp_path):
    names = ["B.PNG", "a [1]*?.png", "line\nbreak.Jpeg", "sub/deep/x.png", "sub/y.png", "z.png/inner.png", "猫 é.png"]
    clutter = [".hidden.png", ".git/x.png", "__MACOSX/._a.png", "__MACOSX/b.png", "notes.txt", "sub/._y.png", "png"]
    members = dict(reversed(list(zip(names, map(png, IMAGES), strict=True)))) | dict.fromkeys(clutter, b"no image")
    path = write_members(tmp_path / container, members)
    assert embedding_of(path).names == names
    np.testing.assert_array_equal(pixels_of(path), IMAGES)


def test_symlinks_are_followed_but_nothing_comes_twice(tmp_path):
    folder = write_images(tmp_path / "set" / "real", IMAGES[:2]).parent
    write_images(tmp_path / "elsewhere", IMAGES[2:4])
    write_images(tmp_path / "neighbour", IMAGES[4:])
    links = {
        "alias": "real",
        "again.png": "real/0000.png",
        "out": "../elsewhere",
        "real/loop": "..",
        "up": "..",
        "self": "self",
    }
    for name, target in links.items():
        (folder / name).symlink_to(target)
    assert embedding_of(folder).names == ["out/0000.png", "out/0001.png", "real/0000.png", "real/0001.png"]


def test_broken_links_and_pipes_are_named_not_waited_for(tmp_path):
    folder = write_images(tmp_path / "set", IMAGES)
    (folder / "gone.png").symlink_to("nowhere")
    os.mkfifo(folder / "pipe.png")
    with pytest.raises(relfit.InputError, match=r"gone\.png"):
        embedding_of(folder)
    assert list(embedding_of(folder, skip_unreadable=True).skipped.values()) == ["gone.png", "pipe.png"]


def test_a_name_that_is_not_text_survives_a_feature_file(tmp_path, cli):
    name = os.fsdecode(b"caf\xe9.png")
    cli(
        "embed",
        write_members(tmp_path / "set", {name: png(IMAGES[0])}),
        "-o",
        tmp_path / "f.npz",
        "--extractor",
        "pixels",
    )
    assert open_source(tmp_path / "f.npz", "f").names == [name]


def in_memory_forms():
    channels_first = torch.tensor(IMAGES).permute(0, 3, 1, 2)
    labelled = TensorDataset(channels_first / 255, torch.arange(7))
    return {
        "NHWC": IMAGES,
        "NCHW": channels_first,
        "with gradient": (channels_first / 255).requires_grad_(),
        "int64": IMAGES.astype(np.int64),
        "dataset": labelled,
        "loader": DataLoader(labelled, batch_size=3),
        "unbatched loader": DataLoader(labelled, batch_size=None),
        "dicts": DataLoader([{"label": 0, "image": image} for image in IMAGES], batch_size=4),
        "Pillow": [(Image.fromarray(image), 0) for image in IMAGES],
        "batches": [IMAGES[:4], IMAGES[4:]],
        "generator": (batch for batch in channels_first.split(2)),
    }


@pytest.mark.parametrize("form", in_memory_forms())
def test_python_objects(form):
    source, state = in_memory_forms()[form], torch.get_rng_state()
    np.testing.assert_array_equal(pixels_of(source), IMAGES)
    assert torch.equal(state, torch.get_rng_state())


def test_a_datasets_random_transforms_leave_the_global_generator_alone():
    class Jittered(TensorDataset):
        def __getitem__(self, row):
            return IMAGES[row] / 255 + 1e-4 * torch.rand(()).item()

    state = torch.get_rng_state()
    np.testing.assert_array_equal(pixels_of(Jittered(torch.arange(7))), IMAGES)
    assert torch.equal(state, torch.get_rng_state())


def test_a_shuffled_loaders_pictures_match_its_features():
    embedding = embedding_of(DataLoader(TensorDataset(torch.tensor(IMAGES)), batch_size=2, shuffle=True))
    for row, picture in embedding.pictures([1, 5]).items():
        np.testing.assert_allclose(picture.transpose(2, 0, 1).ravel() / 255, embedding.features[row], atol=1e-6)


ARRAY_FILES = {
    "batch.npy": lambda path: np.save(path, GREY),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(GREY)),
    "big-endian.npy": lambda path: np.save(path, (GREY / 255).astype(">f4")),
    "samples.npz": lambda path: np.savez(path, GREY[..., None], np.arange(7)),
    "compressed.npz": lambda path: np.savez_compressed(path, anything=GREY[:, None]),
    "batch.pt": lambda path: torch.save(torch.tensor(GREY), path),
    "train-images-idx3-ubyte": lambda path: path.write_bytes(idx_bytes(GREY)),
    "train-images-idx3-ubyte.gz": lambda path: path.write_bytes(gzip.compress(idx_bytes(GREY))),
}


@pytest.mark.parametrize("name", ARRAY_FILES)
def test_array_files_whole_and_cut_short(name, tmp_path):
    path = tmp_path / name
    ARRAY_FILES[name](path)
    np.testing.assert_array_equal(pixels_of(path)[..., 0], GREY)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(relfit.InputError, match=name):
        open_source(path, "source")


def test_a_tar_cut_between_members_is_not_taken_for_a_smaller_set(tmp_path):
    path = write_members(tmp_path / "set.tar", {f"{i}.png": png(image) for i, image in enumerate(IMAGES)})
    path.write_bytes(path.read_bytes()[:3072])
    with pytest.raises(relfit.InputError, match="cut short"):
        open_source(path, "source")


@pytest.mark.parametrize("container", ["set.zip", "set.tar"])
def test_an_oversized_member_is_refused_on_opening(container, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 1000)
    with pytest.raises(relfit.InputError, match=r"big\.png: it has 1,001 bytes"):
        open_source(write_members(tmp_path / container, {"big.png": bytes(1001)}), "source")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("missing", "missing: no such file"),
        ("empty", "empty: no images found"),
        ("one.png", "single image"),
        ("notes.txt", "unknown kind"),
        ("labels-idx1-ubyte", "labels"),
        ("", "path is empty"),
        (np.zeros((3, 5, 8, 8)), r"shape \(5, 8, 8\)"),
        (np.zeros((0, 8, 8, 3)), "no images"),
        ([], "no images"),
        (7, "cannot take images from int"),
    ],
)
def test_bad_sources(source, message, tmp_path, monkeypatch):
    monkeypatch.chdir(
        write_members(
            tmp_path / "work",
            {"empty/a.txt": b"", "one.png": b"", "notes.txt": b"hello", "labels-idx1-ubyte": idx_bytes(GREY[0, 0])},
        )
    )
    with pytest.raises(relfit.InputError, match=message):
        pixels_of(source)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


NAMES = st.text(st.characters(codec="utf-8", exclude_characters="/\\\0"), min_size=1, max_size=12)


@given(st.sampled_from(["folder", "set.zip", "set.tar.gz"]), st.sets(NAMES, min_size=1, max_size=7))
def test_any_names_come_back_with_their_images(scratch, container, stems):
    names = sorted(f"x{stem}.png" for stem in stems)
    shutil.rmtree(scratch / "folder", ignore_errors=True)
    source = open_source(write_members(scratch / container, dict(zip(names, map(png, IMAGES), strict=False))), "source")
    assert source.names == names
    assert all((picture == IMAGES[row]).all() for row, picture in source.pictures(range(len(names))).items())


@pytest.mark.parametrize("name", [*ARRAY_FILES, "set.zip", "set.tar", "set.tar.gz"])
@given(position=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_changed_byte_gives_all_images_or_a_clear_error(scratch, name, position, flip):
    path = scratch / name
    if name in ARRAY_FILES:
        ARRAY_FILES[name](path)
    else:
        write_members(path, {f"{i}.png": png(image) for i, image in enumerate(IMAGES)})
    data = bytearray(path.read_bytes())
    data[int(position * len(data))] ^= flip
    path.write_bytes(data)
    try:
        found = pixels_of(path, cache=False)
    except relfit.InputError as error:
        assert name in str(error)  # noqa: PT017
    else:
        assert len(found) == 7 or name.endswith((".zip", "ubyte", ".npy"))  # their names and headers have no checksum
