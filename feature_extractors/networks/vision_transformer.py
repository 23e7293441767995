"""DINOv2's vision transformer, written for inference. Importing transformers or timm would take longer than most runs.

Its tensors have the names of Meta's checkpoints, which timm keeps too.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from feature_extractors.runtime.devices import through_linear

PATCH = 14
STORED_PATCHES = 37  # along a side of the position table
_HEAD_WIDTH = 64
_NORM = partial(nn.LayerNorm, eps=1e-6)
# From transformers' names, which depend on its release.
_RENAMED = {
    r"^(dinov2\.)?(embeddings\.)?": "",
    r"position_embeddings": "pos_embed",
    r"patch_embeddings\.projection": "patch_embed.proj",
    r"encoder\.layer": "blocks",
    r"attention\.(?:attention\.)?([qkv])[a-z_]+": r"attn.\1",
    r"attention\.(output\.dense|o_proj)": "attn.proj",
    r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
    r"^layernorm": "norm",
}


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm1 = _NORM(width)
        self.attn = nn.ModuleDict({"qkv": nn.Linear(width, 3 * width), "proj": nn.Linear(width, width)})
        self.ls1 = nn.ParameterDict({"gamma": nn.Parameter(torch.empty(width))})
        self.norm2 = _NORM(width)
        self.mlp = nn.ModuleDict({"fc1": nn.Linear(width, 4 * width), "fc2": nn.Linear(4 * width, width)})
        self.ls2 = nn.ParameterDict({"gamma": nn.Parameter(torch.empty(width))})

    def forward(self, tokens: Tensor, fused: bool, rows: int | None) -> Tensor:
        """The output for the first `rows` tokens, each of which attends to all."""
        linear: Callable[..., Tensor] = partial(through_linear, fused=fused)
        rounded = self.attn["qkv"].weight.dtype
        projected = linear(self.attn["qkv"], self.norm1(tokens).to(rounded))
        query, key, value = projected.unflatten(2, (3, -1, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query[:, :, :rows], key, value).transpose(1, 2).flatten(2)
        tokens = tokens[:, :rows].addcmul(linear(self.attn["proj"], attended), self.ls1["gamma"])
        hidden = linear(self.mlp["fc1"], self.norm2(tokens).to(rounded), gelu=True)
        return tokens.addcmul_(linear(self.mlp["fc2"], hidden), self.ls2["gamma"])


class VisionTransformer(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.cls_token = nn.Parameter(torch.empty(1, 1, width))
        self.pos_embed = nn.Parameter(torch.empty(1, 1 + STORED_PATCHES**2, width))
        self.patch_embed = nn.ModuleDict({"proj": nn.Conv2d(3, width, PATCH, PATCH)})
        self.blocks = nn.ModuleList(_Block(width) for _ in range(depth))
        self.norm = _NORM(width)

    def positions(self, side: int, offset: float) -> Tensor:
        """The position table for images of that side. Meta's code stretches it by an `offset` of a tenth of a patch."""
        of_class, table = self.pos_embed.tensor_split([1], dim=1)
        grid = table.mT.unflatten(2, (STORED_PATCHES, STORED_PATCHES))
        scale = (side // PATCH + offset) / STORED_PATCHES
        resized = partial(functional.interpolate, grid, mode="bicubic")
        table = resized(scale_factor=scale) if offset else resized(side // PATCH)
        return torch.cat([of_class, table.flatten(2).mT], dim=1)

    def round_products(self, dtype: torch.dtype) -> None:
        """They are nearly all of the work. Rounding the pixels and tokens too would add half as much error again."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                layer.to(dtype)

    def forward(self, images: Tensor, positions: Tensor, fused: bool) -> Iterator[Tensor]:
        """The tokens after each layer. Of the last, only the class token is computed, and it is normalised."""
        patches = self.patch_embed["proj"](images).flatten(2).mT
        tokens = torch.cat([self.cls_token.expand(len(images), -1, -1), patches], 1) + positions
        *blocks, last = self.blocks
        for block in blocks:
            tokens = block(tokens, fused, None)
            yield tokens
        yield self.norm(last(tokens, fused, 1))


def renamed(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """In float32, and under Meta's names. Transformers keeps `q`, `k` and `v` apart."""
    named = {}
    for name, tensor in tensors.items():
        for pattern, replacement in _RENAMED.items():
            name = re.sub(pattern, replacement, name)
        named[name] = tensor.float()
    return named


def with_joined_projections(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    joined = dict(tensors)
    for name in tensors:
        parts = [name.replace(".q.", f".{part}.") for part in "qkv"]
        if ".q." in name and set(parts) <= set(tensors):
            joined[name.replace(".q.", ".qkv.")] = torch.cat([tensors[part] for part in parts])
    return joined
