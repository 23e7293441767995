"""Real weights, against transformers and timm used directly."""

import json
import shutil
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import transformers
from huggingface_hub.errors import LocalEntryNotFoundError
from PIL import Image
from sklearn.datasets import load_sample_images

import relfit
from feature_extractors import Identity
from feature_extractors.networks import load_extractor
from feature_extractors.networks.hub import download_error
from feature_extractors.options import EmbedOptions
from feature_extractors.storage.feature_files import save_features
from tests.children import Child, forks
from tests.helpers import embedding_of

PHOTOS = [Image.fromarray(photo[::2, ::2]) for photo in load_sample_images().images]
DINOV2, RESNET, VIT = "facebook/dinov2-small", "microsoft/resnet-50", "google/vit-base-patch16-224"
TINY = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
TINY_VISION = TINY | {"image_size": 32, "patch_size": 8}


def embed(extractor, **options):
    return relfit.embed(PHOTOS, extractor=extractor, progress=False, **options)


def identity_of(extractor, **options):
    return load_extractor(EmbedOptions(extractor=extractor, **options)).identity


def assert_close(features, expected):
    assert np.linalg.norm(features - expected.detach().numpy()) < 1e-4 * np.linalg.norm(features)


def tiny_processor(**options):
    return transformers.ViTImageProcessor(size={"height": 32, "width": 32}, **options)


def saved(model, folder, **options):
    model.save_pretrained(folder)
    tiny_processor(**options).save_pretrained(folder)
    return f"hf:{folder}"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


@pytest.mark.parametrize(
    ("name", "pick"),
    [
        (DINOV2, lambda output: output.pooler_output),
        (RESNET, lambda output: output.pooler_output.flatten(1)),
        (VIT, lambda output: output.last_hidden_state[:, 0]),  # its checkpoint has no pooler
    ],
)
def test_a_model_by_name_and_as_an_object(name, pick, hub, capfd):
    model = transformers.AutoModel.from_pretrained(name)
    expected = pick(model(**transformers.AutoImageProcessor.from_pretrained(name)(PHOTOS, return_tensors="pt")))
    capfd.readouterr()
    by_name, as_object = (embedding_of(PHOTOS, extractor=each) for each in (f"hf:{name}", model.train()))
    assert capfd.readouterr().err == ""
    assert_close(by_name.features, expected)
    assert_close(as_object.features, expected)
    assert by_name.identity == as_object.identity
    assert model.training


def test_timm_on_real_weights(hub):
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    assert_close(embed("timm:resnet18.a1_in1k"), model(torch.stack([transform(photo) for photo in PHOTOS])))


@pytest.mark.parametrize(
    ("extractor", "name"), [("dinov2-small", DINOV2), ("timm:resnet18.a1_in1k", "timm/resnet18.a1_in1k")]
)
def test_the_same_weights_are_one_extractor_and_others_are_another(extractor, name, hub, tmp_path):
    state = safetensors.torch.load_file(hub[name] / "model.safetensors")
    torch.save(state, tmp_path / "same.pt")
    by_name = embedding_of(PHOTOS, extractor=extractor)
    by_file = embedding_of(PHOTOS, extractor=extractor, weights=tmp_path / "same.pt")
    assert (by_name.embedded, by_file.embedded, by_file.identity) == (2, 0, by_name.identity)
    next(tensor for key, tensor in state.items() if "conv" in key or "fc1" in key).mul_(1.01)
    torch.save(state, tmp_path / "other.pt")
    assert embedding_of(PHOTOS, extractor=extractor, weights=tmp_path / "other.pt").embedded == 2


