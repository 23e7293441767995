"""The default network beside pytorch-fid, and DINOv2 beside transformers and other programs' ways to feed it."""

from functools import partial

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import relfit
from feature_extractors.networks import load_extractor
from feature_extractors.networks.dinov2 import LARGE, LAYERS, SIZES, Dinov2
from feature_extractors.networks.extractor import Extractor
from feature_extractors.options import EmbedOptions
from feature_extractors.sources.archives import Zip
from scripts import peers
from scripts.benchmark.embedding import scratch_folder, unpacked
from scripts.benchmark.timing import print_ratios, side_by_side
from scripts.datasets import required
from scripts.reporting import Study, print_table

NAME = "facebook/dinov2-small"


def the_default(study: Study) -> None:
    """On photographs that are saved as JPEG at each size. Both programs' networks are loaded beforehand."""
    from pytorch_fid.fid_score import get_activations

    def load() -> Extractor:
        return load_extractor(EmbedOptions(extractor=LAYERS, device=study.device))

    def row(side: int) -> list[object]:
        files = [scratch / f"{side}-{number}.jpg" for number in range(len(pictures))]
        for file, picture in zip(files, pictures, strict=True):
            Image.fromarray(picture).resize((side, side), Image.Resampling.LANCZOS).save(file)
        embed = partial(relfit.embed, files, cache=False, progress=False)
        *ours, theirs, loading = side_by_side(
            *(partial(embed, extractor=extractor) for extractor in extractors),
            partial(get_activations, files, inception, 50, 2048, study.device, 2),
            lambda: load().network,
        )
        ratios = (f"{theirs / seconds:.1f}" for seconds in ours)
        return [side, f"{len(files) / theirs:.1f}", *ratios, f"{loading / ours[0] * len(files):.0f}"]

    pictures = list(Zip(required(study.data.monet, "--monet"), "real").first_pictures(300))
    extractors = [load(), load_extractor(EmbedOptions(extractor=LAYERS, device=study.device, precision="float32"))]
    precisions = [extractor.identity.precision for extractor in extractors]
    headers = ["px", "pytorch-fid's files a second", *precisions, "loading takes as long as so many files"]
    with scratch_folder() as scratch:
        inception = peers.pytorch_fid_network(peers.write_seeded_weights(scratch / "weights.pth")).to(study.device)
        print_table(f"{LAYERS} is this many times as fast as pytorch-fid", headers, map(row, (32, 112, 256)))


def large(study: Study) -> None:
    """Transformers stretches the position table in its own way, so the check of the network takes that too."""
    from transformers import AutoModel

    as_shipped, as_transformers = (load_extractor(EmbedOptions(extractor=LARGE, device="cpu")) for _ in range(2))
    vars(as_transformers)["_offset"] = 0
    pictures = Zip(required(study.data.monet, "--monet"), "real").first_pictures(8)
    prepared = [as_shipped.prepare(picture) for picture in pictures]
    pixels = as_shipped.preprocess(torch.tensor(np.stack(prepared)).permute(0, 3, 1, 2).float())
    with torch.inference_mode():
        expected = AutoModel.from_pretrained(SIZES[LARGE].repository)(pixels).pooler_output.numpy()
    errors = [
        np.linalg.norm(each(prepared) - expected) / np.linalg.norm(expected) for each in (as_transformers, as_shipped)
    ]
    headers = ["with transformers' position table", "with Meta's"]
    print_table("The relative error of `dinov2` against transformers", headers, [[f"{error:.1e}" for error in errors]])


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
