"""Prompts are found wherever people keep them."""

import io
import json
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from PIL.PngImagePlugin import PngInfo

import relfit
from feature_extractors import USUAL_TEXT_ENCODER, EmbedOptions, PromptTable, TextEncoder, prompts_of
from feature_extractors.sources.supplies import open_supply
from feature_extractors.storage.feature_files import save_features
from tests.helpers import embedding_of, noise_images, write_images

IMAGES = noise_images(3)
TEXTS = ["a café, at night", "two dogs", "007"]
FILES = [f"{row:04}.png" for row in range(3)]
SETTINGS = "\nNegative prompt: blurry\nSteps: 20, Sampler: Euler a, Seed: 1"


def found(source, *tables):
    supply = open_supply(source, "set", None, 0, EmbedOptions(progress=False))
    return prompts_of(supply, "set", list(map(PromptTable.read, tables))).values


def png(image, text=None):
    info = PngInfo()
    if text:
        info.add_text("parameters", text)
    Image.fromarray(image).save(file := io.BytesIO(), "PNG", pnginfo=info)
    return file.getvalue()


def beside(pattern, content=str):
    def write(folder):
        for row, text in enumerate(TEXTS):
            (write_images(folder, IMAGES) / pattern.format(row)).write_text(content(text), "utf-8")
        return folder

    return write


def table(name, save):
    def write(folder):
        save(pd.DataFrame({"file_name": FILES, "Text": TEXTS})[::-1], write_images(folder, IMAGES) / name)
        return folder

    return write


def geneval(folder):
    for row, text in enumerate(TEXTS):
        write_images(folder / f"{row:05}" / "samples", IMAGES[[row]])
        (folder / f"{row:05}" / "metadata.jsonl").write_text(json.dumps({"include": [{"count": 1}], "prompt": text}))
    return folder


def automatic1111(folder):
    folder.mkdir()
    for name, image, text in zip(FILES, IMAGES, TEXTS, strict=True):
        (folder / name).write_bytes(png(image, text + SETTINGS))
    return folder


def parquet(folder):
    folder.mkdir()
    frame = pd.DataFrame({"image": [{"bytes": png(each), "path": None} for each in IMAGES], "caption": TEXTS})
    for part, rows in enumerate([frame[:2], frame[2:]]):
        rows.to_parquet(folder / f"{part}.parquet")
    return folder


def webdataset(folder):
    with tarfile.open(shard := folder.with_suffix(".tar.gz"), "w:gz") as archive:
        archive.add(beside("{:04}.txt")(folder), ".")
    return shard


def feature_file(folder):
    save_features(embedding_of(beside("{:04}.txt")(folder)), folder.with_suffix(".npz"))
    return folder.with_suffix(".npz")


class Records(torch.utils.data.Dataset):
    def __init__(self, record):
        self.record = record

    def __len__(self):
        return 3

    def __getitem__(self, row):
        return self.record(IMAGES[row], TEXTS[row])


LAYOUTS = {
    "txt": beside("{:04}.txt", "\ufeff{}\r\n".format),
    "caption": beside("{:04}.png.caption"),
    "txt with settings": beside("{:04}.txt", lambda text: text + SETTINGS),
    "json": beside("{:04}.json", lambda text: json.dumps({"url": "", "caption": text})),
    "metadata.csv": table("metadata.csv", lambda frame, path: frame.to_csv(path, sep=";")),
    "metadata.jsonl": table("metadata.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    "GenEval": geneval,
    "GenEval by a pattern": lambda folder: geneval(folder) / "*/samples/*.png",
    "AUTOMATIC1111": automatic1111,
    "Parquet": parquet,
    "WebDataset": webdataset,
    "WebDataset by a pattern": lambda folder: webdataset(folder) / "*.png",
    "zip": lambda folder: shutil.make_archive(folder, "zip", geneval(folder).parent, folder.name) + "/" + folder.name,
    "feature file": feature_file,
    "Dataset of dicts": lambda _: Records(lambda image, text: {"image": image, "text": text}),
    "Dataset of tuples": lambda _: Records(lambda image, text: (image, [text])),
    "DataLoader of dicts": lambda _: torch.utils.data.DataLoader(Records(lambda x, t: {"image": x, "prompt": t}), 2),
    "DataLoader of lists": lambda _: torch.utils.data.DataLoader(Records(lambda image, text: (image, [text])), 2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_set_has_its_own(layout, tmp_path):
    assert found(LAYOUTS[layout](tmp_path / "set")) == [(text,) for text in TEXTS]


@pytest.mark.parametrize(
    "names", [FILES, [f"set/{name}" for name in FILES], [f"C:\\run\\{row}.jpg" for row in range(3)], [0, 1, 2]]
)
def test_a_table_may_spell_the_files_in_its_own_way(names, tmp_path):
    pd.DataFrame({"image": names * 2, "caption": [*TEXTS, "a", "b", "c"]}).to_csv(tmp_path / "table.csv")
    assert found(write_images(tmp_path / "set", IMAGES), tmp_path / "table.csv") == list(zip(TEXTS, "abc", strict=True))


def test_cocos_captions_and_a_set_that_they_do_not_cover(tmp_path):
    coco = {
        "images": [{"id": row + 7, "file_name": f"x{name}"} for row, name in enumerate(FILES)],
        "annotations": [{"id": row, "image_id": row % 3 + 7, "caption": f"caption {row}"} for row in range(4)],
    }
    (tmp_path / "coco.json").write_text(json.dumps(coco))
    for file in write_images(tmp_path / "real", IMAGES).iterdir():
        file.rename(file.with_name(f"x{file.name}"))
    assert found(tmp_path / "real", tmp_path / "coco.json") == [
        ("caption 0", "caption 3"),
        ("caption 1",),
        ("caption 2",),
    ]
    assert found(LAYOUTS["txt"](tmp_path / "set"), tmp_path / "coco.json") == [(text,) for text in TEXTS]


def test_tables_that_disagree_are_told_apart_or_refused(tmp_path):
    tables = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in tables:
        pd.DataFrame({"file": FILES, "prompt": path.stem}).to_csv(path)
    assert found(write_images(tmp_path / "b", IMAGES), *tables) == [("b",)] * 3
    with pytest.raises(relfit.InputError, match=r"give 0000\.png different prompts"):
        found(write_images(tmp_path / "c", IMAGES), *tables)
    with pytest.raises(relfit.InputError, match=r"set: has no prompts\. There is none beside 0000\.png"):
        found(tmp_path / "c")
    with pytest.raises(relfit.InputError, match="needs a column of file names"):
        found(tmp_path / "c", pd.DataFrame({"prompt": TEXTS}))


def test_the_real_text_encoder_and_its_cache(hub, monkeypatch):
    from sentence_transformers import SentenceTransformer

    texts, encoder = [*TEXTS, "word " * 300], TextEncoder(USUAL_TEXT_ENCODER, EmbedOptions())
    np.testing.assert_allclose(
        first := encoder(texts), SentenceTransformer(USUAL_TEXT_ENCODER).encode(texts), atol=1e-5
    )
    assert encoder.cut_short(texts) == texts[3:]
    monkeypatch.setattr(SentenceTransformer, "encode", None)
    np.testing.assert_array_equal(encoder(texts[::-1]), first[::-1])
