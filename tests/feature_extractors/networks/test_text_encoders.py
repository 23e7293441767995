"""Text encoders that the library would load in spite of what they lack."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers
from huggingface_hub.errors import LocalEntryNotFoundError

from feature_extractors import USUAL_TEXT_ENCODER, EmbedOptions, InputError, TextEncoder
from feature_extractors.networks.hub import file_of

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "dog", "cat", "query", ":"]


def encoder(name):
    return TextEncoder(str(name), EmbedOptions(progress=False))


def saved(folder, keep=lambda key: True, **settings):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    model = transformers.BertModel(
        transformers.BertConfig(vocab_size=len(WORDS), **sizes, initializer_range=0.5, **settings)
    )
    model.save_pretrained(folder)
    state = {key: each for key, each in model.state_dict().items() if keep(key)}
    safetensors.torch.save_file(state, folder / "model.safetensors", {"format": "pt"})
    (folder / "vocab.txt").write_text("\n".join(WORDS))
    return folder


def test_missing_tensors_are_refused_unless_they_are_unused(tmp_path):
    whole, without_pooler = saved(tmp_path / "whole"), saved(tmp_path / "part", lambda key: "pooler" not in key)
    np.testing.assert_allclose(encoder(without_pooler)(["dog"]), encoder(whole)(["dog"]))
    with pytest.raises(InputError, match="some of its tensors are missing"):
        encoder(saved(tmp_path / "broken", lambda key: "query" not in key))


def test_a_models_own_module_is_never_run(tmp_path):
    (saved(tmp_path) / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "modules.json").write_text(json.dumps([{"idx": 0, "name": "0", "path": "", "type": "own.Module"}]))
    with pytest.raises(InputError, match="code from its own repository"):
        encoder(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_folder_without_a_tokenizer(tmp_path):
    (saved(tmp_path) / "vocab.txt").unlink()
    with pytest.raises(InputError, match="could not be loaded"):
        encoder(tmp_path)


@pytest.mark.parametrize("lacking", ["modules.json", "1_Pooling/*", "sentence_bert*", "[tv]o*"])
def test_a_half_downloaded_model_is_not_used(lacking, hub, tmp_path, monkeypatch):
    repository = tmp_path / "models--someone--encoder"
    snapshot = shutil.copytree(hub[USUAL_TEXT_ENCODER], repository / "snapshots" / ("a" * 40), copy_function=link)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert encoder("someone/encoder").limit == 256
    for file in snapshot.glob(lacking):
        file.unlink()
    with pytest.raises(InputError, match=r"someone/encoder (has not been downloaded in full|could not be loaded)"):
        encoder("someone/encoder")


@pytest.mark.parametrize(("status", "has_none"), [(404, True), (403, True), (429, False), (503, False)])
def test_a_hub_in_trouble_does_not_show_that_a_model_has_no_such_file(status, has_none, monkeypatch):
    def download(*names, **options):
        answer = OSError(status)
        answer.response = SimpleNamespace(status_code=status)
        raise LocalEntryNotFoundError("It is not on disk.") from answer

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    with nullcontext() if has_none else pytest.raises(LocalEntryNotFoundError):
        assert file_of("someone/encoder", "modules.json", local_files_only=False) is None


def link(source, target):
    Path(target).symlink_to(Path(source).resolve())


def test_corrected_settings_get_new_vectors(tmp_path):
    texts = [f"dog {'cat ' * count}" for count in range(32)]
    wrong = encoder(saved(tmp_path, hidden_act="relu"))(texts)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"hidden_act": "gelu"}))
    assert np.abs(encoder(tmp_path)(texts) - wrong).max(1).min() > 1e-3


def test_e5_gets_its_prefix(tmp_path):
    plain, e5 = (encoder(saved(tmp_path / name)) for name in ("plain", "e5-small"))
    np.testing.assert_allclose(e5(["dog"]), plain(["query: dog"]), atol=1e-6)


def test_a_prompt_with_more_tokens_than_characters_is_cut(hub):
    korean = "강 " * 100  # each syllable is three tokens
    assert encoder(USUAL_TEXT_ENCODER).cut_short(["a dog", korean]) == [korean]
