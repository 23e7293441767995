"""Prompts to vectors, through sentence-transformers and the cache."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import torch

from feature_extractors.arrays import to_numpy
from feature_extractors.errors import InputError
from feature_extractors.feature_set import check_features
from feature_extractors.identity import Identity
from feature_extractors.networks.soundness import TEXTS, check_sound, failure
from feature_extractors.networks.text_models import load_text_model, prefix_of, text_settings
from feature_extractors.networks.weights import hash_tensors
from feature_extractors.options import EmbedOptions
from feature_extractors.runtime.devices import choose_device
from feature_extractors.runtime.eval_mode import evaluating
from feature_extractors.runtime.precision import run_network
from feature_extractors.runtime.processor import can_fuse, through_linear
from feature_extractors.runtime.progress import Progress
from feature_extractors.storage.cache import Cache

USUAL_TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_CHUNK = 512
_WAY_OUT = "Name another with --text-encoder."


class TextEncoder:
    """From a name or a folder, which are cached, or from a SentenceTransformer or a function of a list of texts."""

    def __init__(self, given: Any, options: EmbedOptions) -> None:
        self._progress, self._identity, self.warnings = Progress(options.progress), None, list[str]()
        self.name, self._model = getattr(given, "__name__", type(given).__name__), given
        self._prefix = prefix_of(given, "")
        if isinstance(given, str | os.PathLike):
            self.name = os.path.expanduser(given)  # noqa: PTH111
            self._model = load_text_model(self.name, choose_device(options.device), self._progress)
            self._prefix = prefix_of(self._model, self.name)
            for layer in self._model.modules() if can_fuse(self._model.device, torch.float32) else ():
                if type(layer) is torch.nn.Linear:
                    layer.forward = partial(through_linear, layer)  # type: ignore[method-assign]
            steps = ", ".join(type(step).__name__ for step in self._model)
            weights = hash_tensors(self._model.state_dict().values())
            settings = text_settings(self._model, self._prefix)
            identity = Identity(
                f"text:{self.name}", weights, f"{self.limit} tokens, {steps}", "float32", None, settings
            )
            self._identity = identity if options.cache else None
        elif not callable(given):
            raise InputError(f"text_encoder must be a name, a folder or a function; got a {type(given).__name__}.")
        if hasattr(self._model, "encode"):
            check_sound(partial(self._encoded, TEXTS), f"The text encoder {self.name}", _WAY_OUT)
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
        if not (self.limit and (tokenizer := getattr(self._model, "tokenizer", None))):
            return []
        whole = [self._prefix + text for text in texts]
        tokens = tokenizer(whole, truncation=True, max_length=self.limit + 1)["input_ids"] if texts else []
        return [text for text, own in zip(texts, tokens, strict=True) if len(own) > self.limit]

    def _through_cache(self, texts: list[str]) -> np.ndarray:
        if self._identity is None:
            return self._encoded(texts)
        keys = [hashlib.sha256(text.encode(errors="replace")).digest() for text in texts]
        with closing(Cache(self._identity)) as cache:
            by_key = dict(zip(keys, texts, strict=True))
            records = cache.look_up(keys)
            if new := {key: text for key, text in by_key.items() if key not in records}:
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
