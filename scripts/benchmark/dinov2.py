"""DINOv2-small beside transformers used directly, and beside other programs' ways to feed it."""

from functools import partial

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import relfit
from feature_extractors.networks import load_extractor
from feature_extractors.networks.dinov2 import Dinov2
from feature_extractors.options import EmbedOptions
from feature_extractors.sources.archives import Zip
from scripts.benchmark.embedding import scratch_folder, unpacked
from scripts.benchmark.timing import print_ratios, side_by_side
from scripts.datasets import required
from scripts.reporting import Study, print_table

NAME = "facebook/dinov2-small"


def speed(study: Study) -> None:
    from transformers import AutoImageProcessor, AutoModel

    model, processor = AutoModel.from_pretrained(NAME).to(study.device), AutoImageProcessor.from_pretrained(NAME)
    extractor = load_extractor(EmbedOptions(extractor="dinov2-small", device=study.device))

    @torch.inference_mode()
    def plain_loop() -> None:
        for start in range(0, len(files), 16):
            inputs = processor([Image.open(file) for file in files[start : start + 16]], return_tensors="pt")
            model(**inputs.to(study.device)).pooler_output.cpu()

    with scratch_folder() as scratch:
        folder = unpacked(required(study.data.monet, "--monet"), scratch)
        files = sorted(folder.glob("real/*"))[:160] if study.device == "cpu" else sorted(folder.glob("*/*"))
        times = side_by_side(partial(relfit.embed, files, extractor=extractor, cache=False, progress=False), plain_loop)
    print_ratios(f"DINOv2-small on {len(files)} files of 256 px", [("transformers in a loop", times[0], times[1])])


def other_programs(study: Study) -> None:
    """EDM2 resizes floats, and neither rounds nor clips. Meta's code stretches the position table by 16.1 / 37."""
    ours, shifted = (load_extractor(EmbedOptions(extractor="dinov2-small", device="cpu")) for _ in range(2))
    vars(shifted)["_offset"] = 0.1

    def row(title: str, archive: Zip) -> list[str]:
        rows = [row for row, name in enumerate(archive.names) if name.startswith("real/")][::3][:100]
        pictures = [np.broadcast_to(each, (*each.shape[:2], 3)) for each in archive.pictures(rows).values()]
        features, metas = (each([each.prepare(picture) for picture in pictures]) for each in (ours, shifted))
        floats = torch.tensor(np.stack(pictures)).permute(0, 3, 1, 2).float()
        resized = functional.interpolate(floats, (Dinov2.side, Dinov2.side), mode="bicubic", antialias=True)
        edm2 = ours(list(resized.permute(0, 2, 3, 1).numpy()))
        return [title, *(f"{np.linalg.norm(each - features) / np.linalg.norm(features):.1%}" for each in (edm2, metas))]

    archives = {"256 px": required(study.data.monet, "--monet"), "32 px": required(study.data.cifake, "--cifake")}
    headers = ["100 real images", "EDM2's resizing", "Meta's position table"]
    print_table("How far DINOv2-small's features move", headers, (row(t, Zip(p)) for t, p in archives.items()))
