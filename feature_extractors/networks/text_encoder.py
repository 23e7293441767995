"""Prompts to vectors, through the cache and sentence-transformers.

That library fills in whatever it cannot find without a word, so a model is checked as it is loaded.
"""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError, import_extra
from feature_extractors.feature_set import check_features
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import TRIAL_TEXTS, check_sound, failure
from feature_extractors.networks.hub import fetch, file_of, needs_own_code
from feature_extractors.networks.transformers_networks import settings_of
from feature_extractors.networks.weights import hash_tensors
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import can_fuse, choose_device, through_linear
from feature_extractors.runtime.placement import evaluating
from feature_extractors.runtime.precision import run_network
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.torch_state import own_random_state
from feature_extractors.storage.cache import Cache

USUAL_TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_CHUNK = 512
_WAY_OUT = "Name another with --text-encoder."

_SETTINGS = {"Transformer": "sentence_bert_config.json", "Pooling": "config.json"}
_E5 = re.compile(r"(^|[/_-])e5-(small|base|large)(?!.*instruct)")


class TextEncoder:
    """From a name or a folder, which are cached, or from a SentenceTransformer or a function of a list of texts."""

    def __init__(self, given: Any, options: EmbedOptions) -> None:
        self._progress, self._identity, self.warnings = Progress(options.progress), None, list[str]()
        self.name, self._model = getattr(given, "__name__", type(given).__name__), given
        self._prefix = _prefix_of(given, "")
        if isinstance(given, str | os.PathLike):
            self.name = os.path.expanduser(given)  # noqa: PTH111
            self._model = _load_text_model(self.name, choose_device(options.device), self._progress)
            self._prefix = _prefix_of(self._model, self.name)
            for layer in self._model.modules() if can_fuse(self._model.device, torch.float32) else ():
                if type(layer) is torch.nn.Linear:
                    layer.forward = partial(through_linear, layer)  # type: ignore[method-assign]
            steps = ", ".join(type(step).__name__ for step in self._model)
            weights = hash_tensors(self._model.state_dict().values())
            settings = _text_settings(self._model, self._prefix)
            identity = Identity(
                f"text:{self.name}", weights, f"{self.limit} tokens, {steps}", "float32", None, settings
            )
            self._identity = identity if options.cache else None
        elif not callable(given):
            raise InputError(f"text_encoder must be a name, a folder or a function; got a {type(given).__name__}.")
        if hasattr(self._model, "encode"):
            check_sound(partial(self._encoded, TRIAL_TEXTS), f"The text encoder {self.name}", _WAY_OUT)
        if self._prefix:
            self._progress.say(f"Each prompt gets the prefix “{self._prefix}”, which {self.name} expects.")

    @property
    def limit(self) -> int | None:
        """The tokens that it reads of a prompt."""
        return getattr(self._model, "max_seq_length", None)

    def __call__(self, texts: Sequence[str]) -> np.ndarray:
        by_length = sorted(range(len(texts)), key=lambda row: len(texts[row]))  # a batch is padded to its longest
        parts = []
        with self._progress.bar("Embedding prompts", len(texts), "prompts") as bar:
            for start in range(0, len(texts), _CHUNK):
                parts.append(self._through_cache([texts[row] for row in by_length[start : start + _CHUNK]]))
                bar.update(len(parts[-1]))
        return np.concatenate(parts)[np.argsort(by_length)]

    def cut_short(self, texts: Sequence[str]) -> list[str]:
        """Those whose end it does not read."""
        tokenizer = getattr(self._model, "tokenizer", None)
        if not (texts and self.limit and tokenizer):
            return []
        whole = [self._prefix + text for text in texts]
        tokens = tokenizer(whole, truncation=True, max_length=self.limit + 1)["input_ids"]
        return [text for text, ids in zip(texts, tokens, strict=True) if len(ids) > self.limit]

    def _through_cache(self, texts: list[str]) -> np.ndarray:
        if self._identity is None:
            return self._encoded(texts)
        keys = [hashlib.sha256(text.encode(errors="replace")).digest() for text in texts]
        with closing(Cache(self._identity)) as cache:
            records = cache.look_up(keys)
            new = {key: text for key, text in zip(keys, texts, strict=True) if key not in records}
            if new:
                fresh = dict(zip(new, map(np.ndarray.tobytes, self._encoded(list(new.values()))), strict=True))
                cache.store(fresh)
                records |= fresh
        self.warnings += [text for text in cache.warnings if text not in self.warnings]
        return np.stack([np.frombuffer(records[key], "<f4") for key in keys])

    def _encoded(self, texts: list[str]) -> np.ndarray:
        is_library = hasattr(self._model, "encode")
        options = {"prompt": self._prefix} if self._prefix else {}
        encode = partial(self._model.encode, show_progress_bar=False, **options) if is_library else self._model
        try:
            with evaluating(self._model):
                vectors = to_numpy(run_network(lambda: encode(texts)))
        except Exception as error:
            if is_library:
                raise failure(f"The text encoder {self.name}", error, _WAY_OUT) from error
            raise
        check_features(vectors, f"The text encoder {self.name}")
        if len(vectors) != len(texts):
            raise InputError(f"The text encoder {self.name} gave {len(vectors)} rows for {len(texts)} prompts.")
        return vectors.astype("<f4")


def _load_text_model(name: str, device: torch.device, progress: Progress) -> Any:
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


def _prefix_of(model: Any, name: str) -> str:
    """What it was trained to see before a short text. E5 says so only in its documentation."""
    prompts = getattr(model, "prompts", None) or {}
    declared = prompts.get(getattr(model, "default_prompt_name", None)) or prompts.get("query")
    return declared or ("query: " if _E5.search(name) else "")


def _text_settings(model: Any, prefix: str) -> str:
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
        first, second = (loaded.encode(TRIAL_TEXTS, show_progress_bar=False) for loaded in (model, load()))
    if not np.allclose(first, second, rtol=1e-3, atol=1e-5):
        raise InputError(f"{name} is not trained: some of its tensors are missing, and would be filled with noise.")
    return model
