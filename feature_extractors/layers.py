"""The features of `dinov2-layers`, which come in blocks: the subject, and then the texture at three depths."""

from typing import Any

BLOCK_WIDTH = 384
TEXTURE_LAYERS = (4, 6, 9)  # each gives the mean of its patch tokens, and then their standard deviation
LAYERED_WIDTH = BLOCK_WIDTH * (1 + 2 * len(TEXTURE_LAYERS))


def has_layers(features: Any) -> bool:
    """Told from the values, so that the bare array that `embed` returns is judged as its images would be."""
    if features.shape[1] != LAYERED_WIDTH or not len(features):
        return False
    are_signed = [bool(block.min() < 0) for block in features[0].reshape(-1, BLOCK_WIDTH)]
    return are_signed == [True, *[True, False] * len(TEXTURE_LAYERS)]


def plain_part(features: Any) -> Any:
    """The class token, if there are layers. Everything but the whitened kernel works on this."""
    return features[:, :BLOCK_WIDTH] if has_layers(features) else features
