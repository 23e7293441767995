"""Any image model of transformers, by name or as the user has loaded it, with its own image processor."""

import hashlib
import inspect
import json
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from feature_extractors.errors import InputError, as_remark, import_extra
from feature_extractors.identity import Identity
from feature_extractors.images.decode import to_pillow
from feature_extractors.networks.custom import Custom
from feature_extractors.networks.extractor import (
    IMAGENET_MEAN,
    IMAGENET_STD,
    Network,
    Pretrained,
    Runtime,
    failure,
)
from feature_extractors.networks.hub import building_quietly, fetch, is_unreachable, revisions_on_disk
from feature_extractors.networks.weights import hash_tensors, load_weights, wrong_weights
from feature_extractors.paths import expanded
from feature_extractors.runtime.progress import Progress

_WAY_OUT = "give its folder as hf:FOLDER"
# Settings of a processor that change no pixel, and that only some releases of transformers list.
_NOT_PREPROCESSING = {"image_processor_type", "processor_class", "data_format", "default_to_square", "do_convert_rgb"}
# Settings of a model that are about training it, saving it, or its other parts.
_NO_EFFECT = re.compile(
    r"^(_|output_|out_|decoder_)|drop|initializer|label|token_id|mask_ratio|dtype|version|architectures|num_classes"
    r"|return_dict|use_cache|problem_type|stage_names|pretrained_cfg|gradient_checkpointing"
)
_IF_IT_FAILS = "Try timm:NAME if it is one of timm's, or pass a function that runs it."


class FromHub(Pretrained):
    """`hf:NAME`."""

    way_out = _IF_IT_FAILS

    def __init__(self, runtime: Runtime, weights: Path | None, name: str, progress: Progress) -> None:
        super().__init__(runtime)
        transformers = import_extra("transformers", "hub", f"The extractor hf:{name}")
        folder = expanded(name)
        name = str(folder.resolve()) if folder.is_dir() else name
        config = fetch(name, transformers.AutoConfig.from_pretrained, progress, _WAY_OUT)
        self._processor = _own_processor(name, progress)
        if self._processor is None:
            raise InputError(f"{name} has no image processor, so it is not a model of images, or was saved without it.")
        self.model = load_model(name, config, weights, progress, _WAY_OUT)
        self.identity = Identity(
            f"hf:{name}",
            digest_of(self.model),
            _describe(self._processor),
            runtime.precision,
            settings=_settings(self.model),
        )

    def prepare(self, picture: np.ndarray) -> np.ndarray:
        return _processed(self._processor, picture)

    def preprocess(self, images: Tensor) -> Tensor:
        return images.to(self.runtime.dtype)

    def build(self) -> Network:
        return partial(image_features, self.place(self.model))


class UsersModel(Custom):
    """A model that is already loaded. Like any module of the user's, it stays where it is and as it is."""

    cpu_batch_size = 8
    way_out = _IF_IT_FAILS

    def __init__(self, runtime: Runtime, model: Any, processor: Any, name: str | None, progress: Progress) -> None:
        super().__init__(runtime, partial(image_features, model), name)
        origin = model.name_or_path
        given = getattr(processor, "image_processor", processor)
        self._processor, *others = [given] if given else _possible_processors(model, progress)
        if others:
            self.warnings = [
                f"{origin} has revisions with different image processors, and the model does not tell which it is. "
                "The main branch's was used, if it is among them. To choose, pass extractor=(model, processor)."
            ]
        if self._processor is None:
            self._processor, origin = _usual_processor(model.config), ""
            self.warnings = [
                as_remark(
                    f"No image processor was found for the {type(model).__name__}, so images were resized to its input "
                    "size and standardised as for ImageNet. To use its own, pass extractor=(model, processor)."
                )
            ]
        dtype = str(model.dtype).removeprefix("torch.")
        self.identity = replace(
            self.identity,
            network=f"custom:{name}" if name else f"hf:{origin}" if origin else f"unnamed:{type(model).__name__}",
            weights=digest_of(model),
            preprocessing=_describe(self._processor),
            precision=runtime.precision if dtype == "float32" else dtype,
            settings=_settings(model),
        )

    def build(self) -> Network:
        return self._apply  # its processor has settled the channels

    def prepare(self, picture: np.ndarray) -> np.ndarray:
        return _processed(self._processor, picture)

    def preprocess(self, images: Tensor) -> Tensor:
        return images