def test_features_that_know_their_weights_only_by_the_file_still_serve(tmp_path):
    torch.save(timm.create_model("test_efficientnet").state_dict(), tmp_path / "weights.pt")
    options = {"extractor": "timm:test_efficientnet", "weights": tmp_path / "weights.pt"}
    extractor = load_extractor(EmbedOptions(**options))
    extractor.identity = replace(extractor.identity, weights=extractor.identity.weights_file, weights_file=None)
    save_features(embedding_of(PHOTOS, extractor=extractor), tmp_path / "old.npz")
    save_features(new := embedding_of(PHOTOS, **options), tmp_path / "new.npz")
    assert (new.embedded, new.identity == extractor.identity) == (2, False)
    assert len(relfit.embed([tmp_path / "old.npz", tmp_path / "new.npz"])) == 4


def test_a_folder_is_known_by_its_weights_and_its_processor(tmp_path):
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION))
    first = embedding_of(PHOTOS, extractor=saved(model, tmp_path / "first"))
    assert embedding_of(PHOTOS, extractor=saved(model, tmp_path / "copy")).embedded == 0
    assert not identity_of(saved(model, tmp_path / "other", do_normalize=False)).agrees_with(first.identity)
    model.layernorm.weight.mul_(2)
    assert embedding_of(PHOTOS, extractor=saved(model, tmp_path / "first")).embedded == 2


def test_a_pooler_is_used_once_it_is_trained(tmp_path):
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION)).eval()
    pixels = tiny_processor()(PHOTOS, return_tensors="pt")
    assert_close(embed(saved(model, tmp_path)), model(**pixels).last_hidden_state[:, 0])
    model.pooler.dense.bias.normal_()
    assert_close(embed(saved(model, tmp_path)), model(**pixels).pooler_output)


def test_projections_are_kept_and_heads_are_not(tmp_path):
    pixels = tiny_processor()(PHOTOS, return_tensors="pt")
    both = transformers.CLIPModel(transformers.CLIPConfig(text_config=TINY, vision_config=TINY_VISION)).eval()
    vision = transformers.CLIPVisionModelWithProjection(transformers.CLIPVisionConfig(**TINY_VISION)).eval()
    classifier = transformers.ViTForImageClassification(transformers.ViTConfig(**TINY_VISION)).eval()
    for model, expected in [
        (both, both.visual_projection(both.vision_model(**pixels).pooler_output)),
        (vision, vision(**pixels).image_embeds),
        (classifier, classifier.vit(**pixels).last_hidden_state[:, 0]),
    ]:
        assert_close(embed(saved(model, tmp_path / type(model).__name__)), expected)
        assert_close(embed((tiny_processor(), model)), expected)


@pytest.mark.parametrize("family", ["CLIP", "Siglip"])
def test_a_classifier_with_one_tower(family, tmp_path):
    config = getattr(transformers, f"{family}Config")(text_config=TINY, vision_config=TINY_VISION)
    model = getattr(transformers, f"{family}ForImageClassification")(config).eval()
    expected = model.vision_model(**tiny_processor()(PHOTOS, return_tensors="pt")).pooler_output
    assert_close(embed(saved(model, tmp_path)), expected)
    assert_close(embed((model, tiny_processor())), expected)


@pytest.mark.parametrize(
    ("kind", "options"), [("DINOv3ViT", TINY_VISION), ("TimmWrapper", {"architecture": "resnet10t"})]
)
def test_a_model_whose_base_model_takes_no_pixels(kind, options, tmp_path):
    model = getattr(transformers, f"{kind}Model")(getattr(transformers, f"{kind}Config")(**options)).eval()
    expected = model(**tiny_processor()(PHOTOS, return_tensors="pt")).pooler_output
    assert_close(embed((model, tiny_processor())), expected)


