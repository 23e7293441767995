"""sFID, and the row that diffusion papers print."""

import json

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import rel_entr, softmax

import relfit
from feature_extractors import EmbedOptions, FeatureSet, extract, load_extractor
from feature_extractors.networks.inception import Inception
from relfit.metrics import catalogue
from scripts.peers import torch_fidelity_network
from tests.helpers import noise_images, smooth_images

REAL, MADE = smooth_images(5, 0), noise_images(6, 1, 16)


@pytest.fixture(scope="module")
def hooked(inception_weights):
    """The pooled and the spatial features of both sets, from torch-fidelity's network."""
    network, caught = torch_fidelity_network(inception_weights, ("768",)), []
    network.Mixed_6d.branch1x1.register_forward_hook(lambda *call: caught.append(call[2]))
    with torch.no_grad():
        (pooled,) = network(torch.tensor(np.concatenate([REAL, MADE])).permute(0, 3, 1, 2))
    return pooled.numpy(), caught[0][:, :7].permute(0, 2, 3, 1).flatten(1).numpy()


@pytest.mark.parametrize("extractor", ["inception:768", "inception"])
def test_spatial_features_equal_a_hook_and_share_the_pass_and_the_cache(extractor, hooked, inception_weights):
    options = EmbedOptions(extractor=extractor, weights=inception_weights, recipe="torch-fidelity", progress=False)
    first, again, plain = (extract({"x": REAL[:2]}, options, spatial=flag).sets["x"] for flag in (True, True, False))
    assert first.spatial.shape == (2, 2023)
    assert np.linalg.norm(first.spatial - hooked[1][:2]) < 1e-5 * np.linalg.norm(hooked[1][:2])
    assert [each.embedded for each in (first, again, plain)] == [2, 0, 0]
    np.testing.assert_array_equal(again.spatial, first.spatial)
    np.testing.assert_array_equal(plain.features, first.features)
    np.testing.assert_allclose(
        relfit.embed(REAL[:1], **vars(options) | {"cache": False}), plain.features[:1], atol=1e-4
    )


def test_the_protocol_takes_a_reference_batchs_moments(hooked, inception_weights, tmp_path, cli):
    (real, made), (real_spatial, made_spatial) = (np.split(each, [5]) for each in hooked)
    moments = {"mu": real.mean(0) + 1, "sigma": np.cov(real.T)}
    np.savez(tmp_path / "reference.npz", REAL, **moments, mu_s=real_spatial.mean(0) + 2, sigma_s=np.cov(real_spatial.T))
    np.savez(tmp_path / "plain.npz", REAL)
    np.savez(tmp_path / "samples.npz", MADE)
    for reference, shifts in [("reference.npz", (1, 2)), ("plain.npz", (0, 0))]:
        arguments = ["score", tmp_path / reference, tmp_path / "samples.npz", "--protocol", "adm", "--json"]
        result = json.loads(cli(*arguments, "--extractor", "inception:768", "--weights", inception_weights).out)
        figures = {metric: figure["value"] for metric, figure in result["models"][0]["scores"].items()}
        assert list(figures) == ["fid", "sfid", "precision", "recall"]
        assert [figures["fid"], figures["sfid"]] == pytest.approx(
            [relfit.fid(made, real + shifts[0]), relfit.fid(made_spatial, real_spatial + shifts[1])], rel=1e-4
        )
    assert (result["protocol"], result["extractor"]["preprocessing"]) == ("adm", "torch-fidelity")


def test_three_neighbours_and_unshuffled_splits(rng, monkeypatch, inception_weights):
    adm = catalogue.PROTOCOLS["adm"]
    assert adm.split_size == 5000
    monkeypatch.setitem(catalogue.PROTOCOLS, "adm", catalogue.Protocol(**vars(adm) | {"split_size": 50}))
    monkeypatch.setattr(Inception, "logits", lambda self, features: features)
    identity = load_extractor(
        EmbedOptions(extractor="inception", weights=inception_weights, recipe="torch-fidelity")
    ).identity
    real, made = rng.integers(-4, 5, (2, 120, 3)).astype(float)  # whole numbers, so that some lie on a ball's surface
    made = made[made[:, 0].argsort()]
    sets = [
        FeatureSet(each, [f"{int(row[0])}/{index}" for index, row in enumerate(each)], identity)
        for each in (made, real)
    ]
    scores = relfit.score({"m": sets[0]}, sets[1], protocol="adm", weights=inception_weights, progress=False)

    def inside(points, centres):
        return (cdist(points, centres) <= np.sort(cdist(centres, centres))[:, 3]).any(1).mean()

    parts = np.split(softmax(made, 1), [50, 100])
    expected = {
        "is": np.mean([np.exp(rel_entr(part, part.mean(0)).sum(1).mean()) for part in parts]),
        "fid": relfit.fid(made, real),
        "precision": inside(made, real),
        "recall": inside(real, made),
    }
    assert {metric: figure.value for metric, figure in scores["m"].items()} == pytest.approx(expected)
    assert all(any(text in each for each in scores.warnings) for text in ("sFID needs images", "m is sorted by class"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "edm"}, "protocol must be one of"),
        ({"protocol": "adm", "recipe": "clean-fid"}, "has the recipe torch-fidelity"),
        ({"metrics": "sfid", "extractor": "mnist"}, "sFID needs the extractor inception"),
    ],
)
def test_what_cannot_give_those_figures_is_refused(options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.score({"m": MADE}, REAL, **options)
    with pytest.raises(relfit.InputError, match="reference and m gave neither"):
        relfit.score({"m": np.eye(3)}, np.eye(3), metrics="sfid")