def model_and_processor(extractor: object) -> tuple[Any, Any] | None:
    """If this is a model of transformers, alone or with its processor in either order."""
    parts = list(extractor) if isinstance(extractor, tuple | list) else [extractor]
    modelling = sys.modules.get("transformers.modeling_utils")  # whoever has such a model has imported it
    models = [part for part in parts if modelling and isinstance(part, modelling.PreTrainedModel)]
    if len(models) != 1 or len(parts) > 2:
        return None
    return models[0], next((part for part in parts if part is not models[0]), None)


def load_model(name: str, config: Any, weights: Path | None, progress: Progress, way_out: str) -> Any:
    """In float32. Transformers fills missing weights with noise, which here is an error, except in a pooler."""
    import transformers

    saved_as = (config.architectures or [""])[0]
    # For these, the general class would add a text tower, or drop the projection.
    is_one_tower = saved_as.endswith("WithProjection") or (
        _is_classifier(saved_as) and hasattr(config, "vision_config")
    )
    kind = getattr(transformers, saved_as, None) if is_one_tower else None
    options = {"config": config, "dtype": torch.float32, "output_loading_info": True}
    if weights is None:
        load = partial((kind or transformers.AutoModel).from_pretrained, **options)
        model, loaded = fetch(name, load, progress, way_out)
    else:
        state, kind = load_weights(weights), kind or transformers.MODEL_MAPPING[type(config)]
        try:
            with building_quietly():
                model, loaded = kind.from_pretrained(None, state_dict=state, **options)
        except (RuntimeError, ValueError) as error:
            raise wrong_weights(weights, name, "their shapes are not its own.") from error
    missing = sorted(key for key in loaded["missing_keys"] if "pooler." not in key)
    if missing:
        lack = f"{len(missing)} of its tensors are missing, such as {missing[0]}."
        raise wrong_weights(weights, name, lack) if weights else InputError(f"{name} is not trained: {lack}")
    return model


def image_features(model: Any, pixels: Tensor) -> Tensor:
    """Projected if the model projects, else pooled by a trained pooler, else the class token, else the mean."""
    network = _image_part(model)
    with _unmasked(network, pixels) as options:
        output = getattr(network, "get_image_features", network)(pixel_values=pixels, **options)
    if isinstance(output, Tensor):
        features = output
    else:
        pooled = [] if _untrained_pooler(network) else ["pooler_output"]
        wanted = ["image_embeds", *pooled, "last_hidden_state"]
        outputs = (getattr(output, key, None) for key in wanted)
        tensors = [value for value in outputs if isinstance(value, Tensor)]
        if not tensors:
            raise InputError(f"A {type(model).__name__} gives no features of an image. Pass its vision encoder.")
        features = tensors[0]
    if features.ndim == 3:
        has_class_token = any(name.endswith(("cls_token", "class_embedding")) for name, _ in network.named_parameters())
        return features[:, 0] if has_class_token else features.mean(1)
    return features.mean((2, 3)) if features.ndim == 4 else features


def digest_of(model: Any) -> str:
    """Of the weights that the features depend on. An untrained pooler's are new at each loading."""
    network = _image_part(model)
    unused = "pooler." if _untrained_pooler(network) else ()
    return hash_tensors(tensor for key, tensor in network.state_dict().items() if not key.startswith(unused))


def settings_of(config: Any) -> dict[str, Any]:
    return {key: value for key, value in json.loads(config.to_json_string(False)).items() if not _NO_EFFECT.search(key)}


def _settings(model: Any) -> str:
    return json.dumps(settings_of(getattr(model.config, "vision_config", model.config)), sort_keys=True)


def _image_part(model: Any) -> Any:
    """Without a head for some task. Some models call their bare layers the base model, and those take no pixels."""
    if hasattr(model, "get_image_features") or hasattr(model, "visual_projection"):
        return model
    part = (
        getattr(model, "vision_model", model.base_model) if _is_classifier(type(model).__name__) else model.base_model
    )
    return part if "pixel_values" in inspect.signature(part.forward).parameters else model


