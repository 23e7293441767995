"""How each FID tool brings an image to Inception's 299 × 299 input. The choice moves the figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from feature_extractors.networks.extractor import resize_smoothly

SIDE = 299


@dataclass(frozen=True)
class Recipe:
    preprocess: Callable[[Tensor], Tensor]  # a batch of floats in [0, 255], on the device
    prepare: Callable[[np.ndarray], np.ndarray] = np.asarray  # one picture, beforehand


def _pytorch_fid(images: Tensor) -> Tensor:
    return 2 * functional.interpolate(images / 255, (SIDE, SIDE), mode="bilinear", align_corners=False) - 1


def _torch_fidelity(images: Tensor) -> Tensor:
    """TensorFlow 1's bilinear resize: output pixel i reads position i × scale, with no half-pixel shift."""
    for axis in (3, 2):
        length = images.shape[axis]
        position = torch.arange(SIDE, device=images.device) * images.new_tensor(length / SIDE)
        before = position.long()
        after = (before + 1).clamp(max=length - 1)
        weight = (position - before).view(-1, *[1] * (3 - axis))
        images = torch.lerp(images.index_select(axis, before), images.index_select(axis, after), weight)
    return _centre(images)


def _torchmetrics(images: Tensor) -> Tensor:
    return _centre(resize_smoothly(images, (SIDE, SIDE)))


def _resize_like_clean_fid(picture: np.ndarray) -> np.ndarray:
    planes = (Image.fromarray(plane) for plane in picture.astype(np.float32).transpose(2, 0, 1))
    resized = [np.asarray(plane.resize((SIDE, SIDE), Image.Resampling.BICUBIC)) for plane in planes]
    return np.stack(resized, axis=2).clip(0, 255)


def _centre(images: Tensor) -> Tensor:
    return (images - 128) / 128


RECIPES = {
    "pytorch-fid": Recipe(_pytorch_fid),
    "torch-fidelity": Recipe(_torch_fidelity),
    "torchmetrics": Recipe(_torchmetrics),
    "clean-fid": Recipe(_centre, _resize_like_clean_fid),
}
