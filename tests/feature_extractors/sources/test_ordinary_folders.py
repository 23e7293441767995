"""Layouts that the usual tools write: the clean ones get no warning, and the others get one that names a file."""

import io
import pickle
import shutil
import sys
import tarfile
from pathlib import PureWindowsPath

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
import webdataset
from PIL import Image

import relfit
from feature_extractors import EmbedOptions, extract
from feature_extractors.sources.patterns import expand
from tests.helpers import embedding_of, pixels_of, serious_warnings, smooth_images, write_images, write_named

COUNT = 40
LABELS = np.arange(COUNT) % 4
PROMPTS = ["a cat, depth of field", "a man in a mask", "a street grid at night", "a real train, test shot"]


def named(name):
    def write(folder, images):
        for row, image in enumerate(images):
            write_named(folder, [image], name(row))
        return folder

    return write


def with_files(name, content):
    def write(folder, images):
        for row in range(len(images)):
            (write_images(folder, images[: len(images) * (row == 0)]) / name.format(row)).write_bytes(content(row))
        return folder

    return write


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def hugging_face(images):
    features = {"image": datasets.Image(), "kind": datasets.ClassLabel(names=list("abcd"))}
    rows = {"image": list(map(Image.fromarray, images)), "kind": LABELS[: len(images)]}
    return datasets.Dataset.from_dict(rows, datasets.Features(features))


def to_parquet(folder, images):
    hugging_face(images).to_parquet(folder / "data" / "train-00000-of-00001.parquet")
    (folder / "README.md").write_text("A data set")
    return folder


def to_disk(folder, images):
    hugging_face(images).save_to_disk(str(folder), num_shards=2)
    shutil.copy(next(folder.glob("*.arrow")), folder / "cache-0123abcd.arrow")
    return folder


def shards(folder, images, **fields):
    folder.mkdir()
    with webdataset.ShardWriter(str(folder / "%05d.tar"), maxcount=25, verbose=0) as writer:
        for row, image in enumerate(images):
            more = {key: each[row] for key, each in fields.items()}
            writer.write({"__key__": f"{row:06}", "png": image, "cls": int(LABELS[row]), "txt": "a mask", **more})
    return folder


def img2dataset(folder, images):
    pd.DataFrame({"url": ["…"] * 25, "key": range(25)}).to_parquet(shards(folder, images) / "00000.parquet")
    (folder / "00000_stats.json").write_text("{}")
    return folder


def with_metadata(folder, images):
    rows = {"file_name": [f"{row:04}.png" for row in range(COUNT)], "label": np.array(list("abcd"))[LABELS]}
    pd.DataFrame(rows).to_csv(write_images(folder, images) / "metadata.csv")
    return folder


def sample_batch(folder, images):
    np.savez(folder.with_suffix(".npz"), images, LABELS)
    return folder.with_suffix(".npz")


def turned(folder, images):
    wide = np.random.default_rng(int(images[0, 0, 0, 0])).random(len(images)) < 0.5
    return write_images(folder, [image.repeat(2, int(axis)) for image, axis in zip(images, wide, strict=True)])


def sorted_by_tone(folder, images):
    return write_images(
        folder,
        [
            image // (4 if (row < 32) == (folder.name == "real") else 1)
            for row, image in enumerate([*images, *images[::-1, ::-1]])
        ],
    )


def thumbnails(folder, images):
    return write_named(write_images(folder, images), images[:, ::2, ::2], "@eaDir/{:04}.png/SYNOFILE_THUMB_M.jpg")


def checkpoint_beside(folder, images):
    torch.save({"weight": torch.zeros(3)}, write_images(folder, images) / "model.pt")
    np.savez(folder / "fid_stats.npz", mu=np.zeros(3), sigma=np.eye(3))
    return folder


CLEAN = {
    "numbered": write_images,
    "AUTOMATIC1111": named(lambda row: f"{row:05}-{1000 + row}-{PROMPTS[row % 4]}.png"),
    "a seed before the prompt": named(lambda row: f"{row // 4}-{PROMPTS[row % 4]}.png"),
    "the same with underscores": named(lambda row: f"seed{row // 4}_{PROMPTS[row % 4].replace(' ', '_')}.png"),
    "ComfyUI": named("ComfyUI_{:05}_.png".format),
    "a folder for each prompt": named(lambda row: f"{PROMPTS[row % 4]}/{row // 4}.png"),
    "a class called mask": named(lambda row: f"{['mask', 'hat', 'scarf', 'train'][row % 4]}/{row // 4}.png"),
    "with and without": named(lambda row: f"{['with_mask', 'without_mask'][row % 2]}/{row // 2}.png"),
    "StyleGAN": named(lambda row: f"{row // 25:05}/img{row:08}.png"),
    "dotted names": named(lambda row: f"{['cat', 'dog'][row % 2]}.{row // 2}.cfg7.5.png"),
    "one split": named("test/{}.png".format),
    "captions": with_files("{:04}.txt", lambda row: b"a mask"),
    "kohya's latents": with_files("{:04}_0016x0016_flux.npz", lambda row: saved(np.savez, np.zeros((16, 2, 2), "u1"))),
    "a tool's cache": with_files("entry{}.pkl", pickle.dumps),
    "a checkpoint and statistics": checkpoint_beside,
    "a server's thumbnails": thumbnails,
    "mixed orientations": turned,
    "sorted classes": sorted_by_tone,
    "imagefolder": with_metadata,
    "to_parquet": to_parquet,
    "save_to_disk": to_disk,
    "WebDataset": shards,
    "img2dataset": img2dataset,
    "a sample batch": sample_batch,
}


