"""What a folder or an archive holds besides its images: files that are passed over, and StyleGAN's labels."""

import json
import posixpath
from collections import Counter
from collections.abc import Iterable, Sequence

from feature_extractors.errors import Caveat, InputError, as_remark
from feature_extractors.images.decode import SUFFIXES
from feature_extractors.sources.fields import spelling

LABELS_FILE = "dataset.json"
ARCHIVE_SUFFIXES = (".tar", ".tgz", ".tbz2", ".txz", ".tar.gz", ".tar.bz2", ".tar.xz", ".zip")
ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
PART_SUFFIXES = (ARCHIVE_SUFFIXES, (".parquet",), ARRAY_SUFFIXES)  # of several in one folder, the first kind is the set
_SIDECARS = frozenset(
    [
        ".txt",
        ".json",
        ".jsonl",
        ".cls",
        ".csv",
        ".tsv",
        ".yaml",
        ".yml",
        ".xml",
        ".md",
        ".log",
        ".caption",
        ".html",
        ".db",
        ".ini",
    ]
)
_OTHER_IMAGES = frozenset(
    [
        ".jp2",
        ".j2k",
        ".jxl",
        ".heic",
        ".heif",
        ".exr",
        ".hdr",
        ".dcm",
        ".nii",
        ".tga",
        ".psd",
        ".dng",
        ".cr2",
        ".nef",
        ".arw",
        ".svg",
        ".pbm",
        ".pnm",
        ".pfm",
        ".apng",
        ".qoi",
    ]
)
_SERIOUS_SHARE = 0.01


def suffix_of(name: str) -> str:
    return next(
        (suffix for suffix in ARCHIVE_SUFFIXES if name.lower().endswith(suffix)), posixpath.splitext(name)[1].lower()
    )


def is_part(name: str) -> bool:
    return any(suffix_of(name) in suffixes for suffixes in PART_SUFFIXES)


def is_sidecar(name: str) -> bool:
    return suffix_of(name) in _SIDECARS


def by_suffix(names: Iterable[str]) -> str:
    counts = Counter(suffix_of(name) or "suffixless" for name in names).most_common(6)
    return ", ".join(f"{count:,} {suffix} file{'s' * (count > 1)}" for suffix, count in counts)


def no_images(title: str, others: Sequence[str]) -> InputError:
    found = f"It holds {by_suffix(others)}. " if others else ""
    suffixes = " ".join(sorted(SUFFIXES))
    return InputError(f"{title}: no images found. {found}Looked in all sub-folders, except hidden ones, for {suffixes}")


def passed_over(title: str, kept: Sequence[str], others: Sequence[str]) -> list[str]:
    """Warn of files that may hold samples. Captions, and arrays that go with a kept file of the same name, do not."""
    stems = {posixpath.splitext(name)[0] for name in kept} if others else set()
    lost = [name for name in others if not is_sidecar(name) and posixpath.splitext(name)[0] not in stems]
    counts = Counter(map(suffix_of, lost))
    lost = [name for name in lost if suffix_of(name) in _OTHER_IMAGES or is_part(name) or counts[suffix_of(name)] >= 5]
    if not lost:
        return []
    text = f"{title}: read {by_suffix(kept)}, and passed over {by_suffix(lost)} (such as {lost[0]})."
    advice = " If those hold samples, convert them, or pick them with a pattern."
    return [Caveat(text + advice, "passed over", title, serious=len(lost) >= _SERIOUS_SHARE * len(kept))]


def find_labels_file(others: Iterable[str]) -> str | None:
    return min((name for name in others if posixpath.basename(name) == LABELS_FILE), key=len, default=None)


def read_labels(title: str, file: str, content: bytes, names: Sequence[str]) -> tuple[list[str] | None, list[str]]:
    """Each image's class from StyleGAN's `dataset.json`, and warnings. None if it is some other file of that name."""
    try:
        stored = json.loads(content)
        if not isinstance(stored, dict) or "labels" not in stored:
            return None, []
        folder = posixpath.dirname(file)
        labels = {spelling(posixpath.join(folder, name)): label for name, label in stored["labels"] or ()}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        return [], [as_remark(f"{title}: {file} cannot be read ({error}), so the set has no classes.")]
    if not labels or not all(isinstance(label, int | str) for label in labels.values()):  # none, or camera poses
        return [], []
    if missing := [name for name in names if spelling(name) not in labels]:
        return [], [as_remark(f"{title}: {file} has no label for {missing[0]}, so the set has no classes.")]
    return [str(labels[spelling(name)]) for name in names], []
