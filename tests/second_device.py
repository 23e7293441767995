"""Imitation "cuda:N" and "mps" devices: the arithmetic is the CPU's, and each storage carries a device as a label.

It raises where torch would: on mixed devices, on `.numpy()`, on float64 under MPS, on a CPU generator for a draw on a
device, and on `median` along an axis in CUDA's deterministic mode. A copy to the host that does not block holds NaN
until its event is waited for. It knows nothing of kernels, memory or rounding.
"""

import threading
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

CPU = torch.device("cpu")
UNTOUCHED = {"device", "_parse_to", "untyped_storage"}
MAY_MIX = {"copy_", "view_as", "expand_as", "_has_compatible_shallow_copy_type", "__set__"}
WAITS_FOR_THE_DEVICE = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero", "numpy", "cpu"}


def tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple | dict):
            found += tensors_in(*(value.values() if isinstance(value, dict) else value))
    return found


class Machine:
    def __init__(self, kind, count):
        self.kind, self.count = kind, count
        self.waits, self.operations = 0, Counter()  # the latter by device and name
        self._labels, self._thread = weakref.WeakKeyDictionary(), threading.local()
        self.in_flight, self.events = [], []  # copies that have no event yet; and "record" or "wait" for each event

    def current(self):
        return getattr(self._thread, "index", 0)

    def set_current(self, device):
        self._thread.index = self.resolve(device).index

    def stream(self, device):
        return SimpleNamespace(record_event=self._record_event)

    def _record_event(self):
        copies, self.in_flight = self.in_flight, []
        self.events.append("record")

        def synchronize():
            self.events.append("wait")
            for target, values in copies:
                target.copy_(values)

        return SimpleNamespace(synchronize=synchronize)

    def resolve(self, device):
        device = torch.device(self.kind, device) if isinstance(device, int) else torch.device(device)
        if device.type != self.kind:
            return device
        if (device.index or 0) >= self.count:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return torch.device(self.kind, self.current() if device.index is None else device.index)

    def device_of(self, tensor):
        return self._labels.get(tensor.untyped_storage(), tensor.device)

    def label(self, result, device):
        for tensor in tensors_in(result) if device.type == self.kind else ():
            if self.kind == "mps" and tensor.dtype == torch.float64:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            self._labels.setdefault(tensor.untyped_storage(), device)
        return result

    def used(self, *names):
        """The imitation devices on which any of these operations ran; by default, any at all."""
        return {device for device, name in self.operations if device != "cpu" and (name in names or not names)}


class Labelling(TorchFunctionMode):
    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        machine, keywords, name = self.machine, dict(keywords or {}), getattr(function, "__name__", "")
        if name in UNTOUCHED:
            return function(*arguments, **keywords)
        if name == "__get__":
            return self._attribute(function, arguments[0])
        tensors = tensors_in(arguments, keywords)
        home = machine.device_of(tensors[0]) if tensors else CPU
        machine.waits += home != CPU and name in WAITS_FOR_THE_DEVICE
        if name in ("to", "cpu", "cuda"):
            return self._move(name, home, *arguments, **keywords)
        if name in ("numpy", "__array__") and home != CPU:
            if not keywords.get("force"):
                raise TypeError(f"can't convert {home} device type tensor to numpy")
            return function(*arguments, **keywords).copy()
        if keywords.get("device") is not None:
            return self._create(function, name, home, arguments, keywords)
        device = self._common_device(name, home, tensors, arguments)
        along_an_axis = len(arguments) + len(keywords) > 1
        if (device.type, name) == ("cuda", "median") and along_an_axis and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError("median CUDA with indices output does not have a deterministic implementation")
        machine.operations[str(device), name] += 1
        return machine.label(function(*arguments, **keywords), device)

    def _attribute(self, getter, tensor):
        if getter.__self__ is torch.Tensor.device:
            return self.machine.device_of(tensor)
        if getter.__self__ is torch.Tensor.is_cuda:
            return self.machine.device_of(tensor).type == "cuda"
        return getter(tensor)

    def _create(self, function, name, home, arguments, keywords):
        target = self.machine.resolve(keywords["device"])
        self.machine.operations["cpu", "pin"] += keywords.pop("pin_memory", False)
        if target.type == self.machine.kind:
            if keywords.get("generator") is not None:
                raise RuntimeError(f"Expected a '{target.type}' device type for generator but found 'cpu'")
            keywords["device"] = CPU
        result = function(*arguments, **keywords)
        return self.machine.label(
            result.clone() if name in ("as_tensor", "asarray") and target != home else result, target
        )

    def _common_device(self, name, home, tensors, arguments):
        where = self.machine.device_of
        if name in ("__getitem__", "__setitem__"):  # indices may be on the CPU
            indices = tensors_in(arguments[1])
            self.machine.waits += sum(index.dtype == torch.bool and home != CPU for index in indices)
            tensors = [each for each in tensors if where(each) != CPU or not any(each is index for index in indices)]
        devices = {where(each) for each in tensors if each.ndim or where(each) != CPU}  # CPU scalars go anywhere
        if (name.endswith("_") and not name.endswith("__")) or name in ("__iadd__", "__isub__", "__imul__"):
            devices.add(home)
        if name in MAY_MIX:
            return home
        if len(devices) > 1:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got {sorted(map(str, devices))}"
            )
        return next(iter(devices), CPU)

    def _move(self, name, home, tensor, *arguments, copy=False, **keywords):
        machine, dtype, layout = self.machine, None, None
        if name != "to":
            target = CPU if name == "cpu" else machine.resolve(next(iter(arguments), keywords.get("device", "cuda")))
        elif arguments and isinstance(arguments[0], torch.Tensor):
            target, dtype = machine.device_of(arguments[0]), arguments[0].dtype
        else:
            target, dtype, _, layout = torch._C._nn._parse_to(*arguments, **keywords)
            target = home if target is None else machine.resolve(target)
        real = CPU if target.type == machine.kind else target
        moved = tensor.to(real, dtype, copy=copy or target != home, memory_format=layout or torch.preserve_format)
        if keywords.get("non_blocking") and target == CPU != home:
            machine.in_flight.append((moved, moved.clone()))
            moved.fill_(torch.nan)
        return machine.label(moved, target)


@contextmanager
def second_device(kind, count=2):
    machine, run = Machine(kind, count if kind == "cuda" else 1), threading.Thread.run

    def run_labelled(thread):  # a mode belongs to one thread, and sources are read in another
        with Labelling(machine):
            run(thread)

    patches = [  # which also hide any real GPU
        mock.patch.multiple(torch.cuda, is_available=lambda: kind == "cuda", is_initialized=lambda: False),
        mock.patch.object(torch.backends.mps, "is_available", return_value=kind == "mps"),
    ]
    if kind == "cuda":
        current = {
            "current_device": machine.current,
            "set_device": machine.set_current,
            "current_stream": machine.stream,
        }
        patches.append(mock.patch.multiple(torch.cuda, device_count=lambda: count, **current))
    else:
        generator = dict.fromkeys(["get_rng_state", "set_rng_state", "manual_seed"], mock.DEFAULT)
        patches.append(mock.patch.multiple(torch.mps, **generator))
    with ExitStack() as stack:
        for context in [*patches, mock.patch.object(threading.Thread, "run", run_labelled), Labelling(machine)]:
            stack.enter_context(context)
        yield machine