@pytest.mark.parametrize("layout", CLEAN)
def test_a_clean_layout_gets_no_warning(layout, tmp_path):
    names = ["real", "lora-rank-8", "lora-rank-64"]
    sources = {name: CLEAN[layout](tmp_path / name, smooth_images(COUNT, seed)) for seed, name in enumerate(names)}
    found = extract(sources, EmbedOptions(extractor="pixels:4", progress=False), reference="real")
    assert found.warnings == []
    assert len(found.sets["real"]) == COUNT * (2 if layout == "sorted classes" else 1)


IMAGES = smooth_images(COUNT, side=8)


@pytest.mark.parametrize("layout", ["imagefolder", "to_parquet", "save_to_disk", "WebDataset", "a sample batch"])
def test_classes_are_found(layout, tmp_path):
    source = CLEAN[layout](tmp_path / "set", IMAGES)
    assert embedding_of(source).labels in (list("abcd") * 10, list("0123") * 10)
    np.testing.assert_array_equal(pixels_of(source), IMAGES)


def test_numbered_folders_are_classes_when_classes_are_asked_for(tmp_path):
    real = named(lambda row: f"{row % 4:05}/{row}.png")(tmp_path / "real", IMAGES)
    model = sample_batch(tmp_path / "model", IMAGES[::-1, ::-1])
    assert embedding_of(real).labels == []
    assert (
        relfit.compare({"a": model, "b": real}, real, labels="folders", extractor="pixels:2", tests="mmd").class_count
        == 4
    )


def test_splits_are_named_and_one_can_be_picked(tmp_path):
    splits = datasets.DatasetDict(train=hugging_face(IMAGES[:30]), test=hugging_face(IMAGES[30:]))
    splits.save_to_disk(str(tmp_path / "disk"))
    for name, each in splits.items():
        each.to_parquet(tmp_path / "hub" / "data" / f"{name}-00000-of-00001.parquet")
    (
        write_images(tmp_path / "plain" / "train" / "cat", IMAGES[:30]),
        write_images(tmp_path / "plain" / "val", IMAGES[30:]),
    )
    for folder, held_out in [("disk", "test"), ("hub", "data/test-*.parquet"), ("plain", "val")]:
        assert "30 in train" in serious_warnings({"real": tmp_path / folder})
        np.testing.assert_array_equal(pixels_of(tmp_path / folder / held_out), IMAGES[30:])
    with pytest.raises(relfit.InputError, match="has the splits train, test"):
        relfit.embed(splits)


@pytest.mark.parametrize("shape", [(1, 16), (16, 1, 1), (1, 16, 1, 1)])
def test_embeddings_with_spare_axes_are_features(shape, tmp_path, rng):
    features = rng.random((COUNT, 16), np.float32)
    stacked = features.reshape(COUNT, *shape)
    for folder, parts in [("single", stacked), ("batches", np.split(stacked, 4))]:
        (tmp_path / folder).mkdir()
        for number, part in enumerate(parts):
            np.save(tmp_path / folder / f"{number}.npy", part)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(torch.tensor(stacked)), 13)
    for source in (stacked, list(stacked), loader, tmp_path / "single", tmp_path / "batches"):
        np.testing.assert_array_equal(relfit.embed(source), features)


def test_one_sample_twice_and_strangers_are_named(tmp_path):
    twice = write_images(write_images(tmp_path / "twice", IMAGES), IMAGES, ".jpg")
    fields = shards(tmp_path / "fields", IMAGES, jpg=IMAGES[::-1])
    masks = write_named(
        write_images(tmp_path / "masks" / "photos", IMAGES), IMAGES[..., :1] // 128 * 255, "../masks/{}.png"
    )
    for source, file in [(twice, "0000.jpg"), (fields, "000000.jpg"), (masks.parent, "masks/0.png")]:
        assert file in serious_warnings({"set": source}).partition("several kinds of image")[2]


