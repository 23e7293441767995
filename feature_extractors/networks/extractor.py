"""What every network offers: pictures in, one row of features for each out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from feature_extractors.errors import InputError
from feature_extractors.identity import Identity
from feature_extractors.images.decode import to_pillow
from feature_extractors.runtime.devices import Arriving, stacked_on
from feature_extractors.runtime.placement import is_out_of_memory
from feature_extractors.runtime.precision import run_network
from feature_extractors.runtime.torch_state import building_a_network

Network = Callable[[Tensor], Tensor]

IMAGENET_MEAN, IMAGENET_STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
PRECISIONS = {"float32": torch.float32, "tf32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}

_RAMP = np.arange(64 * 64 * 3).reshape(64, 64, 3)
_TRIAL_PICTURES = [(_RAMP // 48).astype(np.uint8), (_RAMP * 37 % 256).astype(np.uint8)]
TRIAL_TEXTS = ["a dog runs on the beach", "two old cars"]
_ROUNDING = 1e-3  # of the gap between the two inputs' features


@dataclass(frozen=True)
class Runtime:
    """Where and how a network runs."""

    device: torch.device
    precision: str = "float32"
    batch_size: int | None = None
    device_is_given: bool = True  # rather than the default

    @property
    def dtype(self) -> torch.dtype:
        return PRECISIONS[self.precision]


class Extractor(ABC):
    """A new network sets `identity`, and defines `preprocess` and `build`."""

    identity: Identity
    cacheable = True
    warnings: Sequence[str] = ()
    fast = False  # embedding costs no more than reading, so looking the files over first would gain nothing
    spatial_width = 0  # of further features, for sFID, that follow each row's own
    cpu_batch_size = 16
    gpu_batch_size = 128
    # What to do if it fails. A network that has one is somebody else's: it is tried out first, and its errors are ours.
    way_out = ""
    _fitting_batch: int | None = None  # since a larger one ran out of memory

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime

    @property
    def batch_size(self) -> int:
        on_cpu = self.runtime.device.type == "cpu"
        return self.runtime.batch_size or (self.cpu_batch_size if on_cpu else self.gpu_batch_size)

    @property
    def cache_identity(self) -> Identity:
        return self.identity

    def prepare(self, picture: np.ndarray) -> np.ndarray:
        """Work on a single picture that belongs in the decoding workers, such as Pillow's resizing."""
        return picture

    @abstractmethod
    def preprocess(self, images: Tensor) -> Tensor:
        """From floats in [0, 255] of shape (n, 1 or 3, height, width) to the network's input."""

    @abstractmethod
    def build(self) -> Network:
        """The network, on the runtime's device."""

    @property
    def dtype(self) -> torch.dtype:
        """Of the network's input and of its weights."""
        return self.runtime.dtype

    def place(self, network: torch.nn.Module) -> torch.nn.Module:
        """Make one of our own networks ready to run: on the device, in the precision, channels last."""
        network.eval().requires_grad_(False).to(self.runtime.device, self.dtype)
        for weight in network.parameters():
            if weight.ndim == 4:  # `Module.to` would fail on any with five axes
                weight.data = weight.data.contiguous(memory_format=torch.channels_last)
        return network

    def with_spatial_features(self) -> "Extractor":
        raise InputError(f"sFID needs the extractor inception or inception:768, but got {self.identity.network}.")

    def logits(self, features: Tensor) -> Tensor | None:
        """Class scores, if the network is a classifier."""
        return None

    @cached_property
    def network(self) -> Network:
        """Built on first use, because a run that finds everything in the cache needs none."""
        with building_a_network():
            network = self.build()
            if self.way_out:
                prepared = list(map(self.prepare, _TRIAL_PICTURES))
                check_sound(lambda: self._start(network, prepared)(), self._title, self.way_out)
            return network

    def check_loads(self) -> None:
        """Build the network now, so that bad weights fail here rather than at its first use."""
        self.network  # noqa: B018

    def release(self) -> None:
        """Let go of the network and its device memory; the next call builds it again."""
        self.__dict__.pop("network", None)

    def on(self, device: torch.device) -> "Extractor":
        """The same extractor on another device."""
        if device == self.runtime.device:
            return self
        moved = copy(self)
        moved.runtime = replace(self.runtime, device=device)
        moved.release()
        return moved

    def __getstate__(self) -> dict[str, object]:
        """Trainers pickle their callbacks and metrics to start other processes."""
        return {key: value for key, value in vars(self).items() if key != "network"}

    def __call__(self, prepared: Sequence[np.ndarray]) -> np.ndarray:
        return self.start(prepared)()

    def start(self, prepared: Sequence[np.ndarray]) -> Callable[[], np.ndarray]:
        """Queue the work on the device. What it returns waits for the features."""
        return self._start(self.network, prepared)

    @property
    def _title(self) -> str:
        return f"The extractor {self.identity.network}"

    def _start(self, network: Network, prepared: Sequence[np.ndarray]) -> Callable[[], np.ndarray]:
        """A batch that runs out of memory is halved, and so are the later ones."""
        arriving, count = list[Arriving](), 0
        while count < len(prepared):
            rest = prepared[count:][: self._fitting_batch]
            try:
                arriving += self._at_once(network, rest)
                count += len(rest)
            except Exception as error:
                if is_out_of_memory(error) and len(rest) > 1:
                    self._fitting_batch = len(rest) // 2
                elif is_out_of_memory(error):
                    advice = "Free some memory, or choose another device."
                    raise InputError(f"{self._title} runs out of memory on a single image. {advice}") from error
                elif self.way_out and not isinstance(error, InputError):
                    raise failure(self._title, error, self.way_out) from error
                else:
                    raise
        return partial(self._joined, arriving)

    def _joined(self, arriving: list[Arriving]) -> np.ndarray:
        parts = [part.wait() for part in arriving]
        if len({part.shape[1] for part in parts}) > 1:
            raise self.varying_width_error()
        return np.concatenate(parts)

    def _at_once(self, network: Network, prepared: Sequence[np.ndarray]) -> list[Arriving]:
        @torch.no_grad()
        def run() -> list[Arriving]:
            stacks = (stacked_on(self.runtime.device, list(alike)) for _, alike in groupby(prepared, key=np.shape))
            inputs = [self.preprocess(stack.permute(0, 3, 1, 2).float()) for stack in stacks]
            batches = [_join(list(alike)) for _, alike in groupby(inputs, key=lambda batch: batch.shape[1:])]
            return [Arriving(network(batch).float()) for batch in batches]

        return run_network(run, tf32=self.runtime.precision == "tf32")

    def varying_width_error(self) -> InputError:
        return InputError(
            f"{self._title} gives different numbers of features for different images. Have it resize or pool its input."
        )


