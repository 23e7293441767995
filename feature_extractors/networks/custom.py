"""A user's own network: a module, a function, or a `torch.export` file. Each takes RGB in [0, 1]."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from feature_extractors.errors import InputError, as_remark
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import (
    Extractor,
    Network,
    Runtime,
    as_grey,
    as_rgb,
    resize_smoothly,
)
from feature_extractors.networks.weights import hash_file, hash_module
from feature_extractors.runtime.placement import (
    Placement,
    evaluating,
    first_that_fits,
    is_out_of_memory,
    modules_behind,
    placements_of,
)

USERS_OWN = ("custom:", "unnamed:", "exported:")  # network names that are not enough to load the network
_ABOUT_SHAPES = re.compile(r"channel|shape|size|dimension", re.IGNORECASE)
_UNSEEN_WEIGHTS = (
    "The extractor's features are not cached, because it calls a module that relfit cannot find beforehand, to see "
    "whether its weights have changed. Give the module, a method of it, or a function that names it."
)


class Custom(Extractor):
    cpu_batch_size = 64

    def __init__(self, runtime: Runtime, function: Callable[[Tensor], Any], name: str | None = None) -> None:
        self._function = function
        self._device = runtime.device if runtime.device_is_given else None
        # The network is the user's, so the images go to it and it stays where it is.
        super().__init__(replace(runtime, device=placements_of(function, device=self._device)[0].device))
        self._channels: Callable[[Tensor], Tensor] | None = None
        # Nothing tells when a function's code has changed, so only its author can vouch for cached features.
        self.cacheable = name is not None
        label = f"custom:{name}" if name else "unnamed:" + getattr(function, "__name__", type(function).__name__)
        digest = hash_module(function) if isinstance(function, torch.nn.Module) else None
        self.identity = Identity(label, digest, "RGB in [0, 1]", runtime.precision)

    @property
    def cache_identity(self) -> Identity:
        """A function's modules count here alone, since they may hold more than its network, such as a generator."""
        modules = [] if self.identity.weights else modules_behind(self._function)
        return replace(self.identity, weights=hash_module(torch.nn.ModuleList(modules))) if modules else self.identity

    def preprocess(self, images: Tensor) -> Tensor:
        return images / 255

    def build(self) -> Network:
        return self._run

    def _run(self, images: Tensor) -> Tensor:
        if self._channels is not None:
            return self._apply(self._channels(images))
        try:
            features, self._channels = self._apply(as_rgb(images)), as_rgb
        except RuntimeError as colour_error:
            if is_out_of_memory(colour_error):
                raise
            failed = InputError(
                f"The extractor failed on images of shape {tuple(as_rgb(images).shape)}: {colour_error}"
            )
            if not _ABOUT_SHAPES.search(str(colour_error)):  # as when a network for grey images gets three channels
                raise failed from colour_error
            try:
                features, self._channels = self._apply(as_grey(images)), as_grey
            except RuntimeError as error:
                raise error if is_out_of_memory(error) else failed from colour_error
            if images.shape[1] > 1:
                self.warnings = [*self.warnings, as_remark("The extractor takes one channel, so it saw grey images.")]
        return features

    def on(self, device: torch.device) -> Extractor:
        moved = super().on(device)
        assert isinstance(moved, Custom)
        moved._device = device
        return moved

    def _apply(self, images: Tensor) -> Tensor:
        def run(placement: Placement) -> Tensor:
            with evaluating(self._function) as unforeseen, _autocast(replace(self.runtime, device=placement.device)):
                output = self._function(placement.put(images).contiguous())
            if self.cacheable and any(module.state_dict() for module in unforeseen):
                self.cacheable, self.warnings = False, [*self.warnings, as_remark(_UNSEEN_WEIGHTS)]
            return _as_features(output, len(images))

        advice = "Say where its network is with device=, and have the function convert the images to the type it needs."
        return first_that_fits(placements_of(self._function, device=self._device), run, "The extractor", advice)


class Exported(Extractor):
    """A `.pt2` file. Images are brought to the channels, size and batch size that it was exported for."""

    def __init__(self, runtime: Runtime, path: Path) -> None:
        super().__init__(runtime)
        self._path = path
        digest = hash_file(path)
        try:
            with path.open("rb") as file:
                self._program = torch.export.load(file)
            (name,) = self._program.graph_signature.user_inputs
            example = next(node for node in self._program.graph.nodes if node.name == name).meta["val"]
            batch, self._channel_count, *self._size = example.shape
        except Exception as error:
            raise InputError(
                f"{path} is not a torch.export file of a network with one input of shape "
                f"(n, channels, height, width): {str(error).splitlines()[0]}"
            ) from error
        self._batch_bounds = self._bounds(batch)
        self.identity = Identity(f"exported:{path.stem}", digest, "RGB in [0, 1]", runtime.precision)

    def preprocess(self, images: Tensor) -> Tensor:
        height, width = (
            int(np.clip(length, *self._bounds(wanted)))
            for length, wanted in zip(images.shape[2:], self._size, strict=True)
        )
        images = resize_smoothly(images, (height, width)) / 255
        return (as_grey if self._channel_count == 1 else as_rgb)(images).contiguous()

    def build(self) -> Network:
        from torch.export.passes import move_to_device_pass

        if any(_uses_training_mode(node) for node in self._program.graph.nodes):
            raise InputError(
                f"{self._path} was exported in training mode, so an image's features would depend on its batch "
                "or on chance. Call .eval() before torch.export.export."
            )
        module = move_to_device_pass(self._program, self.runtime.device).module()
        smallest, largest = self._batch_bounds

        def run_padded(images: Tensor) -> Tensor:
            padded = torch.cat([images, images[:1].expand(max(0, smallest - len(images)), -1, -1, -1)])
            with _autocast(self.runtime):
                return _as_features(module(padded), len(padded))[: len(images)]

        return lambda images: torch.cat([run_padded(batch) for batch in images.split(largest)])

    def _bounds(self, length: Any) -> tuple[int, int]:
        if isinstance(length, int):
            return length, length
        allowed = self._program.range_constraints[length.node.expr]
        return int(allowed.lower), int(min(allowed.upper, 2**31))


def _uses_training_mode(node: torch.fx.Node) -> bool:
    schema = getattr(node.target, "_schema", None)
    names = [argument.name for argument in schema.arguments] if schema else []
    arguments: dict[str, Any] = dict(zip(names, node.args, strict=False)) | dict(node.kwargs)
    return arguments.get("training") is True or (arguments.get("train") is True and arguments.get("p") != 0)


def _autocast(runtime: Runtime) -> Any:
    return nullcontext() if runtime.dtype == torch.float32 else torch.autocast(runtime.device.type, runtime.dtype)


def _as_features(output: Any, count: int) -> Tensor:
    if isinstance(output, list | tuple) and len(output) == 1:
        output = output[0]
    if not isinstance(output, Tensor | np.ndarray) or output.shape[:1] != (count,):
        got = f"shape {tuple(output.shape)}" if hasattr(output, "shape") else type(output).__name__
        raise InputError(f"The extractor must return one row for each of its {count} images; it returned {got}.")
    return (output if isinstance(output, Tensor) else torch.as_tensor(output, device="cpu")).reshape(count, -1)
