"""The other FID tools, loaded with seeded stand-ins for the Inception weights, for tests and benchmarks."""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
import torch

from feature_extractors import own_random_state
from feature_extractors.networks.vision_transformer import VisionTransformer


def write_seeded_weights(path: Path) -> Path:
    """Scaled so that activations neither die nor explode, with batch-norm statistics that are worth folding."""
    from pytorch_fid import inception

    with (
        own_random_state(0),
        mock.patch.object(inception, "load_state_dict_from_url"),
        mock.patch.object(torch.nn.Module, "load_state_dict"),
    ):
        network = inception.fid_inception_v3()
        for layer in network.modules():
            if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
                torch.nn.init.kaiming_normal_(layer.weight)
            elif isinstance(layer, torch.nn.BatchNorm2d):
                for values, low, high in [
                    (layer.weight, 0.8, 1.2),
                    (layer.running_var, 0.8, 1.2),
                    (layer.bias, -0.1, 0.1),
                    (layer.running_mean, -0.1, 0.1),
                ]:
                    assert values is not None
                    torch.nn.init.uniform_(values, low, high)
    torch.save(network.state_dict(), path)
    return path


def write_seeded_dinov2(path: Path, width: int = 384, depth: int = 12) -> Path:
    """Random weights that keep the tokens' size, for timing and testing without a download."""
    with own_random_state(0):
        tensors = VisionTransformer(width, depth).state_dict()
        for name, tensor in tensors.items():
            if name in ("cls_token", "pos_embed") or name.endswith("gamma"):
                tensor.normal_(0, 0.3)
    torch.save(tensors, path)
    return path


def pytorch_fid_network(weights: Path, blocks: tuple[int, ...] = (3,)) -> Any:
    from pytorch_fid import inception

    with mock.patch.object(inception, "load_state_dict_from_url", return_value=torch.load(weights)):
        return inception.InceptionV3(list(blocks)).eval()


def torch_fidelity_network(weights: Path, layers: tuple[str, ...] = ("2048",)) -> Any:
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    return FeatureExtractorInceptionV3("inception-v3-compat", list(layers), feature_extractor_weights_path=str(weights))


def pytorch_fid_distance(*moments: np.ndarray) -> float:
    """pytorch-fid's own function, given a stand-in for the `disp` argument that SciPy 1.18 dropped."""
    from pytorch_fid import fid_score

    sqrtm = scipy.linalg.sqrtm

    def with_disp(matrix: np.ndarray, disp: bool = True) -> Any:
        return sqrtm(matrix) if disp else (sqrtm(matrix), None)

    with mock.patch.object(scipy.linalg, "sqrtm", with_disp):
        return float(fid_score.calculate_frechet_distance(*moments))
