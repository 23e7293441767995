"""No network: the pixels themselves, at one size so that any two images compare."""

from torch import Tensor

from feature_extractors.errors import InputError
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Extractor, Network, Runtime, as_rgb, resize_smoothly

DEFAULT_SIDE = 32
_LARGEST_SIDE = 1024


class Pixels(Extractor):
    fast = True
    cpu_batch_size = 256

    def __init__(self, runtime: Runtime, side: int) -> None:
        super().__init__(runtime)
        if side > _LARGEST_SIDE:
            raise InputError(f"The side in pixels:{side} is more than the limit of {_LARGEST_SIDE:,}.")
        self._side = side
        name = "pixels" if side == DEFAULT_SIDE else f"pixels:{side}"
        self.identity = Identity(name, None, f"RGB {side}x{side}", "float32")

    def preprocess(self, images: Tensor) -> Tensor:
        return as_rgb(resize_smoothly(images, (self._side, self._side))) / 255

    def build(self) -> Network:
        return lambda images: images.flatten(1)