def _is_classifier(class_name: str) -> bool:
    return class_name.endswith("ForImageClassification")


@contextmanager
def _unmasked(network: Any, pixels: Tensor) -> Iterator[dict[str, Tensor]]:
    """A masked autoencoder would shuffle its patches and hide most. Yields the input that keeps them in order."""
    config = getattr(network, "config", None)
    if config is None or not hasattr(config, "mask_ratio"):
        yield {}
        return
    patches = torch.arange(pixels[0, 0].numel() // config.patch_size**2, device=pixels.device)
    usual, config.mask_ratio = config.mask_ratio, 0.0
    try:
        yield {"noise": patches.float().expand(len(pixels), -1)}
    finally:
        config.mask_ratio = usual


def _untrained_pooler(network: Any) -> bool:
    """Any training moves a layer's biases off zero. That tells even once the model has been saved again."""
    layers = getattr(network, "pooler", None)
    return isinstance(layers, nn.Module) and any(
        isinstance(layer, nn.Linear) and layer.bias is not None and not layer.bias.any() for layer in layers.modules()
    )


def _possible_processors(model: Any, progress: Progress) -> list[Any]:
    """Newer releases of transformers do not record a model's revision, but the hub's cache has its weights."""
    name, recorded = model.name_or_path, getattr(model.config, "_commit_hash", None)
    folders = [] if recorded or Path(name).is_dir() else revisions_on_disk(name)
    processors = {}
    for folder in folders:
        with suppress(InputError):  # offline, an earlier revision may lack its processor
            processors[folder] = _own_processor(name, progress, folder.name)
    if len(_distinct(processors.values())) > 1:
        with building_quietly():
            loaded = ((folder, type(model).from_pretrained(folder, dtype=model.dtype)) for folder in processors)
            processors = {
                folder: processors[folder] for folder, other in loaded if digest_of(other) == digest_of(model)
            } or processors
    return _distinct(processors.values()) or [_own_processor(name, progress, recorded)]


def _distinct(processors: Iterable[Any]) -> list[Any]:
    return list({_describe(processor): processor for processor in processors if processor}.values())


def _own_processor(name: str, progress: Progress, revision: str | None = None) -> Any:
    from transformers import AutoImageProcessor

    def load(place: str, **options: bool) -> Any:
        try:
            return AutoImageProcessor.from_pretrained(place, revision=revision, **options)
        except OSError as error:
            if is_unreachable(error) or (options["local_files_only"] and not Path(name).is_dir()):
                raise
            return None

    return fetch(name, load, progress, _WAY_OUT, revision) if name else None


def _usual_processor(config: Any) -> Any:
    from transformers import ViTImageProcessor

    side = getattr(getattr(config, "vision_config", config), "image_size", 224)
    size = dict(zip(("height", "width"), np.broadcast_to(side, 2).tolist(), strict=True))
    return ViTImageProcessor(size=size, image_mean=IMAGENET_MEAN, image_std=IMAGENET_STD)


def _processed(processor: Any, picture: np.ndarray) -> np.ndarray:
    try:
        pixels = processor(images=to_pillow(picture).convert("RGB"), return_tensors="pt")["pixel_values"]
    except Exception as error:
        raise failure(f"The extractor's {type(processor).__name__}", error, _IF_IT_FAILS) from error
    if pixels.ndim != 4 or len(pixels) != 1:
        raise InputError(
            f"{type(processor).__name__} cuts an image into parts. Pass a function that runs it and the model instead."
        )
    return pixels[0].permute(1, 2, 0).float().numpy()


def _describe(processor: Any) -> str:
    settings = {key: value for key, value in json.loads(processor.to_json_string()).items() if value is not None}
    kept = json.dumps({key: settings[key] for key in sorted(settings.keys() - _NOT_PREPROCESSING)}, sort_keys=True)
    return f"image processor {hashlib.sha256(kept.encode()).hexdigest()[:8]}"
