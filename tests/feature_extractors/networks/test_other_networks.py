from functools import partial

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torch import nn
from torchvision import transforms

import relfit
from feature_extractors.networks import timm_networks
from scripts.datasets import EfficientNetLite
from tests.helpers import embedding_of, noise_images

IMAGES = noise_images(5, side=40)[:, :30]
UNIT = torch.tensor(IMAGES).permute(0, 3, 1, 2) / 255


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def through(network, *steps):
    transform = transforms.Compose(steps)
    with torch.no_grad():
        return network.eval()(torch.stack([transform(Image.fromarray(image)) for image in IMAGES]))


def test_the_shipped_mnist_network_classifies_digits(digits):
    assert (digits.features.argmax(1) == digits.labels).mean() >= 0.99


def test_a_users_module_runs_in_eval_mode_and_is_left_as_it_was():
    network = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Dropout(), nn.AdaptiveAvgPool2d(1))
    network[2].eval()
    features = relfit.embed(IMAGES, extractor=network, batch_size=2)
    assert [layer.training for layer in network] == [True, True, False, True]
    assert network[1].num_batches_tracked == 0
    np.testing.assert_allclose(features, network.eval()(UNIT).flatten(1).detach(), atol=1e-6)


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4))

    def features(self, images):
        return nn.functional.dropout(self.layers(images).mean((2, 3)), training=self.training)

    forward = features


class Holder:
    def __init__(self, network):
        self.network = network

    def features(self, images):
        return self.network.features(images)


WRAPPERS = {
    "method": lambda network: network.features,
    "partial": lambda network: partial(Noisy.features, network),
    "lambda": lambda network: lambda images: network.features(images),
    "method of a holder": lambda network: Holder(network).features,
    "hidden": lambda network: partial(lambda held, images: held["network"](images), {"network": network}),
}


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_module_behind_a_function_is_in_eval_mode_and_its_new_weights_are_noticed(kind):
    network = Noisy()
    options = {"extractor": WRAPPERS[kind](network), "extractor_id": "mine"}
    for _ in range(2):
        first, again = embedding_of(IMAGES, **options), embedding_of(IMAGES, **options)
        assert (network.training, network.layers[1].num_batches_tracked) == (True, 0)
        np.testing.assert_allclose(first.features, network.eval()(UNIT).detach(), atol=1e-6)
        is_hidden = kind == "hidden"
        assert (again.embedded, "not cached" in " ".join(again.warnings)) == (5 * is_hidden, is_hidden)
        nn.init.normal_(network.train().layers[0].weight, std=0.1)


def test_a_network_with_weights_of_five_axes(tmp_path):
    torch.save(timm.create_model("lambda_resnet26t").state_dict(), tmp_path / "weights.pt")
    features = relfit.embed(IMAGES[:1], extractor="timm:lambda_resnet26t", weights=tmp_path / "weights.pt")
    assert features.shape == (
        1,
        2048,
    )


