"""Loading a model of sentence-transformers, which fills in whatever it cannot find without a word."""

import hashlib
import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from feature_extractors.errors import InputError, import_extra
from feature_extractors.networks.hub import fetch, file_of, needs_own_code
from feature_extractors.networks.soundness import TEXTS
from feature_extractors.networks.transformers_networks import settings_of
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.torch_state import own_random_state

_SETTINGS = {"Transformer": "sentence_bert_config.json", "Pooling": "config.json"}
_E5 = re.compile(r"(^|[/_-])e5-(small|base|large)(?!.*instruct)")


def load_text_model(name: str, device: torch.device, progress: Progress) -> Any:
    library = import_extra("sentence_transformers", "hub", "Reading prompts")

    def load(place: str, **options: bool) -> Any:
        _check_modules(name, options["local_files_only"])
        model = _without_random_weights(
            partial(library.SentenceTransformer, place, device=str(device), **options), name
        )
        tokenizer: Any = getattr(model, "tokenizer", None)
        if hasattr(tokenizer, "all_special_tokens") and len(tokenizer) <= len(tokenizer.all_special_tokens):
            raise FileNotFoundError("its tokenizer is missing, so it would know no words.")
        return model

    return fetch(name, load, progress, "give its folder with --text-encoder").float()


def prefix_of(model: Any, name: str) -> str:
    """What it was trained to see before a short text. E5 says so only in its documentation."""
    prompts = getattr(model, "prompts", None) or {}
    declared = prompts.get(getattr(model, "default_prompt_name", None)) or prompts.get("query")
    return declared or ("query: " if _E5.search(name) else "")


def text_settings(model: Any, prefix: str) -> str:
    """All that decides its vectors, apart from its weights."""
    configs = [settings_of(step.auto_model.config) for step in model if hasattr(step, "auto_model")]
    steps = [step.get_config_dict() for step in model if hasattr(step, "get_config_dict")]
    vocabulary = sorted(model.tokenizer.get_vocab().items()) if hasattr(model.tokenizer, "get_vocab") else []
    described = [configs, steps, vocabulary, getattr(model.tokenizer, "do_lower_case", None), prefix]
    return json.dumps(
        {"digest": hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()}
    )


def _check_modules(name: str, local_files_only: bool) -> None:
    """Before release 6, the library runs the modules of any folder, such as one in the hub's cache, in spite of
    `trust_remote_code`. And without a module's settings it would pool in another way, or read other tokens."""
    is_folder = Path(name).is_dir()
    listing = Path(name, "modules.json") if is_folder else file_of(name, "modules.json", local_files_only)
    for module in json.loads(listing.read_text("utf-8")) if listing and listing.exists() else ():
        if not module["type"].startswith("sentence_transformers."):
            raise needs_own_code(name)
        settings = _SETTINGS.get(module["type"].rpartition(".")[2])
        if settings and not is_folder:
            file_of(name, f"{module['path']}/{settings}".lstrip("/"), local_files_only)


def _without_random_weights(load: Any, name: str) -> Any:
    """If loading drew random numbers, a second model shows whether they reach the vectors. A pooler's do not."""
    with own_random_state(0):
        before, model = torch.get_rng_state(), load()
        if torch.equal(before, torch.get_rng_state()):
            return model
        first, second = (each.encode(TEXTS, show_progress_bar=False) for each in (model, load()))
    if not np.allclose(first, second, rtol=1e-3, atol=1e-5):
        raise InputError(f"{name} is not trained: some of its tensors are missing, and would be filled with noise.")
    return model
