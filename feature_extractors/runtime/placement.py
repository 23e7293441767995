"""Calling a user's module, distribution or function: on its device, in its float type, and in eval mode."""

import inspect
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.nn import Module
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from feature_extractors.errors import InputError
from feature_extractors.runtime.devices import choose_device

T = TypeVar("T")

_MISMATCH = re.compile(r"\bdevices?\b|dtype|scalar type|input type", re.IGNORECASE)
# As the CUDA runtime and MPS, cuBLAS and cuDNN, the CPU's allocator on Unix and on Windows, and C++ word it.
_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC(ATION)?_FAILED|can't allocate memory|not enough memory|bad_alloc")
_DEPTH = 3  # of functions that call functions, and of distributions made of distributions


class Placement(NamedTuple):
    device: torch.device
    dtype: torch.dtype

    def put(self, tensor: Tensor) -> Tensor:
        """Whole numbers keep their type. MPS has no float64, so the type changes on the other side of the move."""
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(dtype).to(self.device) if self.device.type == "mps" else tensor.to(self.device).to(dtype)

    def __str__(self) -> str:
        return f"{str(self.dtype).removeprefix('torch.')} on {self.device}"


def placements_of(model: Any, dtype: torch.dtype = torch.float32, device: Any = None) -> list[Placement]:
    """The likeliest first. A module, its method, or a `partial` that holds it, leaves no doubt.

    Of any other function only the modules and tensors that it refers to are known. It gets the given `device` or else
    theirs, and the given `dtype` before theirs, since it may work on its input before they do.
    """
    certain = list(islice(_owned(model), 1))
    if certain:
        return certain
    nearby = [placement for held in held_by(model) for placement in _placement_of(held)]
    devices = [placement.device for placement in nearby]
    if device is None:
        devices += [choose_device(None), torch.device("cpu")]
    else:
        devices.insert(0, choose_device(device))
    placements = []
    for at in dict.fromkeys(devices):
        for kind in [dtype, *(placement.dtype for placement in nearby if placement.device == at)]:
            placements.append(Placement(at, torch.float32 if at.type == "mps" and kind == torch.float64 else kind))
    return list(dict.fromkeys(placements))


def held_by(value: Any, depth: int = _DEPTH) -> Iterator[torch.nn.Module | Tensor]:
    """The modules and tensors that a function refers to, the modules first. A module holds itself."""
    if isinstance(value, torch.nn.Module | Tensor):
        yield value
    elif depth:
        for part in sorted(_parts(value), key=lambda part: not isinstance(part, torch.nn.Module)):
            yield from held_by(part, depth - 1)


def modules_behind(function: Any) -> list[torch.nn.Module]:
    return [held for held in held_by(function) if isinstance(held, torch.nn.Module)]


def first_that_fits(placements: Sequence[Placement], run: Callable[[Placement], T], title: str, advice: str) -> T:
    """Try each placement for as long as torch complains of a device or a type."""
    errors = []
    for placement in placements:
        try:
            return run(placement)
        except Exception as error:
            if not is_mismatch(error):
                raise
            errors.append(error)
    first = errors[0]
    raise InputError(f"{title} failed on input in {placements[0]}: {str(first).rstrip('.')}. {advice}") from first


def is_out_of_memory(error: Exception) -> bool:
    is_worded_so = isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))
    return is_worded_so or isinstance(error, torch.OutOfMemoryError | MemoryError)


def is_mismatch(error: Exception) -> bool:
    kinds = isinstance(error, RuntimeError | TypeError) and not is_out_of_memory(error)
    return kinds and bool(_MISMATCH.search(str(error)))


def _owned(model: Any) -> Iterator[Placement]:
    if isinstance(model, partial):
        for part in (model.func, *model.args, *model.keywords.values()):
            yield from _owned(part)
    elif inspect.ismethod(model):
        yield from _owned(model.__self__)
    elif isinstance(model, torch.nn.Module):
        yield from (
            Placement(t.device, t.dtype) for t in chain(model.parameters(), model.buffers()) if t.is_floating_point()
        )


def _placement_of(held: torch.nn.Module | Tensor) -> Iterator[Placement]:
    if isinstance(held, torch.nn.Module):
        yield from islice(_owned(held), 1)
    elif held.is_floating_point() and (held.ndim or held.device.type != "cpu"):
        yield Placement(held.device, held.dtype)


def _parts(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        with suppress(ValueError):  # a variable that is not yet assigned
            variables = inspect.getclosurevars(value)
            return [*variables.nonlocals.values(), *variables.globals.values(), *(value.__defaults__ or ())]
        return []
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        owner = value.__self__
        return [owner] if callable(owner) else [owner, *getattr(owner, "__dict__", {}).values()]
    is_model = isinstance(value, Distribution | Transform) or callable(value) or hasattr(type(value), "log_prob")
    return list(getattr(value, "__dict__", {}).values()) if is_model and not inspect.isclass(value) else []


@contextmanager
def evaluating(function: Any) -> Iterator[list[Module]]:
    """Put the modules behind `function` in eval mode, and any other that gets called. Yields a list of those others.

    In training mode they would tie a batch's rows together, add noise and update their batch-norm statistics, and a
    DistributedDataParallel wrapper would wait for the other processes. Each gets its own mode back afterwards.
    """
    saved: dict[tuple[Module, str], Any] = {}
    others: list[Module] = []
    thread = threading.get_ident()

    def quieten(root: Module) -> None:
        for module in root.modules():
            syncs = ["require_forward_param_sync"] if isinstance(module, DistributedDataParallel) else []
            for flag in ["training", *syncs]:
                saved.setdefault((module, flag), getattr(module, flag))
                setattr(module, flag, False)

    def on_call(module: Module, _: Any) -> None:
        if (module, "training") not in saved and threading.get_ident() == thread:
            others.append(module)
            quieten(module)

    # Asking the compiler anything would import it, which takes seconds.
    is_compiling_used = "torch._dynamo" in sys.modules
    hook = register_module_forward_pre_hook(torch.compiler.disable(on_call) if is_compiling_used else on_call)
    try:
        for module in modules_behind(function):
            quieten(module)
        yield others
    finally:
        hook.remove()
        for (module, flag), value in saved.items():
            setattr(module, flag, value)
        torch.clear_autocast_cache()  # weights cast without gradients must not serve the next training step