def test_black_images_are_called_that(tmp_path):
    images = IMAGES * (np.arange(COUNT) % 8 != 3)[:, None, None, None]
    said = serious_warnings({"real": IMAGES[::-1, ::-1], "a": write_images(tmp_path, images, ".jpg")})
    assert "a: 5 of 40 images are all black, such as 0003.jpg" in said
    assert "duplicates" not in said


def test_images_that_are_passed_over_are_told_by_their_content(tmp_path):
    np.savez(write_images(tmp_path / "a", IMAGES) / "more.npz", IMAGES)
    with tarfile.open(write_images(tmp_path / "b", IMAGES) / "more.tar", "w") as archive:
        archive.add(tmp_path / "a")
    for folder in "ab":
        assert "(such as more." in serious_warnings({"set": tmp_path / folder})


def test_parquet_with_paths_lists_and_vectors(tmp_path, rng):
    files = sorted(map(str, write_images(tmp_path / "images", IMAGES).iterdir()))
    datasets.Dataset.from_dict({"image": files}).cast_column("image", datasets.Image()).to_parquet(
        tmp_path / "paths.parquet"
    )
    lists = [list(map(Image.fromarray, each)) for each in np.split(IMAGES, [4, 5, 20])]
    datasets.Dataset.from_dict({"prompt": PROMPTS, "images": lists}).to_parquet(tmp_path / "lists.parquet")
    for name in ("paths.parquet", "lists.parquet"):
        np.testing.assert_array_equal(pixels_of(tmp_path / name), IMAGES)
    vectors = rng.random((COUNT, 6))
    datasets.Dataset.from_dict({"file": files, "embedding": vectors}).to_parquet(tmp_path / "vectors.parquet")
    np.testing.assert_allclose(relfit.embed(tmp_path / "vectors.parquet"), vectors, rtol=1e-6)
    pd.DataFrame({"image": [{"bytes": None, "path": "gone.png"}, {"bytes": b"x", "path": None}]}).to_parquet(
        tmp_path / "gone.parquet"
    )
    with pytest.raises(relfit.InputError, match=r"only the paths of its images.* gone\.png"):
        relfit.embed(tmp_path / "gone.parquet")


def test_statistics_in_a_torch_file_and_in_a_pickle(tmp_path, cli, rng):
    np.save(tmp_path / "a.npy", features := rng.normal(size=(100, 4)))
    moments = {"mu": torch.tensor(features.mean(0) + 1), "sigma": torch.tensor(np.cov(features.T))}
    torch.save(moments, tmp_path / "stats.pt")
    (tmp_path / "stats.pkl").write_bytes(pickle.dumps(moments))
    assert float(cli("fid", tmp_path / "stats.pt", tmp_path / "a.npy").out.split()[-1]) == pytest.approx(4)
    assert "is a pickle, which is never loaded" in cli("fid", tmp_path / "stats.pkl", tmp_path / "a.npy", code=2).err


def test_refusals_name_the_cause(tmp_path):
    for kind in ("img_emb", "text_emb", "metadata"):
        (tmp_path / "clip" / kind).mkdir(parents=True)
        np.save(tmp_path / "clip" / kind / "part_0.npy", np.eye(30)[:, :8]) if kind != "metadata" else None
    pd.DataFrame({"image_path": ["a.jpg"]}).to_parquet(tmp_path / "clip" / "metadata" / "metadata_0.parquet")
    with pytest.raises(relfit.InputError, match=r"img_emb/part_0\.npy, and as many of texts"):
        relfit.embed(tmp_path / "clip")
    (tmp_path / "links").mkdir()
    for row in range(COUNT):
        (tmp_path / "links" / f"{row}.png").symlink_to(
            write_images(tmp_path / "store", IMAGES[:20]) / f"{row // 2:04}.png"
        )
    assert "20 links lead to an image that it has already" in embedding_of(tmp_path / "links").doubts[0]
    with pytest.raises(relfit.InputError, match="the reference has 20"):
        relfit.compare({"a": IMAGES, "b": IMAGES}, tmp_path / "links", paired="all")


def test_patterns_on_windows_and_below_brackets(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    write_images(tmp_path / "sd15 [6ce0]", IMAGES)
    assert len(expand(PureWindowsPath("sd15 [6ce0]/{0000..0002}.png"))) == 3
    assert len(pixels_of(tmp_path / "sd15 [6ce0]" / "000*.png")) == 10
    asked = {}
    monkeypatch.setattr("relfit.cli.app", lambda **options: (asked.update(options), sys.exit(0)))
    cli("--version")
    assert asked["windows_expand_args"] is False
