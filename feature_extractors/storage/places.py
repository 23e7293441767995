"""Where a stored file's images and network were on this machine. The cache knows, since the file itself must not."""

import hashlib
import os
from contextlib import closing

from feature_extractors.storage.cache import PLACES, Cache, cache_file


def remember_place(content: bytes, place: str) -> None:
    with closing(Cache(PLACES)) as cache:
        cache.store({hashlib.sha256(content).digest(): os.fsencode(place)})


def recall_place(content: bytes) -> str | None:
    if not cache_file().exists():
        return None
    key = hashlib.sha256(content).digest()
    with closing(Cache(PLACES)) as cache:
        place = cache.look_up([key]).get(key)
    return None if place is None else os.fsdecode(place)
