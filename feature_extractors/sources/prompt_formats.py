"""Prompts as generators write them: in an image's metadata, among their settings, or one to a line."""

import io
import json
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from PIL import ExifTags, Image

from feature_extractors.names import PROMPT_NAMES, called

_SETTINGS = re.compile(r"(^|\n)(Negative prompt:|Steps: \d)")  # what AUTOMATIC1111 writes after the prompt
_PNG_KEYS = ("parameters", "invokeai_metadata", "prompt", "Comment")
_JSON_KEYS = ("positive_prompt", *PROMPT_NAMES)
# The inputs of ComfyUI's nodes that lead from a sampler to its prompt.
_TOWARDS_PROMPT = re.compile(r"positive|conditioning.*|text(_.)?|string(_.)?|value|prompt|t5xxl")


def prompt_in_image(data: object) -> str | None:
    """Cameras and editors write comments too, so a comment counts only if it has a generator's settings."""
    with suppress(Exception):  # embedding names a damaged file
        for key, text in _texts_in(data) if isinstance(data, bytes) else ():
            prompt = prompt_among_settings(text)
            if prompt is None and key in ("parameters", "prompt"):
                prompt = text
            if prompt:
                return prompt
    return None


def prompt_among_settings(text: str) -> str | None:
    """None if the text has no settings, and empty if it has nothing else."""
    with suppress(ValueError, RecursionError):
        record = json.loads(text)
        if isinstance(record, dict):
            prompt = prompt_in_record(record)
            return prompt if isinstance(prompt, str) else ""
    return _SETTINGS.split(text)[0] if _SETTINGS.search(text) else None


def prompt_in_record(record: Mapping[str, Any]) -> Any:
    """Fooocus and InvokeAI write a flat record, SwarmUI one inside another, and ComfyUI its graph of nodes."""
    inner = [value for value in record.values() if isinstance(value, dict)]
    if any("class_type" in part for part in inner):
        return _prompt_in_graph(record)
    prompts = (part[key] for part in (record, *inner) for key in called(part, _JSON_KEYS))
    return next((prompt for prompt in prompts if prompt and not isinstance(prompt, dict)), None)


def lines_by_number(text: str, names: Sequence[str]) -> list[str] | None:
    """Each image's line, if a number in their names counts through the lines exactly, from 0 or from 1."""
    lines = text.strip().split("\n")
    numbers = [[int(digits) for digits in re.findall(r"\d+", posixpath.splitext(name)[0])] for name in names]
    counting = {
        tuple(number - min(series) for number in series)
        for series in zip(*numbers, strict=False)
        if min(series) in (0, 1) and set(series) == set(range(min(series), min(series) + len(lines)))
    }
    return [lines[place] for place in counting.pop()] if len(counting) == 1 and len(lines) > 1 else None


def _texts_in(data: bytes) -> Iterator[tuple[str, str]]:
    image: Any = Image.open(io.BytesIO(data), formats=["PNG", "JPEG", "WEBP"])
    if image.format == "PNG":  # `text` decodes the whole image, to reach the chunks that come after it
        present = (key for key in _PNG_KEYS if f"{key}\0".encode() in data)
        yield from ((key, image.info.get(key) or image.text.get(key, "")) for key in present)
        return
    yield "comment", image.info.get("comment", b"").decode(errors="replace")
    exif = image.getexif()
    yield "comment", _user_comment(exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.UserComment, ""))
    yield "comment", str(exif.get(ExifTags.Base.Model, "")).removeprefix("prompt:")  # ComfyUI's, in a WebP


def _user_comment(value: str | bytes) -> str:
    """Its first eight bytes name the encoding, but not the order of UTF-16's bytes."""
    if isinstance(value, str):
        return value
    code, text = value[:8], value[8:]
    if code == b"UNICODE\0":
        return text.decode("utf-16-be" if text[::2].count(0) > text[1::2].count(0) else "utf-16-le", "replace")
    return (text if code.endswith(b"\0") else value).decode(errors="replace")


def _prompt_in_graph(nodes: Mapping[str, Any]) -> str:
    """The texts that flow into a sampler's positive input, or into its guider."""
    inputs = {key: node.get("inputs", {}) for key, node in nodes.items() if isinstance(node, dict)}
    pending = [key for key, node in inputs.items() if "positive" in node or {"model", "conditioning"} <= node.keys()]
    texts = []
    for key in pending:  # which grows
        for value in (given for name, given in inputs.get(key, {}).items() if _TOWARDS_PROMPT.fullmatch(name)):
            if isinstance(value, str):
                texts.append(value.strip())
            elif isinstance(value, list) and value and str(value[0]) not in pending:
                pending.append(str(value[0]))
    return ", ".join(dict.fromkeys(filter(None, texts)))
