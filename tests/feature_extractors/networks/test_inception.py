"""Against pytorch-fid, torch-fidelity and clean-fid, with seeded weights: the published ones are never fetched."""

import hashlib
import http.server
import sys
import threading
from functools import partial

import numpy as np
import pytest
import torch

import relfit
from feature_extractors.networks import inception, load_extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import can_fuse
from feature_extractors.runtime.progress import SILENT, Progress
from scripts.peers import pytorch_fid_distance, pytorch_fid_network, torch_fidelity_network
from tests.helpers import embedding_of, noise_images, write_images

IMAGES = [noise_images(1, 0, 32)[0], noise_images(1, 1, 400)[0, :330], noise_images(1, 2, 28, 1)[0]]
TENSORS = [torch.tensor(image).permute(2, 0, 1).expand(3, -1, -1)[None] for image in IMAGES]


def relative_error(ours, theirs):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    return (np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)).max()


@pytest.fixture(scope="module")
def peer(inception_weights):
    return pytorch_fid_network(inception_weights, (0, 1, 2, 3))


@pytest.fixture(scope="module")
def pooled_by_block(peer):
    return [
        torch.cat(block) for block in zip(*([out.mean((2, 3)) for out in peer(t / 255)] for t in TENSORS), strict=True)
    ]


@pytest.mark.parametrize(("block", "dims"), list(enumerate([64, 192, 768, 2048])))
def test_agrees_with_pytorch_fid(block, dims, pooled_by_block, inception_weights):
    theirs = pooled_by_block[block]
    assert relative_error(relfit.embed(IMAGES, extractor=f"inception:{dims}", weights=inception_weights), theirs) < 1e-5
    assert relative_error(theirs[:1], theirs[1:2]) > 1e-2  # the seeded network does tell images apart


def test_bfloat16_is_close_and_recorded(pooled_by_block, inception_weights):
    embedding = embedding_of(IMAGES, extractor="inception:192", weights=inception_weights, precision="bfloat16")
    assert 1e-5 < relative_error(embedding.features, pooled_by_block[1]) < 2e-2
    assert embedding.identity.precision == "bfloat16"
    assert embedding.identity.weights == hashlib.sha256(inception_weights.read_bytes()).hexdigest()


def test_agrees_with_torch_fidelity(inception_weights):
    network = torch_fidelity_network(inception_weights, ("2048", "logits_unbiased"))
    with torch.no_grad():
        features, logits = (torch.cat(part) for part in zip(*map(network, TENSORS), strict=True))
    extractor = load_extractor(EmbedOptions(extractor="inception", weights=inception_weights, recipe="torch-fidelity"))
    ours = relfit.embed(IMAGES, extractor=extractor)
    assert relative_error(ours, features) < 1e-5
    assert relative_error(extractor.logits(torch.tensor(ours)), logits) < 1e-5


def test_agrees_with_torchmetrics(inception_weights):
    from torchmetrics.image.fid import NoTrainInceptionV3

    network = NoTrainInceptionV3("inception-v3-compat", ["192"], str(inception_weights))
    recipe, other = ("torchmetrics", "torch-fidelity")[:: 1 if hasattr(network, "use_antialias") else -1]  # since 1.8
    theirs = torch.cat([network(tensor) for tensor in TENSORS]).detach()
    embed = partial(relfit.embed, IMAGES, extractor="inception:192", weights=inception_weights)
    assert relative_error(embed(recipe=recipe), theirs) < 1e-5 < 1e-3 < relative_error(embed(recipe=other), theirs)


def test_agrees_with_clean_fids_resizer_and_each_recipe_has_its_own_cache(peer, inception_weights):
    from cleanfid.resize import build_resizer

    resized = torch.tensor(np.stack([build_resizer("clean")(t[0].permute(1, 2, 0).numpy()) for t in TENSORS]))
    theirs = peer.blocks[0]((resized.permute(0, 3, 1, 2) - 128) / 128).mean((2, 3))
    embed = partial(embedding_of, IMAGES, extractor="inception:64", weights=inception_weights)
    default, clean = embed(), embed(recipe="clean-fid")
    assert relative_error(clean.features, theirs) < 1e-5 < 1e-3 < relative_error(default.features, theirs)
    assert (default.identity.preprocessing, clean.identity.preprocessing) == ("pytorch-fid", "clean-fid")


