"""Batches and samples in the wrappings that Python code gives them."""

from collections import OrderedDict
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import relfit
from tests.helpers import embedding_of, noise_images, pixels_of, serious_warnings, smooth_images, write_images

IMAGES = noise_images(10)
PILLOW = [Image.fromarray(image) for image in IMAGES]
LABELLED = [(image, 0) for image in PILLOW]
TENSORS = torch.tensor(IMAGES).permute(0, 3, 1, 2)


def in_fours(items, kind=list):
    items = iter(items)
    while batch := kind(islice(items, 4)):
        yield batch


class Foreign:
    """An array of another library, such as JAX."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


class OnlyDlpack:
    def __init__(self, tensor):
        self.__dlpack__, self.__dlpack_device__ = tensor.__dlpack__, tensor.__dlpack_device__


class Stream(IterableDataset):
    def __init__(self, declared):
        self.declared = declared

    def __iter__(self):
        return iter(TENSORS)

    def __len__(self):
        return self.declared


FORMS = {
    "lists of Pillow images": lambda: in_fours(PILLOW),
    "tuples of them, the last of two": lambda: in_fours(PILLOW, tuple),
    "a list of lists": lambda: list(in_fours(PILLOW)),
    "lists of tensors": lambda: in_fours(TENSORS),
    "collated as they are": lambda: DataLoader(PILLOW, 4, collate_fn=list),
    "collated with their labels": lambda: DataLoader(LABELLED, 4, collate_fn=list),
    "collated by field": lambda: DataLoader(LABELLED, 4, collate_fn=lambda batch: tuple(zip(*batch, strict=True))),
    "collated in twos by field": lambda: DataLoader(
        LABELLED, 2, collate_fn=lambda batch: list(zip(*batch, strict=True))
    ),
    "collated dicts": lambda: DataLoader([{"png": image} for image in PILLOW], 4, collate_fn=list),
    "images with masks": lambda: DataLoader(TensorDataset(TENSORS, TENSORS // 2), 4),
    "a Dataset with masks": lambda: TensorDataset(TENSORS, TENSORS // 2),
    "a pipeline's outputs": lambda: (SimpleNamespace(images=batch) for batch in in_fours(PILLOW)),
    "one output": lambda: SimpleNamespace(images=PILLOW),
    "one output that is a dict": lambda: OrderedDict(images=PILLOW, nsfw_content_detected=[False] * 10),
    **{key: lambda key=key: [{"cls": 0, key: image} for image in PILLOW] for key in ("jpg", "png", "input")},
    "__array__": lambda: Foreign(IMAGES),
    "batches with __array__": lambda: map(Foreign, np.split(IMAGES, 2)),
    "DLPack": lambda: OnlyDlpack(TENSORS),
    "a stream that knows its length": lambda: DataLoader(Stream(10), 4),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_image_is_read_once(form):
    np.testing.assert_array_equal(pixels_of(FORMS[form]()), IMAGES)


def test_batches_of_grey_images_without_a_channel_axis():
    np.testing.assert_array_equal(pixels_of(np.split(IMAGES[..., 0], 2))[..., 0], IMAGES[..., 0])
    assert "that many bands" in serious_warnings({"set": np.split(IMAGES[..., 0], 2)})
    with pytest.raises(relfit.InputError, match=r"shape \(6, 8, 8\)"):
        embedding_of(TensorDataset(torch.zeros(3, 6, 8, 8)))


def test_a_stream_of_pairs_says_that_it_took_the_first():
    assert "only the first of each" in serious_warnings({"pairs": zip(PILLOW, reversed(PILLOW), strict=True)})


@pytest.mark.parametrize("wrap", [list, iter, lambda batches: DataLoader(torch.cat(batches), 16)])
def test_batches_of_features_are_features(wrap, rng):
    features = torch.tensor(rng.random((70, 64)))
    np.testing.assert_array_equal(relfit.embed(wrap(features.split(16))), features)


def test_grey_images_stay_images_and_doubtful_ones_say_so(rng):
    assert pixels_of(list(smooth_images(5, side=32)[:, :8, :, 0] / 255)).shape == (5, 8, 8, 3)
    assert "concatenate them" in serious_warnings({"square": list(rng.random((5, 16, 16)))})


def test_a_declared_count_must_be_met():
    filtering = DataLoader(PILLOW, 4, collate_fn=lambda batch: batch[1:])
    for source, message in [(filtering, "declares 10 samples, but 7"), (Stream(12), "declares 12 samples, but 10")]:
        with pytest.raises(relfit.InputError, match=message):
            embedding_of(source)
    with pytest.warns(relfit.InputWarning, match="drop_last left out 2 of 10"):
        pixels_of(DataLoader(TENSORS, 4, drop_last=True))


@pytest.mark.parametrize(
    "wrap", [list, lambda images: {"images": images}, lambda images: SimpleNamespace(images=images)]
)
def test_a_sampling_function_may_return_a_pipelines_output(wrap):
    monitor, samples = relfit.Monitor(noise_images(40), extractor="pixels:4"), noise_images(40, 1)
    drawn = monitor.update(lambda count: wrap([Image.fromarray(image) for image in samples]))
    assert (drawn.count, drawn.distance) == (40, monitor.update(samples).distance)


def test_a_list_of_paths_is_a_folder_in_the_given_order(tmp_path):
    write_images(tmp_path / "cat", IMAGES[:5], ".jpg")
    write_images(tmp_path / "dog", IMAGES[5:])
    (tmp_path / "dog" / "0002.png").write_bytes(b"broken")
    folder = embedding_of(tmp_path, skip_unreadable=True)
    listed = embedding_of(sorted(map(str, tmp_path.glob("[cd]*/*")), reverse=True), skip_unreadable=True)
    assert (listed.names[::-1], listed.labels[::-1], listed.embedded) == (folder.names, folder.labels, 0)
    assert (listed.facts[::-1].tolist(), list(listed.skipped.values())) == (folder.facts.tolist(), ["dog/0002.png"])


def test_listed_files_need_no_suffix_and_a_link_gives_a_blob_one(tmp_path):
    blob = (write_images(tmp_path, IMAGES[:1]) / "0000.png").rename(tmp_path / "blob")
    (tmp_path / "named.png").symlink_to(blob)
    for source in ([blob], tmp_path):
        np.testing.assert_array_equal(pixels_of(source), IMAGES[:1])
