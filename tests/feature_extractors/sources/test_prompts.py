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
from feature_extractors.sources.supplies import Supply
from feature_extractors.storage.feature_files import save_features
from tests.helpers import embedding_of, noise_images, write_images, write_named

IMAGES = noise_images(3)
TEXTS = ["a café, at night", "two dogs", "007"]
FILES = [f"{row:04}.png" for row in range(3)]
SETTINGS = "\nNegative prompt: blurry\nSteps: 20, Sampler: Euler a, Seed: 1"


def found(source, *tables):
    supply = Supply(source, "set", None, 0, EmbedOptions(progress=False))
    return prompts_of(supply, "set", list(map(PromptTable.read, tables))).values


def png(image, text=None, key="parameters"):
    info = PngInfo()
    if text:
        info.add_text(key, text)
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


def embedded(content, key="parameters"):
    def write(folder):
        folder.mkdir()
        for name, image, text in zip(FILES, IMAGES, TEXTS, strict=True):
            own = content(text)
            (folder / name).write_bytes(png(image, own if isinstance(own, str) else json.dumps(own), key))
        return folder

    return write


def commented(encode, suffix="jpg", tag=0x9286):
    def write(folder):
        folder.mkdir()
        for row, text in enumerate(TEXTS):
            exif = Image.Exif()
            (exif.get_ifd(0x8769) if tag == 0x9286 else exif)[tag] = encode(text)
            exif[0x0131] = "an editor"
            options = {"exif": exif} if tag else {"comment": encode(text)}
            Image.fromarray(IMAGES[row]).save(folder / f"{row}.{suffix}", **options)
        return folder

    return write


def comfy_graph(text):
    """The prompt reaches the sampler through a ControlNet, which also passes the negative one on."""
    inputs = {
        "1": {"seed": 1, "sampler_name": "euler", "positive": ["2", 0], "negative": ["2", 1], "model": ["6", 0]},
        "2": {"positive": ["3", 0], "negative": ["4", 0], "strength": 1.0},
        "4": {"text": "blurry", "clip": ["6", 1]},
        "3": {"text": ["5", 0], "clip": ["6", 1]},
        "5": {"value": text},
        "6": {"ckpt_name": "model.safetensors"},
    }
    return {key: {"class_type": "Node", "inputs": each} for key, each in inputs.items()}


def listed(name, content):
    def write(folder):
        (write_images(folder, IMAGES) / name).write_text(content, "utf-8")
        return folder

    return write


def lines_of(column, cell):
    return "\n".join(json.dumps({column: cell(file), "text": text}) for file, text in zip(FILES, TEXTS, strict=True))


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
    "AUTOMATIC1111": embedded(lambda text: text + SETTINGS),
    "Fooocus": embedded(lambda text: {"negative_prompt": "blurry", "prompt": text, "seed": "1"}),
    "SwarmUI": embedded(lambda text: {"sui_image_params": {"negativeprompt": "blurry", "prompt": text, "seed": 1}}),
    "InvokeAI": embedded(lambda text: {"negative_prompt": "blurry", "positive_prompt": text}, "invokeai_metadata"),
    "ComfyUI": embedded(comfy_graph, "prompt"),
    "ComfyUI's WebP": commented(lambda text: "prompt:" + json.dumps(comfy_graph(text)), "webp", 0x0110),
    "EXIF, big-endian": commented(lambda text: b"UNICODE\0" + (text + SETTINGS).encode("utf-16-be")),
    "EXIF, little-endian": commented(lambda text: b"UNICODE\0" + (text + SETTINGS).encode("utf-16-le"), "webp"),
    "JPEG comment": commented(lambda text: (text + SETTINGS).encode(), tag=0),
    "txt with JSON": beside("{:04}.txt", lambda text: json.dumps({"prompt": text, "seed": 1}, indent=1)),
    "prompts.txt": listed("prompts.txt", "\n".join(TEXTS) + "\n"),
    "image_file_name": listed("metadata.jsonl", lines_of("image_file_name", str)),
    "file_names": listed("metadata.jsonl", lines_of("file_names", lambda file: [file])),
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


@pytest.mark.parametrize(
    "layout",
    [
        embedded(lambda _: {"seed": 1, "negative_prompt": "blurry"}),
        embedded(lambda _: SETTINGS.strip()),
        embedded(lambda _: "Created with an editor", "Comment"),
        commented(lambda _: b"ASCII\0\0\0a camera's note"),
        listed("prompts.txt", "one line\ntoo few"),
    ],
)
def test_settings_and_other_comments_are_no_prompts(layout, tmp_path):
    with pytest.raises(relfit.InputError, match="has no prompts"):
        found(layout(tmp_path / "set"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", pd.DataFrame({"id": [2, 1, 0], "filepath": FILES, "caption": TEXTS}).to_csv()),
        ("a.csv", pd.DataFrame({"mask": ["m" + e for e in FILES], "out": FILES, "Prompt": TEXTS}).to_csv()),
        ("a.csv", pd.DataFrame({"url": "http://host/2.png", "id": [0, 1, 2], "caption": TEXTS}).to_csv()),
        ("a.json", json.dumps({f"{row:04}": {"kind": "x", "prompt": text} for row, text in enumerate(TEXTS)})),
        ("a.json", json.dumps({row: {"prompt": text} for row, text in enumerate(TEXTS)})),
        ("a.json", json.dumps(dict(zip(FILES, TEXTS, strict=True)))),
        ("a.txt", "\r\n".join(TEXTS)),
    ],
)
def test_a_table_is_matched_by_what_its_columns_hold(name, content, tmp_path):
    (tmp_path / name).write_bytes(content.encode())
    assert found(write_images(tmp_path / "set", IMAGES), tmp_path / name) == [(text,) for text in TEXTS]


def test_lines_go_by_the_number_that_counts_through_them(tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(TEXTS))
    for seed in (7, 8):
        write_named(tmp_path / "set", noise_images(3, seed), f"seed{seed}_{{}}.png")
    assert found(tmp_path / "set", tmp_path / "a.txt") == [(text,) for text in TEXTS] * 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "id,file,prompt\n0,dog.png,a dog\n", r"none beside 0000\.png, .* whose first name is dog\.png"),
        ("a.csv", "file,prompt\n0.png,\n1.png,\n", "its column prompt is empty in all its 2 rows"),
        ("a.txt", "a dog\na cat\n", "whose 2 lines need images that are numbered from 0 to 1"),
    ],
)
def test_a_table_that_does_not_match_says_why(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(relfit.InputError, match=message):
        found(write_images(tmp_path / "set", IMAGES), tmp_path / name)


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