def test_a_masked_autoencoder_sees_every_patch_and_draws_no_random_number(tmp_path):
    model = transformers.ViTMAEModel(transformers.ViTMAEConfig(**TINY_VISION, mask_ratio=0.0)).eval()
    expected = model(**tiny_processor()(PHOTOS, return_tensors="pt")).last_hidden_state[:, 0]
    model.config.mask_ratio, state = 0.75, torch.get_rng_state()
    for extractor in (saved(model, tmp_path), (model, tiny_processor())):
        assert_close(embed(extractor), expected)
    assert (model.config.mask_ratio, torch.equal(state, torch.get_rng_state())) == (0.75, True)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda tokens: tokens + torch.randn_like(tokens), "other features each time"),
        (torch.zeros_like, "different inputs the same features"),
        (lambda tokens: tokens.no, r"The extractor unnamed:ViTModel failed with a \w+Error: .* pass a function"),
    ],
)
def test_a_network_is_tried_out_when_it_is_loaded(fault, message):
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION))
    model.layernorm.register_forward_hook(lambda module, inputs, tokens: fault(tokens))
    with pytest.raises(relfit.InputError, match=message):
        embed((model, tiny_processor()))


@pytest.mark.parametrize("activation", ["gelu", "relu"])
def test_without_settings_a_feature_file_serves_and_cached_rows_are_computed_again(activation, tmp_path):
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION, hidden_act=activation, initializer_range=0.5))
    earlier = load_extractor(EmbedOptions(extractor=saved(model, tmp_path / "earlier")))
    with_settings, earlier.identity = earlier.identity, replace(earlier.identity, settings=None)
    save_features(embedding_of(PHOTOS, extractor=earlier), tmp_path / "old.npz")
    model.config.hidden_act = "gelu"
    new = embedding_of(PHOTOS, extractor=saved(model, tmp_path / "now"))
    assert (new.embedded, new.warnings) == (2, [])
    assert_close(new.features, torch.from_numpy(embed(f"hf:{tmp_path / 'now'}", cache=False)))
    assert embedding_of(PHOTOS, extractor=f"hf:{tmp_path / 'now'}").embedded == 0
    save_features(new, tmp_path / "new.npz")
    assert len(relfit.embed([tmp_path / "old.npz", tmp_path / "new.npz"])) == 4
    differs = activation != "gelu"
    assert with_settings.conflicts_with(new.identity) == ["hidden_act is relu against gelu"] * differs
    assert with_settings.agrees_with(new.identity) != differs


def test_a_setting_that_one_release_of_a_library_lacks_is_no_conflict():
    one, other = (Identity("hf:x", "00", "", "float32", None, each) for each in ('{"a": 1}', '{"a": 1, "b": 2}'))
    assert (one.agrees_with(other), one.keys == other.keys) == (True, False)


def test_a_model_without_any_processor_runs_and_says_how():
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION))
    with pytest.warns(relfit.InputWarning, match=r"extractor=\(model, processor\)"):
        assert embed(model).shape == (2, 16)


def test_a_pair_serves_the_monitor():
    pair = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION)), tiny_processor()
    real, dark, right = np.random.default_rng(0).integers(256, size=(3, 40, 8, 8, 3), dtype=np.uint8)
    monitor = relfit.Monitor(real, extractor=pair)
    first, second = (monitor.update(samples).distance for samples in (dark // 2, right))
    assert second < first / 10


def test_folders_that_cannot_serve(tmp_path):
    model = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION))
    name, config = saved(model, tmp_path), json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 2}))
    with pytest.raises(relfit.InputError, match=r"is not trained: \d+ of its tensors are missing"):
        embed(name)
    (tmp_path / "preprocessor_config.json").unlink()
    with pytest.raises(relfit.InputError, match="has no image processor"):
        embed(name)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    remote = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    (tmp_path / "config.json").write_text(json.dumps(remote))
    with pytest.raises(relfit.InputError, match="code from its own repository, which relfit never runs"):
        embed(name)
    assert not (tmp_path / "ran").exists()
    shutil.rmtree(tmp_path)
    with pytest.raises(relfit.InputError, match="There is no folder"):
        embed(name)


