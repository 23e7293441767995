"""How an option, such as a range or a gate, says which set it means."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def set_called(key: Any, sources: Mapping[str, Any]) -> str | None:
    """The name of the set that has `key` as its name or, failing that, as its path."""
    if str(key) in sources:
        return str(key)
    paths = {Path(source): name for name, source in sources.items() if isinstance(source, str | os.PathLike)}
    return paths.get(Path(str(key)))
