"""The smaller DINOv2 networks, loaded by transformers and rearranged for speed."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from feature_extractors.errors import import_extra
from feature_extractors.identity import Identity
from feature_extractors.networks.extractor import Network, Pretrained, Runtime
from feature_extractors.networks.transformers_networks import digest_of, load_model
from feature_extractors.runtime.devices import can_fuse, through_linear
from feature_extractors.runtime.progress import Progress

WIDTHS = {"dinov2-small": 384, "dinov2-base": 768}
_HEAD_WIDTH = 64


class SmallDinov2(Pretrained):
    """The class token at 224 × 224. Images are resized as for `dinov2`, and so nothing is cropped."""

    def __init__(self, runtime: Runtime, weights: Path | None, name: str, progress: Progress) -> None:
        super().__init__(runtime)
        transformers, width = import_extra("transformers", "hub", f"The extractor {name}"), WIDTHS[name]
        config = transformers.Dinov2Config(hidden_size=width, num_attention_heads=width // _HEAD_WIDTH, image_size=518)
        way_out = "name its model.safetensors with --weights"
        self.model = load_model(f"facebook/{name}", config, weights, progress, way_out)
        self.identity = Identity(name, digest_of(self.model), f"bicubic {self.side}x{self.side}", runtime.precision)

    def build(self) -> Network:
        model: Any = self.place(self.model)
        fused = can_fuse(self.runtime.device, self.runtime.dtype)
        embeddings, (*blocks, last) = model.embeddings, model.encoder.layer
        shape = torch.empty(1, (self.side // model.config.patch_size) ** 2 + 1, model.config.hidden_size)
        positions = embeddings.interpolate_pos_encoding(shape, self.side, self.side)  # the same for every batch

        def run(images: Tensor) -> Tensor:
            class_tokens = embeddings.cls_token.expand(len(images), -1, -1)
            tokens = torch.cat([class_tokens, embeddings.patch_embeddings(images)], 1) + positions
            for block in blocks:
                tokens = _through(block, tokens, fused)
            return model.layernorm(_through(last, tokens, fused, rows=1))[:, 0]

        return run


def _through(block: Any, tokens: Tensor, fused: bool, rows: int | None = None) -> Tensor:
    """A block's output for the first `rows` tokens, each of which attends to all."""
    linear = partial(through_linear, fused=fused)
    # Their names depend on the release of transformers, and their order does not.
    query, key, value, output = (layer for layer in block.attention.modules() if isinstance(layer, nn.Linear))
    normed = block.norm1(tokens)
    projected = linear(query, normed[:, :rows]), linear(key, normed), linear(value, normed)
    heads = (part.unflatten(2, (-1, _HEAD_WIDTH)).transpose(1, 2) for part in projected)  # (n, heads, tokens, 64)
    attended = functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
    tokens = tokens[:, :rows].addcmul(linear(output, attended), block.layer_scale1.lambda1)
    hidden = linear(block.mlp.fc1, block.norm2(tokens), gelu=True)
    return tokens.addcmul_(linear(block.mlp.fc2, hidden), block.layer_scale2.lambda1)
