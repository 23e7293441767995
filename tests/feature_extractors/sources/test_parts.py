"""One set in several files, and the files that are not part of it."""

import io
import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image

import relfit
from feature_extractors import EmbedOptions, OpenedSets, save_features
from feature_extractors.sources.detection import open_source
from tests.helpers import embedding_of, noise_images, pixels_of, serious_warnings, write_images, write_named

IMAGES = noise_images(24)
PARTS = np.split(IMAGES, 12)


def write_shard(path, images):
    packed = shutil.make_archive(path, path.suffix[1:], write_images(path.parent.parent / "loose" / path.stem, images))
    shutil.move(packed, path)


def write_parquet(path, images, labels=None):
    def cell(image):
        Image.fromarray(image).save(file := io.BytesIO(), "PNG")
        return {"bytes": file.getvalue(), "path": None}

    table = pa.table({"image": [cell(image) for image in images], "label": labels or [0] * len(images)})
    names = {"info": {"features": {"label": {"names": ["cat", "dog"]}}}}
    pq.write_table(table.replace_schema_metadata({"huggingface": json.dumps(names)}), path, row_group_size=5)


WRITERS = {
    ".tar": write_shard,
    ".zip": write_shard,
    ".parquet": write_parquet,
    ".npz": lambda path, images: np.savez(path, samples=images),
    ".npy": np.save,
    ".pt": lambda path, images: torch.save(torch.tensor(images), path),
    "": write_images,
}


def write_parts(tmp_path, suffix):
    folder = tmp_path / "set"
    folder.mkdir()
    for index, part in enumerate(PARTS):
        WRITERS[suffix](folder / f"part{index}{suffix}", part)
    return folder


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_list_a_glob_a_brace_pattern_and_a_folder_are_one_set(suffix, tmp_path):
    folder = write_parts(tmp_path, suffix)
    listed = [folder / f"part{index}{suffix}" for index in range(12)]
    for source in [listed, folder / f"part*{suffix}", folder / f"part{{0..11}}{suffix}", *[folder] * bool(suffix)]:
        np.testing.assert_array_equal(pixels_of(source), IMAGES)
        found = embedding_of(source)
        assert (found.labels, found.doubts) == ([], [])
        np.testing.assert_array_equal(found.pictures([17])[17], IMAGES[17])
    with pytest.raises(relfit.InputError, match=f"part12{suffix}: no such file"):
        embedding_of(folder / f"part{{0..12}}{suffix}")
    with pytest.raises(relfit.InputError, match="more than once"):
        embedding_of([*listed, listed[0]])


@pytest.mark.parametrize(
    "stored", [IMAGES, IMAGES[..., 0], IMAGES.transpose(0, 3, 1, 2) / 255], ids=["HWC", "HW", "CHW"]
)
def test_one_array_file_for_each_image(stored, tmp_path):
    for index, image in enumerate(stored):
        np.save(tmp_path / f"{index}.npy", image)
    np.testing.assert_array_equal(pixels_of(tmp_path)[..., 0], IMAGES[..., 0])


def test_parts_share_one_inferred_range(tmp_path):
    np.save(tmp_path / "0.npy", np.full((2, 8, 8), 0.5))
    np.save(tmp_path / "1.npy", np.full((2, 8, 8), -1.0))
    assert pixels_of(tmp_path)[:, 0, 0, 0].tolist() == [191, 191, 0, 0]