class Pretrained(Extractor):
    """A large model that a library has loaded. Unless it says otherwise, it takes squares as DINOv2 does."""

    cpu_batch_size = 8
    gpu_batch_size = 64
    side = 224
    mean: Sequence[float] = IMAGENET_MEAN
    std: Sequence[float] = IMAGENET_STD
    model: Any

    def fit(self, image: Image.Image) -> Image.Image:
        """Bring an RGB image to the network's size."""
        return image.resize((self.side, self.side), Image.Resampling.BICUBIC)

    def prepare(self, picture: np.ndarray) -> np.ndarray:
        return np.asarray(self.fit(to_pillow(picture).convert("RGB")))

    def preprocess(self, images: Tensor) -> Tensor:
        mean, std = (images.new_tensor(values).view(-1, 1, 1) for values in (self.mean, self.std))
        return ((images / 255 - mean) / std).to(self.dtype)

    def build(self) -> Network:
        return self.place(self.model)

    def release(self) -> None:
        super().release()
        self.model.cpu()


def as_rgb(images: Tensor) -> Tensor:
    return images.expand(-1, 3, -1, -1)


def as_grey(images: Tensor) -> Tensor:
    if images.shape[1] == 1:
        return images
    return (images * images.new_tensor([0.299, 0.587, 0.114]).view(3, 1, 1)).sum(1, keepdim=True)


def resize_smoothly(images: Tensor, size: tuple[int, int]) -> Tensor:
    if images.shape[2:] == size:
        return images
    on_mps = images.device.type == "mps"  # where not every release of torch can antialias
    return functional.interpolate(images.cpu() if on_mps else images, size, mode="bilinear", antialias=True).to(images)


def _join(batches: list[Tensor]) -> Tensor:
    return batches[0] if len(batches) == 1 else torch.cat(batches)


def check_sound(features_of_two: Callable[[], np.ndarray], title: str, way_out: str) -> None:
    first, again = features_of_two(), features_of_two()
    gap = np.linalg.norm(first[0] - first[1])
    if np.linalg.norm(first - again) > _ROUNDING * gap + 1e-6 * np.linalg.norm(first):
        raise InputError(f"{title} gives one input other features each time, so they are partly noise. {way_out}")
    if gap == 0:
        raise InputError(f"{title} gives different inputs the same features. {way_out}")


def failure(title: str, error: Exception, way_out: str) -> InputError:
    detail = " ".join(str(error).split())[:300].rstrip(".")
    return InputError(f"{title} failed with a {type(error).__name__}: {detail}. {way_out}")
