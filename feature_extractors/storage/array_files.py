"""Arrays in `.npy`, `.npz` and IDX files, read a row at a time, and in torch's files, without running their code."""

import gzip
import math
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors.torch
import torch

from feature_extractors.errors import InputError
from feature_extractors.storage.user_files import naming_damage

_BLOCK_BYTES = 2**24
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_MOST_EXPANSION = 4  # a grey channel that is expanded to three must pass
_HARMLESS_BYTES = 2**24


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, read a row at a time. A memory map would not do: files may be compressed."""

    title: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False

    def rows(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        if self.fortran_order:  # each row is spread over the whole file
            whole = self.load()
            yield from (whole[row] for row in rows)
            return
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        with naming_damage(self.title), self.open() as file:
            for row in rows:
                start = self.offset + row * row_bytes
                if file.tell() != start:
                    file.seek(start)
                yield np.frombuffer(_read_exactly(file, row_bytes), self.dtype).reshape(self.shape[1:])

    def load(self) -> np.ndarray:
        with naming_damage(self.title), self.open() as file:
            file.seek(self.offset)
            flat = np.frombuffer(_read_exactly(file, math.prod(self.shape) * self.dtype.itemsize), self.dtype)
            return flat.reshape(self.shape, order="F" if self.fortran_order else "C")

    def check_is_whole(self) -> None:
        with naming_damage(self.title), self.open() as file:
            file.seek(self.offset + math.prod(self.shape) * self.dtype.itemsize - 1)
            _read_exactly(file, 1)
            file.read(1)  # reaching the end makes gzip verify its checksum


def npy_array(path: Path, member: str | None = None) -> StoredArray:
    """A `.npy` file, or the array called `member` in an `.npz` file."""
    opener = partial(_open_npy, path.resolve(), member)
    with naming_damage(path), opener() as file:
        formats = np.lib.format
        read_header = (
            formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
        )
        try:
            shape, fortran_order, dtype = read_header(file)
        except Exception as error:  # NumPy parses the header as Python source, with that many ways to fail
            raise ValueError(f"its header is not valid: {error}") from error
        if dtype.hasobject:
            raise InputError(f"{path}: holds pickled Python objects, which are never loaded. Save a numeric array.")
        if any(length < 0 for length in shape):
            raise ValueError(f"its header gives the shape {shape}")
        return StoredArray(str(path), opener, file.tell(), shape, dtype, fortran_order)


def idx_array(path: Path) -> StoredArray | None:
    """An IDX file, as MNIST comes, gzipped or not. None if the file is something else."""
    opener = partial(_open_maybe_gzipped, path.resolve())
    with naming_damage(path), opener() as file:
        magic = file.read(4)
        if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _IDX_TYPES:
            return None
        shape = struct.unpack(f">{magic[3]}I", _read_exactly(file, 4 * magic[3]))
        return StoredArray(str(path), opener, file.tell(), shape, np.dtype(_IDX_TYPES[magic[2]]))


@contextmanager
def _open_npy(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    if member is None:
        with path.open("rb") as file:
            yield file
    else:
        with zipfile.ZipFile(path) as archive, archive.open(f"{member}.npy") as stored:
            yield stored


def _open_maybe_gzipped(path: Path) -> Any:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if gzipped else path.open("rb")


def _read_exactly(file: IO[bytes], size: int) -> bytearray:
    """In blocks, so that a header that lies about the size cannot claim that much memory."""
    data = bytearray()
    while len(data) < size:
        block = file.read(min(size - len(data), _BLOCK_BYTES))
        if not block:
            raise EOFError("the data end early")
        data += block
    return data


def npz_members(path: Path) -> list[str]:
    with naming_damage(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def load_tensor_file(path: Path) -> Any:
    with _explaining_damage(path):
        if path.suffix.lower() == ".safetensors":
            return safetensors.torch.load_file(path)
        with path.open("rb") as file:
            mappable = file.read(2) == b"PK"  # torch's older format cannot be mapped
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=mappable)
    for tensor in stored.values() if isinstance(stored, Mapping) else [stored]:
        if isinstance(tensor, torch.Tensor):
            _check_holds_its_values(tensor, path)
    return stored


def _check_holds_its_values(tensor: torch.Tensor, path: Path) -> None:
    """Torch saves a view's shape beside its storage, so a tiny file can declare a tensor of any size."""
    if tensor.layout != torch.strided or tensor.is_meta or tensor.is_nested:
        raise InputError(f"{path}: holds a sparse, nested or meta tensor. Save an ordinary one.")
    held = tensor.untyped_storage().nbytes()
    if tensor.nbytes > max(_HARMLESS_BYTES, _MOST_EXPANSION * held):
        raise InputError(
            f"{path}: declares a tensor of shape {tuple(tensor.shape)}, but holds only {held:,} bytes of values. "
            f"The limit is {_MOST_EXPANSION} times what it holds. If that is meant, save it after .contiguous()."
        )


def tensor_names(path: Path) -> set[str]:
    """Those of a file that holds a dict. The tensors' values are not loaded."""
    with _explaining_damage(path):
        if path.suffix.lower() == ".safetensors":
            with safetensors.safe_open(path, "pt") as file:
                return set(file.keys())
        stored = torch.load(path, map_location="meta", weights_only=True)
    return set(stored) if isinstance(stored, Mapping) else set()


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path}: is damaged, or holds Python objects other than tensors, which are never unpickled. "
            "Save a tensor or a dict of tensors."
        ) from error
    except Exception as error:  # both libraries raise many types for a damaged file
        reason = str(error).split(". ")[0] or type(error).__name__
        raise InputError(f"{path}: cannot be read; it may be damaged or cut short ({reason}).") from error
