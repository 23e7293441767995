"""Finding, or fetching, the weights of the FID Inception network."""

import http.client
import os
import sys
from pathlib import Path

import torch

from feature_extractors.errors import InputError
from feature_extractors.runtime.progress import Progress

HASH_PREFIX = "6726825d"
FILE_NAMES = ("pt_inception-2015-12-05-6726825d.pth", "weights-inception-2015-12-05-6726825d.pth")
MIRROR_VARIABLE = "RELFIT_INCEPTION_URL"


def published_weights(progress: Progress) -> Path:
    """The file in the torch hub cache, where pytorch-fid and torch-fidelity keep it. Downloads it if need be."""
    folder = Path(torch.hub.get_dir()) / "checkpoints"
    for name in FILE_NAMES:
        if (folder / name).is_file():
            return folder / name

    from pytorch_fid.inception import FID_WEIGHTS_URL

    url, target = os.environ.get(MIRROR_VARIABLE, FID_WEIGHTS_URL), folder / FILE_NAMES[0]
    progress.say(f"Downloading the Inception weights (96 MB) from {url}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Writes to a temporary name, and renames it only if the hash is right.
        torch.hub.download_url_to_file(
            url, str(target), hash_prefix=HASH_PREFIX, progress=progress.shown and sys.stderr.isatty()
        )
    except (OSError, RuntimeError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"The Inception weights could not be downloaded ({error}).\n"
            f"Get {FILE_NAMES[0]} from {FID_WEIGHTS_URL}\n"
            f"and put it in {folder}, or name it with --weights."
        ) from error
    return target
