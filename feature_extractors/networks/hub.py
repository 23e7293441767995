"""Loading from the Hugging Face hub or a folder: quietly, from its cache where possible, and with plain errors."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar

from feature_extractors.errors import InputError
from feature_extractors.runtime.progress import Progress
from feature_extractors.runtime.torch_state import building_a_network

T = TypeVar("T")
_NO_SUCH_FILE = {HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN}  # some mirrors answer with the second
_REFUSALS = {
    401: "Your token is missing or has expired: log in with `hf auth login`.",
    403: "Your token lacks the permission to read it, or a mirror does not serve it.",
    429: "Wait a while, or log in with `hf auth login` for a higher rate limit.",
}


def fetch(name: str, load: Callable[..., T], progress: Progress, way_out: str, revision: str | None = None) -> T:
    """Call a `from_pretrained`. The hub is asked only for what is not on disk, so a second run needs no network."""
    is_folder = Path(name).is_dir()
    if not is_folder and (name.count("/") > 1 or name.startswith((".", "/")) or "\\" in name):
        raise InputError(f"There is no folder {name}. If the model is elsewhere, {way_out}.")
    with building_quietly():
        try:
            with suppress(*() if is_folder else (Exception,)):  # a part that is missing raises one of many types
                return load(
                    name if is_folder else _on_disk(name, revision), local_files_only=True, trust_remote_code=False
                )
            with progress.if_slow(2, f"Downloading {name} from Hugging Face."):
                return load(name, local_files_only=False, trust_remote_code=False)
        except InputError:
            raise
        except Exception as error:
            raise download_error(name, error, way_out) from error


def file_of(name: str, file: str, local_files_only: bool) -> Path | None:
    """A file of a model on the hub, or None if it is known to have none. Raises if that cannot be told."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    known = try_to_load_from_cache(name, file)
    if known is not None:
        return Path(known) if isinstance(known, str) else None
    try:
        return Path(hf_hub_download(name, file, local_files_only=local_files_only))
    except Exception as error:
        if _status(error) in _NO_SUCH_FILE and "RepositoryNotFoundError" not in _kinds(error):
            return None
        raise


def weights_of(name: str, progress: Progress, way_out: str) -> Path:
    """A model's tensors, for a network that relfit runs itself."""
    try:
        with progress.if_slow(2, f"Downloading {name} from Hugging Face."):
            file = file_of(name, "model.safetensors", local_files_only=False)
    except Exception as error:
        raise download_error(name, error, way_out) from error
    if file is None:
        raise InputError(f"Hugging Face, or its mirror, does not serve {name}. Download it elsewhere and {way_out}.")
    return file


def revisions_on_disk(name: str) -> list[Path]:
    """The folders in the hub's cache that have weights of that model, the main branch's first."""
    from huggingface_hub.constants import HF_HUB_CACHE

    snapshots = Path(HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots")
    folders = sorted({file.parent for file in snapshots.glob("*/*") if file.suffix in (".safetensors", ".bin")})
    return sorted(folders, key=lambda folder: str(folder) != _on_disk(name, None)) if len(folders) > 1 else folders


def _on_disk(name: str, revision: str | None) -> str:
    """Its folder in the hub's cache, if it has one.

    Where peft is installed, transformers asks the hub about any name, in spite of `local_files_only`.
    """
    from huggingface_hub import try_to_load_from_cache

    config = try_to_load_from_cache(name, "config.json", revision=revision)
    return str(Path(config).parent) if isinstance(config, str) else name


def needs_own_code(name: str) -> InputError:
    return InputError(
        f"{name} needs code from its own repository, which relfit never runs. "
        "If you trust it, load it yourself in Python, and pass the model."
    )


def download_error(name: str, error: BaseException, way_out: str) -> InputError:
    kinds, detail = _kinds(error), " ".join(str(error).split())
    if "trust_remote_code" in detail:
        return needs_own_code(name)
    if "GatedRepoError" in kinds:
        return InputError(f"{name} is gated. Accept its terms on huggingface.co, and log in with `hf auth login`.")
    if kinds & {"RepositoryNotFoundError", "HFValidationError"}:
        return InputError(
            f"{name} is neither a folder nor a model on Hugging Face. Check its spelling, "
            "or log in with `hf auth login` if it is private."
        )
    status = _status(error)
    if status and status != HTTPStatus.NOT_FOUND:
        advice = _REFUSALS.get(status, "Try again later.")
        return InputError(
            f"Hugging Face answered {status} when asked for {name}. {advice} Or download it elsewhere and {way_out}."
        )
    if is_unreachable(error):
        return InputError(
            f"{name} has not been downloaded in full, and Hugging Face cannot be reached. Run once with a network and "
            f"without HF_HUB_OFFLINE, or download it on another machine and {way_out}."
        )
    return InputError(f"{name} could not be loaded: {detail[:300]}")


def is_unreachable(error: BaseException) -> bool:
    return bool(_kinds(error) & {"LocalEntryNotFoundError", "ConnectionError", "TransportError"})


@contextmanager
def building_quietly() -> Iterator[None]:
    """Without transformers' bars and its report on unused weights, which would bury our own messages."""
    from transformers.utils import logging as transformers_logging

    with ExitStack() as stack, building_a_network():
        for logger in map(logging.getLogger, ("transformers", "sentence_transformers")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        if transformers_logging.is_progress_bar_enabled():
            stack.callback(transformers_logging.enable_progress_bar)
            transformers_logging.disable_progress_bar()
        yield


def _status(error: BaseException) -> int | None:
    """Of the hub's answer, which its client may wrap in an error that speaks of the connection."""
    statuses = (getattr(getattr(cause, "response", None), "status_code", None) for cause in _with_causes(error))
    return next(filter(None, statuses), None)


def _kinds(error: BaseException) -> set[str]:
    """Of an error and its causes, by name, since the classes differ between versions of the hub's client."""
    return {kind.__name__ for cause in _with_causes(error) for kind in type(cause).__mro__}


def _with_causes(error: BaseException | None) -> list[BaseException]:
    return [] if error is None else [error, *_with_causes(error.__cause__ or error.__context__)]