def test_fid_command_exchanges_statistics_with_pytorch_fid(inception_weights, tmp_path, cli):
    from pytorch_fid import fid_score

    network = pytorch_fid_network(inception_weights, (0,))
    folders = [write_images(tmp_path / name, noise_images(8, seed, 16) // (1 + seed)) for seed, name in enumerate("ab")]
    statistics = partial(
        fid_score.compute_statistics_of_path, model=network, batch_size=8, dims=64, device="cpu", num_workers=0
    )
    (mu_a, sigma_a), (mu_b, sigma_b) = (statistics(str(folder)) for folder in folders)
    flags = ["--dims", 64, "--batch-size", 3, "--num-workers", 2, "--device", "cpu", "--weights", inception_weights]

    assert (
        cli("fid", "--save-stats", folders[0], tmp_path / "ours.npz", *flags).out
        == f"Saving statistics for {folders[0]}\n"
    )
    mu, sigma = statistics(str(tmp_path / "ours.npz"))
    np.testing.assert_allclose(mu, mu_a, atol=1e-5)
    np.testing.assert_allclose(sigma, sigma_a, atol=1e-6)

    np.savez_compressed(tmp_path / "theirs.npz", mu=mu_b, sigma=sigma_b)
    assert "exists" in cli("fid", "--save-stats", folders[0], tmp_path / "theirs.npz", *flags, code=2).err
    expected = pytorch_fid_distance(mu_a, sigma_a, mu_b, sigma_b)
    for pair in [folders, (folders[0], tmp_path / "theirs.npz"), (tmp_path / "ours.npz", tmp_path / "theirs.npz")]:
        name, value = cli("fid", *pair, *flags).out.split("  ")
        assert (name, float(value)) == ("FID:", pytest.approx(expected, rel=1e-4))


def test_weights_that_do_not_fit(tmp_path):
    torch.save({"layer.weight": torch.ones(1)}, tmp_path / "other.pth")
    for name, message in [("other.pth", "do not fit the FID Inception"), ("missing.pth", "No such file")]:
        with pytest.raises(relfit.InputError, match=message):
            relfit.embed(IMAGES, extractor="inception", weights=tmp_path / name)


@pytest.fixture
def torch_hub(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    return tmp_path / "torch" / "hub" / "checkpoints"


@pytest.mark.parametrize("name", inception.FILE_NAMES)
def test_the_hub_cache_is_used_and_a_wrong_file_there_is_called_out(name, torch_hub, inception_weights):
    torch_hub.mkdir(parents=True)
    (torch_hub / name).symlink_to(inception_weights)
    (warning,) = load_extractor(EmbedOptions(extractor="inception")).warnings
    assert f"{name} is not the published Inception file" in warning


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback, whose one file stands in for the weights."""
    served = tmp_path / "served" / "weights.pth"
    served.parent.mkdir()
    served.write_bytes(b"weights" * 1000)
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=served.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv(inception.MIRROR_VARIABLE, f"http://127.0.0.1:{server.server_port}/weights.pth")
        monkeypatch.setattr(inception, "HASH_PREFIX", hashlib.sha256(served.read_bytes()).hexdigest()[:8])
        yield served
        server.shutdown()


@pytest.mark.parametrize("in_a_terminal", [True, False])
def test_download(in_a_terminal, mirror, torch_hub, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: in_a_terminal)
    assert inception.published_weights(Progress()) == torch_hub / inception.FILE_NAMES[0]
    assert (torch_hub / inception.FILE_NAMES[0]).read_bytes() == mirror.read_bytes()
    said = capsys.readouterr().err
    assert ("Downloading" in said, "100%" in said, "\r" in said) == (True, in_a_terminal, in_a_terminal)


@pytest.mark.parametrize("fault", [lambda file: file.write_bytes(b"weights" * 500), lambda file: file.unlink()])
def test_a_failed_download_leaves_nothing_and_says_what_to_do(fault, mirror, torch_hub):
    fault(mirror)
    with pytest.raises(relfit.InputError, match=f"Get {inception.FILE_NAMES[0]} from .*\nand put it in {torch_hub}"):
        inception.published_weights(SILENT)
    assert list(torch_hub.iterdir()) == []


def test_the_layers_that_other_devices_run_agree_too(pooled_by_block, inception_weights, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: False)
    ours = relfit.embed(IMAGES[:1], extractor="inception:768", weights=inception_weights)
    assert relative_error(ours, pooled_by_block[2][:1]) < 1e-5


def test_nan_weights_are_refused_only_in_the_layers_that_run(inception_weights, tmp_path):
    weights = torch.load(inception_weights)
    weights["Conv2d_4a_3x3.conv.weight"][0] = torch.nan
    torch.save(weights, path := tmp_path / "part.pth")
    assert relfit.embed(IMAGES[:1], extractor="inception:64", weights=path).shape == (1, 64)
    with pytest.raises(relfit.InputError, match="NaN or infinite values in the layers of inception:192"):
        relfit.embed(IMAGES[:1], extractor="inception:192", weights=path)


def test_nothing_is_fused_where_torch_prefers_arms_library(monkeypatch):
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_acl_supported", lambda: True, raising=False)
    assert not can_fuse(torch.device("cpu"), torch.float32)


def test_moments_of_another_network_are_not_taken_for_inceptions(inception_weights, rng):
    def warnings_for(mean):
        moments = {"mu": mean, "sigma": np.eye(192)}
        return " ".join(relfit.score({"m": images}, moments, metrics="fid", weights=inception_weights).warnings)

    images = noise_images(3)
    mean = relfit.embed(noise_images(3, seed=1) // 2, extractor="inception:192", weights=inception_weights).mean(0)
    assert "no likeness" not in warnings_for(mean)
    assert "no likeness" in warnings_for(rng.permutation(mean))
    with pytest.raises(relfit.InputError, match="not Inception's: some of its means are negative"):
        warnings_for(mean - mean.mean())