def test_a_network_for_grey_images_gets_one_channel(digits):
    network = nn.Sequential(nn.Flatten(), nn.Linear(784, 3))
    expected = network(torch.tensor(digits.images[:4]) / 255).detach()
    np.testing.assert_allclose(relfit.embed(digits.images[:4], extractor=network), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extractor": "vgg"}, "Unknown extractor 'vgg'"),
        ({"extractor": "timm:no_such_model"}, r"Unknown model \(no_such_model\)"),
        ({"extractor": "timm:test_efficientnet"}, "--weights"),
        ({"extractor": "missing.pt2"}, "No such file"),
        ({"extractor": "mnist", "recipe": "clean-fid"}, "recipe"),
        ({"extractor": "inception", "recipe": "mine"}, "Unknown recipe"),
        ({"extractor": "pixels", "weights": "x.pth"}, "takes no weights"),
        ({"extractor": "pixels", "precision": "int8"}, "Unknown precision"),
        ({"extractor": "pixels", "device": "quantum"}, "cannot be used"),
        ({"extractor": lambda images: images.sum()}, "one row for each"),
        ({"extractor": lambda images: images.flatten(1) / 0}, "NaN or infinite features for source/0"),
        ({"extractor": nn.Linear(7, 1)}, r"failed on images of shape \(5, 3, 30, 40\)"),
    ],
)
def test_bad_extractors(options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.embed(IMAGES, **options)


def test_timm_with_local_weights(tmp_path):
    model = timm.create_model("test_efficientnet")
    torch.save(model.state_dict(), tmp_path / "weights.pth")
    model.reset_classifier(0)
    expected = through(model, timm.data.create_transform(**timm.data.resolve_model_data_config(model)))
    features = relfit.embed(IMAGES, extractor="timm:test_efficientnet", weights=tmp_path / "weights.pth")
    np.testing.assert_allclose(features, expected, atol=1e-5)


def narrow_preset(extractor, architecture, tmp_path, monkeypatch):
    """The real architecture with one narrow block."""
    options = extractor.model_options | {"depth": 1, "embed_dim": 32}
    monkeypatch.setattr(extractor, "model_options", options)
    model = timm.create_model(architecture, **options, **{} if "num_classes" in options else {"num_classes": 768})
    torch.save(model.state_dict(), tmp_path / "weights.pth")
    return model


def test_clip(tmp_path, monkeypatch):
    model = narrow_preset(timm_networks.Clip, "vit_large_patch14_clip_quickgelu_336", tmp_path, monkeypatch)
    normalise = transforms.Normalize((0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711))
    resize = transforms.Resize(336, transforms.InterpolationMode.BICUBIC)
    expected = nn.functional.normalize(
        through(model, transforms.CenterCrop(30), resize, transforms.ToTensor(), normalise)
    )
    np.testing.assert_allclose(
        relfit.embed(IMAGES, extractor="clip", weights=tmp_path / "weights.pth"), expected, atol=1e-5
    )


@pytest.mark.parametrize("dynamic_shapes", [None, ({0: torch.export.Dim.AUTO},)])
def test_an_exported_network_from_the_command_line(dynamic_shapes, tmp_path, cli):
    network = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Dropout(), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    for name, training in [("training.pt2", True), ("network.pt2", False)]:
        program = torch.export.export(network.train(training), (UNIT[:2].contiguous(),), dynamic_shapes=dynamic_shapes)
        torch.export.save(program, tmp_path / name)
    np.save(tmp_path / "images.npy", IMAGES)
    command = ["embed", tmp_path / "images.npy", "-o", tmp_path / "f.npz", "--batch-size", 4, "--extractor"]
    cli(*command, tmp_path / "network.pt2")
    np.testing.assert_allclose(relfit.embed(tmp_path / "f.npz"), network(UNIT).detach(), atol=1e-6)
    assert embedding_of(noise_images(1, side=64), extractor=tmp_path / "network.pt2").features.shape == (1, 4)
    assert "training mode" in cli(*command, tmp_path / "training.pt2", code=2).err


def test_a_real_pretrained_network_notices_blur(digits):
    real, sharp, other = digits.images[::41][:120].reshape(40, 3, 28, 28, 1).swapaxes(0, 1)
    blurred = other[:, ::4, ::4].repeat(4, 1).repeat(4, 2)
    comparison = relfit.compare({"blurred": blurred, "sharp": sharp}, real, extractor=EfficientNetLite())
    assert (comparison.better, comparison.feature_count) == ("sharp", 1280)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA"),
        MemoryError(),
        RuntimeError("MPS backend out of memory, size 9"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes."),
        RuntimeError("CUDA error: out of memory\nCompile with `TORCH_USE_CUDA_DSA` to enable device-side assertions."),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_a_batch_that_runs_out_of_memory_is_halved_for_good(error):
    shapes, images = [], noise_images(40)

    def network(batch, room=5):
        shapes.append(batch.shape[:2])
        if len(batch) > room:
            raise error
        return batch.mean((2, 3))

    features = relfit.embed(images, extractor=network, batch_size=16)
    np.testing.assert_allclose(features, images.mean((1, 2)) / 255, rtol=1e-5)
    assert shapes == [(16, 3), (8, 3), *[(4, 3)] * 10]
    with pytest.raises(relfit.InputError, match="out of memory on a single image"):
        relfit.embed(images, extractor=lambda batch: network(batch, 0))


def test_only_an_error_about_shapes_turns_images_grey_and_that_is_said():
    def busy(batch):
        if batch.shape[1] == 3:
            raise RuntimeError("the device is busy")
        return batch.mean((2, 3))

    with pytest.raises(relfit.InputError, match="is busy"):
        relfit.embed(noise_images(4), extractor=busy)
    with pytest.warns(relfit.InputWarning, match="saw grey images"):
        relfit.embed(noise_images(4), extractor=torch.nn.Conv2d(1, 2, 3))