@pytest.mark.parametrize("rows", [1, 20])
def test_features_in_parts(rows, tmp_path, rng):
    features = rng.random((60, 32))
    for index, part in enumerate(np.split(features, 60 // rows)):
        np.save(tmp_path / f"{index}.npy", part.squeeze())
    np.testing.assert_array_equal(relfit.embed(tmp_path), features)
    np.save(tmp_path / "labels.npy", np.zeros((2, 2, 2)))
    with pytest.raises(relfit.InputError, match=r"not of one kind.*labels\.npy"):
        relfit.embed(tmp_path)


def test_our_feature_files_as_parts_and_a_pattern_as_a_files_origin(tmp_path, cli):
    folder = write_parts(tmp_path, ".tar")
    for name, pattern in [("a", "part{0..5}.tar"), ("b", "part{6..11}.tar")]:
        cli("embed", folder / pattern, "-o", tmp_path / f"{name}.npz", "--extractor", "pixels:8")
    joined = open_source(tmp_path / "*.npz", "joined")
    assert (joined.identity.network, len(joined)) == ("pixels:8", 24)
    np.testing.assert_array_equal(joined.pictures([13])[13], IMAGES[13])
    cli("embed", folder, "-o", tmp_path / "c.npz", "--extractor", "pixels:4")
    with pytest.raises(relfit.InputError, match="different extractors"):
        open_source(tmp_path / "*.npz", "joined")


def test_joined_feature_files_keep_their_rows_places_and_classes(tmp_path):
    for name, images, broken in [("a", IMAGES[:4], "cat/1.png"), ("b", IMAGES[4:8], "dog/0.png")]:
        folder = write_named(write_named(tmp_path / name, images[:2], "cat/{}.png"), images[2:], "dog/{}.png")
        (folder / broken).write_bytes(b"broken")
        save_features(embedding_of(folder, skip_unreadable=True), tmp_path / f"{name}.npz")
    joined = open_source(tmp_path / "*.npz", "joined")
    assert joined.skipped == {1: "a.npz/cat/1.png", 6: "b.npz/dog/0.png"}
    assert (joined.source_rows().tolist(), joined.row_numbers.tolist()) == ([0, 2, 3, 4, 5, 7], list(range(6)))
    assert joined.labels == ["cat", "dog", "dog", "cat", "cat", "dog"]
    np.testing.assert_array_equal(list(joined.pictures(range(6)).values()), IMAGES[joined.source_rows()])


@pytest.mark.parametrize("kind", ["folder", "Dataset", "features"])
def test_rows_that_are_wanted_bit_by_bit_are_those_of_the_whole_set(kind, tmp_path):
    source = {
        "folder": write_named(write_named(tmp_path / "set", IMAGES[:12], "a/{:02}.png"), IMAGES[12:], "b/{:02}.png"),
        "Dataset": torch.utils.data.TensorDataset(torch.tensor(IMAGES), torch.arange(24) // 12),
        "features": IMAGES.reshape(24, -1)[:, :5] / 255,
    }[kind]
    whole = embedding_of(source, cache=False)
    opened = OpenedSets({"set": source}, EmbedOptions(extractor="pixels:8", cache=False, progress=False))
    for rows in ([20, 3, 7, 15], [0, 3, 7, 1, 15, 20, 22, 23], range(24)):
        part, places = opened.extract({"set": np.array(rows)}).sets["set"], sorted(rows)
        np.testing.assert_array_equal(part.features, whole.features[places])
        assert (part.source_rows().tolist(), part.names) == (places, [whole.name(row) for row in places])
        assert (part.offered is None, part.embedded) == (len(rows) == 24, len(rows) * (kind != "features"))
    assert part.labels == whole.labels


def test_a_parquet_files_classes_and_row_groups(tmp_path):
    write_parquet(tmp_path / "train.parquet", IMAGES, [0, 1] * 12)
    found = embedding_of(tmp_path / "train.parquet")
    assert found.labels == ["cat", "dog"] * 12
    np.testing.assert_array_equal(list(found.pictures([4, 5, 23]).values()), IMAGES[[4, 5, 23]])
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "train.parquet").read_bytes()[:-30])
    with pytest.raises(relfit.InputError, match="cut short"):
        embedding_of(tmp_path / "cut.parquet")


@pytest.mark.parametrize("container", ["mixed", "mixed.zip", "mixed.tar"])
@pytest.mark.parametrize(
    "kinds", [("{}_fake_B.png", "{}_real_A.png"), ("{}.png", "{}.edges.png"), ("fake/{}.png", "real/{}.png")]
)
def test_mixed_kinds_are_called_out_and_a_pattern_picks_one(container, kinds, tmp_path):
    write_named(tmp_path / "mixed", IMAGES[:10], kinds[0])
    write_named(tmp_path / "mixed", IMAGES[10:20], kinds[1])
    for archive in ("zip", "tar"):
        shutil.make_archive(tmp_path / "mixed", archive, tmp_path / "mixed")
    assert "several kinds of image" in serious_warnings({"set": tmp_path / container})
    picked = tmp_path / container / kinds[0].format("?")
    assert serious_warnings({"set": picked}) == ""
    np.testing.assert_array_equal(pixels_of(picked), IMAGES[:10])


def test_a_folder_inside_an_archive(tmp_path):
    write_named(write_named(tmp_path / "all", IMAGES[:4], "real/cat/{}.png"), IMAGES[4:], "other/{}.png")
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all")
    assert embedding_of(f"{archive}/real").names == [f"cat/{index}.png" for index in range(4)]


def test_classes_and_captions_are_not_several_kinds(tmp_path):
    write_named(write_named(tmp_path, IMAGES[:12], "cat.{}.png"), IMAGES[12:], "dog.{}.png")
    for index in range(12):
        (tmp_path / f"cat.{index}.txt").write_text("a cat")
        np.save(tmp_path / f"cat.{index}.npy", np.zeros(3))
    assert serious_warnings({"set": tmp_path}) == ""


@pytest.mark.parametrize("name", ["0001.heic", "0001.jp2", "more.tar", "more.npz"])
def test_files_that_are_passed_over_are_named(name, tmp_path):
    (write_images(tmp_path / "set", IMAGES) / f"x{name}").write_bytes(b"")
    for source in (tmp_path / "set", shutil.make_archive(tmp_path / "set", "zip", tmp_path / "set")):
        assert f"read 24 .png files, and passed over 1 {name[4:]} file" in serious_warnings({"set": source})


def test_a_folder_without_images_says_what_it_holds(tmp_path):
    (tmp_path / "a.heic").touch()
    with pytest.raises(relfit.InputError, match=r"It holds 1 \.heic file"):
        embedding_of(tmp_path)


def test_grids_among_the_samples(tmp_path):
    write_named(write_images(tmp_path, IMAGES), noise_images(1, side=16), "all.png")
    assert "1 image of its 25, such as all.png, had the size of a grid" in serious_warnings({"set": tmp_path})


@pytest.mark.parametrize(
    ("names", "warned"),
    [
        (["00000.tar", "00001.tar", "good.tar"], True),
        (["real.tar", "000.tar", "001.tar"], True),
        (["real.npz", "samples_rank0.npz", "samples_rank1.npz"], True),
        (["real.npz", "epoch1.npz", "epoch2.npz"], False),
        (["real", "1000", "2000"], False),
    ],
)
def test_shards_that_the_shell_has_spread(names, warned, tmp_path):
    (tmp_path / "sets").mkdir()
    paths = [tmp_path / "sets" / name for name in names]
    for path, images in zip(paths, np.split(IMAGES, 3), strict=True):
        WRITERS[path.suffix](path, images)
    assert ("look like shards" in serious_warnings(dict(zip(names, paths, strict=True)))) == warned


@pytest.mark.parametrize("container", ["set", "set.zip", "set.tar"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_stylegans_classes_come_from_its_file(container, encoding, tmp_path, cli):
    folder = write_named(write_named(tmp_path / "set", IMAGES[:2], "00000/{}.png"), IMAGES[2:4], "00001/{}.png")
    assert embedding_of(folder).labels == []
    labels = [["00001/1.png", 7], ["00000/0.png", 7], ["00000\\1.png", 3], ["00001/0.png", 3]]
    (folder / "dataset.json").write_text(json.dumps({"labels": labels}), encoding)
    for archive in ("zip", "tar"):
        shutil.make_archive(folder, archive, folder)
    cli("embed", tmp_path / container, "-o", tmp_path / "f.npz", "--extractor", "pixels:2")
    assert open_source(tmp_path / "f.npz", "f").labels == list("7337")


@pytest.mark.parametrize(
    ("text", "labels", "remark"),
    [
        ('{"labels": null}', "", ""),
        ('{"author": "x"}', "ab", ""),
        ('{"labels": [["a/0.png", [0.5, 1]], ["b/0.png", [1, 2]]]}', "", ""),
        ('{"labels": [["a/0.png", 1]]}', "", "no label for b/0.png"),
        ('{"labels": [', "", "cannot be read"),
    ],
)
def test_other_files_called_dataset_json(text, labels, remark, tmp_path):
    write_named(write_named(tmp_path, IMAGES[:1], "a/{}.png"), IMAGES[1:2], "b/{}.png")
    (tmp_path / "dataset.json").write_text(text)
    found = embedding_of(tmp_path)
    assert (found.labels, [remark in doubt for doubt in found.doubts]) == (list(labels), [True] * bool(remark))


def test_labels_whose_accents_are_composed_differently(tmp_path):
    write_named(tmp_path, IMAGES[:2], "e\u0301{}.png")
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": [["\xe90.png", 5], ["\xe91.png", 6]]}))
    assert embedding_of(tmp_path).labels == ["5", "6"]
