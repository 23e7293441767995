"""relfit's own vision transformer, against transformers and timm."""

import sys

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from sklearn.datasets import load_sample_images
from torch.nn.functional import interpolate

import relfit
from feature_extractors import has_layers
from feature_extractors.networks import dinov2
from feature_extractors.networks.weights import hash_module
from tests.helpers import embedding_of

PHOTOS = [Image.fromarray(photo[::2, ::2]) for photo in load_sample_images().images]
SMALL = "facebook/dinov2-small"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def embed(extractor, photos=PHOTOS, **options):
    return relfit.embed(photos, extractor=extractor, progress=False, **options)


def pixels(side, photos=PHOTOS):
    squares = np.stack([photo.resize((side, side), Image.Resampling.BICUBIC) for photo in photos])
    standard = (squares / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    return torch.tensor(standard).permute(0, 3, 1, 2).float()


def error(features, expected):
    return np.linalg.norm(features - np.asarray(expected)) / np.linalg.norm(features)


@pytest.mark.parametrize("fused", [True, False])
def test_dinov2_small_is_transformers_model_on_dgm_evals_pixels(fused, hub, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: fused)
    assert error(embed("dinov2-small"), transformers.AutoModel.from_pretrained(SMALL)(pixels(224)).pooler_output) < 1e-4


def test_dinov2_base_on_its_published_weights(dinov2_base):
    expected = transformers.AutoModel.from_pretrained(dinov2_base)(pixels(224)).pooler_output
    assert error(embed("dinov2-base"), expected) < 1e-4


def test_the_layers_are_transformers_hidden_states_at_each_images_own_side(hub):
    model = transformers.AutoModel.from_pretrained(SMALL)
    sides = {(32, 32): 112, (113, 112): 224, (140, 84): 112}
    photos = [PHOTOS[0].resize(size) for size in sides]
    found = embed("dinov2-layers", photos, precision="float32")
    assert has_layers(found)
    for row, photo, side in zip(found, photos, sides.values(), strict=True):
        output = model(pixels(side, [photo]), output_hidden_states=True)
        blocks = [output.pooler_output[0]]
        for layer in (4, 6, 9):
            patches = output.hidden_states[layer][0, 1:]
            blocks += [patches.mean(0), patches.std(0, correction=0)]
        assert max(map(error, np.split(row, 7), blocks)) < 1e-3


def test_bfloat16_rounds_the_products_alone(hub):
    exact, rounded = (embed("dinov2-layers", precision=precision) for precision in ("float32", "bfloat16"))
    assert 1e-4 < error(exact, rounded) < 0.03
    token = torch.tensor(rounded[:, :384])
    assert (token.bfloat16().float() != token).float().mean() > 0.9


def test_the_default_network_needs_no_extra(hub, monkeypatch):
    for package in ("transformers", "timm"):
        monkeypatch.setitem(sys.modules, package, None)
    assert embed("auto").shape == (2, 2688)


def test_a_preset_takes_its_own_weights_and_no_others(hub, tmp_path, monkeypatch):
    model = transformers.Dinov2Model(transformers.Dinov2Config(image_size=518, num_hidden_layers=2)).eval()
    torch.save(model.state_dict(), tmp_path / "base.pt")
    with pytest.raises(relfit.InputError, match=r"base\.pt do not fit .* tensors are missing"):
        embed("dinov2-base", weights=tmp_path / "base.pt")
    with pytest.raises(relfit.InputError, match="do not fit"):
        embed("dinov2-base", weights=hub[SMALL] / "model.safetensors")
    monkeypatch.setitem(dinov2.SIZES, "dinov2-base", dinov2.SIZES["dinov2-base"]._replace(depth=2))
    assert error(embed("dinov2-base", weights=tmp_path / "base.pt"), model(pixels(224)).pooler_output) < 1e-4


def test_the_large_one_has_metas_position_table_and_the_identity_that_stored_features_know(tmp_path, monkeypatch):
    monkeypatch.setitem(dinov2.SIZES, "dinov2", dinov2.Size("", 128, 2))
    narrow = {"depth": 2, "embed_dim": 128, "num_heads": 2, "init_values": 0.5}
    stored, resized = (timm.create_model("vit_large_patch14_dinov2", img_size=side, **narrow) for side in (518, 224))
    stored.pos_embed.normal_()
    torch.save(stored.state_dict(), tmp_path / "weights.pth")
    grid = stored.pos_embed[0, 1:].T.reshape(1, 128, 37, 37)
    positions = interpolate(grid, scale_factor=16.1 / 37, mode="bicubic").reshape(128, 256).T
    resized.load_state_dict(stored.state_dict() | {"pos_embed": torch.cat([stored.pos_embed[0, :1], positions])[None]})
    found = embedding_of(PHOTOS, extractor="dinov2", weights=tmp_path / "weights.pth")
    assert error(found.features, resized.eval()(pixels(224))) < 1e-4
    assert found.identity.weights == hash_module(stored)
