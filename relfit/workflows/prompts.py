"""Each row's prompt, from wherever the caller says that they are, and the groups that shared prompts make."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch

from feature_extractors import (
    PROMPTS,
    USUAL_TEXT_ENCODER,
    EmbedOptions,
    FeatureSet,
    Field,
    InputError,
    Progress,
    PromptTable,
    Supply,
    TextEncoder,
    as_values,
    check_features,
    check_same_width,
    is_array,
    is_table,
    printable,
    prompts_of,
    to_numpy,
)
from relfit.core.sets import Samples, Sets, by_set_name, check_row_count, components_of
from relfit.discrepancies.critics_ratings import Pairs
from relfit.exhibits.words import VECTOR, wording_of
from relfit.results.following import PromptSource

_MANY_CUT = 0.05


class PromptFinder:
    """Finds a set's prompts where the caller says that they are."""

    def __init__(self, given: Any, supplies: Sets[Supply]) -> None:
        self._vectors: dict[str, np.ndarray] = {}  # of the prompts that were given as embeddings
        if isinstance(given, Mapping) and len(supplies.models) == 1 and "model" not in supplies.named:
            given = {next(iter(supplies.models)) if key == "model" else key: prompts for key, prompts in given.items()}
        self.given = by_set_name(given, supplies, "prompts") if isinstance(given, Mapping) else {}
        self._shared = [] if given is True or isinstance(given, Mapping) else _tables(given)

    def field_of(self, name: str, supply: Supply) -> Field:
        given = _stacked(self.given.get(name, True), name)
        if given is True or is_table(given):
            field = prompts_of(supply, name, self._shared if given is True else _tables(given))
        elif is_array(given) and to_numpy(given).dtype.kind in "fiub":
            vectors = to_numpy(given)
            check_features(vectors, f"prompts: the embeddings of {name}")
            rows = np.ascontiguousarray(vectors, np.float32)
            keys = [f"{VECTOR}{int.from_bytes(hashlib.blake2b(row, digest_size=16).digest())}" for row in rows]
            self._vectors |= dict(zip(keys, rows, strict=True))
            field = Field("the embeddings that were given", [(key,) for key in keys])
        elif hasattr(given, "__iter__") and not isinstance(given, Mapping):
            field = Field("the list that was given", list(map(as_values, given)))
        else:
            raise InputError(
                f"prompts: those of {name} must be a table, a list or an array; got {type(given).__name__}."
            )
        check_row_count(field.values, supply.count, "prompts", name)
        bare = [file for file, prompts in zip(supply.names, field.values, strict=True) if not prompts]
        if bare:
            raise InputError(
                f"{name}: {len(bare):,} of its {supply.count:,} images have no prompt in {field.origin}, such as "
                f"{bare[0]}. Give every image one, or leave those out."
            )
        return field