@pytest.mark.parametrize(
    ("extractor", "message"),
    [
        ("facebook/dinov2-small", "Choose from .*timm:NAME, hf:NAME"),
        ("DINOv2_small", r"Did you mean dinov2-small\?"),
        ("timm:resnet18.a1_in1000", r"Invalid pretrained tag \(a1_in1000\)"),
        ("timm:resnet200", "No pretrained weights"),
        ("hf:nobody/nothing", "cannot be reached. Run once with a network.* hf:FOLDER"),
    ],
)
def test_a_wrong_name_is_told_what_to_do(extractor, message):
    with pytest.raises(relfit.InputError, match=message):
        embed(extractor)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(relfit.InputError, match=r"extra `hub`.*pip install transformers"):
        embed("hf:any/model")


@pytest.mark.parametrize(("status", "advice"), [(403, "permission"), (429, "rate limit"), (503, "later")])
def test_a_refusal_is_not_called_a_lost_connection(status, advice):
    wrapped, answer = LocalEntryNotFoundError("Check your connection."), OSError()
    wrapped.__cause__, answer.response = answer, SimpleNamespace(status_code=status)
    with pytest.raises(relfit.InputError, match=f"answered {status}.*{advice}"):
        raise download_error("some/model", wrapped, "give its folder")


@pytest.mark.parametrize("same_weights", [False, True])
def test_a_loaded_model_gets_the_processor_of_its_own_revision(same_weights, tmp_path, monkeypatch):
    repository, config = tmp_path / "models--some--model", transformers.ViTConfig(**TINY_VISION)
    (repository / "refs").mkdir(parents=True)
    for branch, commit, mean in [("main", "b" * 40, 0), ("v1", "a" * 40, 1)]:
        torch.manual_seed(0 if same_weights else mean)
        saved(transformers.ViTModel(config), repository / "snapshots" / commit, image_mean=[mean] * 3)
        (repository / "refs" / branch).write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    model = transformers.AutoModel.from_pretrained("some/model", revision="v1", cache_dir=tmp_path)
    is_unknown = same_weights and not getattr(model.config, "_commit_hash", None)
    extractor = load_extractor(EmbedOptions(extractor=model))
    assert extractor.identity == identity_of((model, tiny_processor(image_mean=[0 if is_unknown else 1] * 3)))
    assert ("different image processors" in "".join(extractor.warnings)) == is_unknown


@pytest.mark.parametrize("name", ["timm:resnet18.a1_in1k", f"hf:{RESNET}", "dinov2-small", "mnist"])
def test_the_callers_default_device_changes_nothing(name, hub):
    expected = embed(name, cache=False)
    with torch.device("meta"):  # which stands in for a GPU
        found = embed(name, cache=False, device="cpu")
    assert_close(found, torch.from_numpy(expected))


_THREE_NAMES = """import os, sys
for name in [name for name in sys.modules if name.startswith(("huggingface_hub", "transformers"))]:
    del sys.modules[name]  # they read the environment once, when they are imported
import huggingface_hub.constants, numpy, relfit
assert huggingface_hub.constants.ENDPOINT == os.environ["HF_ENDPOINT"]
from transformers.models.auto import auto_factory
auto_factory.is_peft_available = lambda: True  # as for most who train diffusion models
for name in ("dinov2-small", "hf:facebook/dinov2-small", "hf:facebok/dinov2-small"):
    print(relfit.embed(numpy.zeros((1, 8, 8, 3), "u1"), extractor=name).shape)"""


@forks
def test_a_hub_is_asked_only_for_what_is_missing_and_its_refusal_is_explained(hub):
    asked = []

    class EmptyHub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_response(404)
            self.send_header("X-Error-Code", "RepoNotFound")
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_GET = do_HEAD

    with HTTPServer(("127.0.0.1", 0), EmptyHub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        online = {"HF_HUB_OFFLINE": "0", "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}"}
        run = Child(exec, _THREE_NAMES, {}, **online).finish()
        server.shutdown()
    assert run.stdout == "(1, 384)\n" * 2
    assert "facebok/dinov2-small is neither a folder nor a model on Hugging Face. Check its spelling" in run.stderr
    assert not [path for path in asked if "facebook" in path]