class Prompts(PromptFinder):
    """Making one finds and checks them all, before any image is embedded. A set without a supply is added later."""

    def __init__(self, given: Any, text_encoder: Any, supplies: Sets[Supply], options: EmbedOptions) -> None:
        super().__init__(given, supplies)
        self._text_encoder = text_encoder or USUAL_TEXT_ENCODER
        self._options = options
        self.column = dict[str, np.ndarray]()
        self.sources = dict[str, PromptSource]()
        for name, supply in supplies.reference_first.items():
            if supply is not None:
                self._read(name, supply)
        self.encoder: TextEncoder | None = None
        self._load_encoder()

    def add(self, name: str, supply: Supply) -> None:
        self._read(name, supply)
        self._load_encoder()

    def _read(self, name: str, supply: Supply) -> None:
        field = self.field_of(name, supply)
        file = supply.names[0]
        prompt = wording_of(field.values[0])
        self.column[name], self.sources[name] = (
            np.fromiter(field.values, object),
            PromptSource(field.origin, file, prompt),
        )
        example = f", such as “{prompt}” for {file}" if prompt else ""
        Progress(self._options.progress).say(f"{name}: prompts from {field.origin}{example}.")

    def _load_encoder(self) -> None:
        if self.encoder is None and any(source.prompt for source in self.sources.values()):
            self.encoder = TextEncoder(self._text_encoder, self._options)

    def groups(self, declared: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Rows that share a prompt, a caption or a `declared` group are one group. A set with no such rows has none."""
        keys: dict[object, int] = {}
        links = [
            (name, row, keys.setdefault(key, len(keys)))
            for name, column in self.column.items()
            for row, prompts in enumerate(column)
            for key in [*map(plain_prompt, prompts), *([(declared[name][row],)] if name in declared else [])]
        ]
        starts = dict(zip(self.column, np.cumsum([len(keys), *map(len, self.column.values())]).tolist(), strict=False))
        size = len(keys) + sum(map(len, self.column.values()))
        components = components_of(np.transpose([(starts[name] + row, key) for name, row, key in links]), size)
        is_shared = np.bincount(components[len(keys) :]) > 1
        by_set = {name: components[start : start + len(self.column[name])] for name, start in starts.items()}
        return {name: ids.astype(str) for name, ids in by_set.items() if is_shared[ids].any()}

    def pairs(self, samples: Samples) -> dict[str, Pairs]:
        """On the CPU, since the critic's work is small."""
        texts = [text for text in _distinct(samples.prompts.values()) if text not in self._vectors]
        vectors = self._vectors | (dict(zip(texts, self.encoder(texts), strict=True)) if self.encoder else {})
        check_same_width(
            {
                f"the embedding of {name}'s prompts": len(vectors[column[0][0]])
                for name, column in samples.prompts.items()
            }
        )
        return {
            name: Pairs(
                samples.named[name].to("cpu", torch.float32),
                torch.from_numpy(np.stack([vectors[text] for prompts in column for text in prompts])),
                torch.from_numpy(np.arange(len(column)).repeat(list(map(len, column)))),
            )
            for name, column in samples.prompts.items()
        }

    def warnings(self) -> Iterator[str]:
        if self.encoder is None:
            return
        yield from self.encoder.warnings
        for name, column in self.column.items():
            texts = _distinct([column])
            cut = self.encoder.cut_short(texts)
            if len(cut) >= _MANY_CUT * len(texts):
                yield (
                    f"{name}: {len(cut):,} of its {len(texts):,} prompts are longer than the {self.encoder.limit} "
                    f"tokens that the text encoder reads, such as “{cut[0][:60]}…”. Their ends were not judged. "
                    "Name another with --text-encoder."
                )


def tip_about_prompts(supplies: Sets[Supply]) -> str | None:
    for name, supply in supplies.models.items():
        with suppress(InputError):
            field = None if isinstance(supply.whole, FeatureSet | None) else supply.field(PROMPTS, [0])
            if field:
                return printable(
                    f"Tip: {name} has prompts in {field.origin}. With --prompts, or prompts=True, "
                    "relfit also tests whether the images follow them."
                )
    return None


def _stacked(given: Any, name: str) -> Any:
    """A list with a vector of real numbers for each row is an array of embeddings. Whole numbers may be ids."""
    if not isinstance(given, list | tuple) or not given or not all(map(_is_vector, given)):
        return given
    widths = sorted(set(map(len, given)))
    if len(widths) > 1:
        raise InputError(f"prompts: the embeddings of {name} differ in their length, from {widths[0]} to {widths[-1]}.")
    return np.stack(list(map(to_numpy, given)))


def _is_vector(cell: Any) -> bool:
    if is_array(cell):
        return cell.ndim == 1 and to_numpy(cell).dtype.kind == "f"
    return (
        isinstance(cell, list | tuple)
        and any(isinstance(value, float | np.floating) for value in cell)
        and all(isinstance(value, Real) for value in cell)
    )


def _tables(given: Any) -> list[PromptTable]:
    listed = given if isinstance(given, list | tuple) else [given]
    if not all(map(is_table, listed)) or any(
        isinstance(item, str) and "." not in item[-9:].rstrip(".") for item in listed[1:]
    ):
        raise InputError(
            "prompts must be True, the paths of tables, or a dict by the sets' names. "
            'Give a list of prompts as in {"model": […], "reference": […]}.'
        )
    return list(map(PromptTable.read, listed))


def _distinct(columns: Any) -> list[str]:
    return list(dict.fromkeys(text for column in columns for prompts in column for text in prompts))


def plain_prompt(prompt: str) -> str:
    """Case, spaces and punctuation do not make another prompt."""
    return " ".join(re.findall(r"[^\s.,;:!?'\"]+", prompt.casefold()))
