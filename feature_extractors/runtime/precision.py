"""Switching TF32 and bfloat16 rounding off, or TF32 on, and leaving the caller's settings as they were.

Torch has two interfaces for this: the old flags, and since 2.9 `fp32_precision`, whose settings inherit from their
backend's and from a global one. Reading an old flag raises if the two disagree, so both are kept in step here.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")
Setting = tuple[str, str]  # a backend and an operation

_HAS_SETTINGS = hasattr(torch._C, "_get_fp32_precision_getter")
_GLOBAL, _CUDA = ("generic", "all"), ("cuda", "all")
_GPU_PRODUCTS, _CPU_PRODUCTS = ("cuda", "matmul"), ("mkldnn", "matmul")
_CPU_SETTINGS = [_CPU_PRODUCTS, ("mkldnn", "conv"), ("mkldnn", "rnn")]
_CUDNN_SETTINGS = [("cuda", "conv"), ("cuda", "rnn")]


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast, and the TF32 and bfloat16 products whose rounding would swamp small differences."""
    with ExitStack() as stack:
        _switch_products(stack, tf32=False)
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def run_network(run: Callable[[], T], *, tf32: bool = False) -> T:
    """Call `run` in full precision, cuDNN's convolutions included, or else with TF32 on the GPU."""

    def attempt(old_flag: bool) -> T:
        with full_precision(), ExitStack() as stack:
            _switch_cudnn(stack, tf32, old_flag)
            if tf32:
                _switch_products(stack, tf32=True)
            return run()

    try:
        return attempt(old_flag=False)
    except Exception as error:
        if "allow_tf32" not in str(error):
            raise
    return attempt(old_flag=True)  # the network reads it, as `cudnn.flags()` does


def _switch_products(stack: ExitStack, tf32: bool) -> None:
    old = _readable(torch.get_float32_matmul_precision)
    wanted = dict.fromkeys(_CPU_SETTINGS, "ieee") | {_GPU_PRODUCTS: "tf32" if tf32 else "ieee"} if _HAS_SETTINGS else {}
    if (old == "high") == tf32 and old != "medium" and all(_is_set_to(*item) for item in wanted.items()):
        return
    for setting in wanted:
        stack.callback(_write, setting, _own_value(setting))
    if old is not None:
        stack.callback(torch.set_float32_matmul_precision, old)
        torch.set_float32_matmul_precision("high" if tf32 else "highest")
    for setting, value in wanted.items():
        _write(setting, value)


def _switch_cudnn(stack: ExitStack, tf32: bool, old_flag: bool) -> None:
    old, value = _readable(lambda: torch.backends.cudnn.allow_tf32), "tf32" if tf32 else "ieee"
    settings = _CUDNN_SETTINGS if _HAS_SETTINGS else []
    if old == tf32 or (old is None and all(_is_set_to(setting, value) for setting in settings)):
        return
    saved = {setting: _own_value(setting) for setting in settings}
    if None in saved.values() and not (old_flag and old is not None):
        # Torch's initial state cannot be written back, so it is overridden from above.
        stack.callback(_write, _CUDA, _own_value(_CUDA))
        _write(_CUDA, value)
        saved, old = {setting: before for setting, before in saved.items() if before is not None}, None
    for setting, before in saved.items():
        stack.callback(_write, setting, before or ("tf32" if _read(_CUDA) == "none" else "none"))
    if old is not None:
        stack.callback(setattr, torch.backends.cudnn, "allow_tf32", old)
        torch.backends.cudnn.allow_tf32 = tf32
    for setting in saved:
        _write(setting, value)


def _own_value(setting: Setting) -> str | None:
    """It is "none" if it inherits, and None for cuDNN's initial state, which inherits too, but otherwise means TF32."""
    parent = _GLOBAL if setting[1] == "all" else (setting[0], "all")
    with ExitStack() as stack:
        for above in dict.fromkeys([_GLOBAL, parent]):
            stack.callback(_write, above, _read(above))
            _write(above, "none")
        alone = _read(setting)
        _write(parent, "ieee")
        return None if alone == "tf32" and _read(setting) == "ieee" else alone


def _is_set_to(setting: Setting, value: str) -> bool:
    return _read(setting).replace("none", "ieee") == value


def _read(setting: Setting) -> str:
    return torch._C._get_fp32_precision_getter(*setting)  # the public attributes do not reach every setting


def _write(setting: Setting, value: str | None) -> None:
    torch._C._set_fp32_precision_setter(*setting, value or "none")


def _readable(flag: Callable[[], T]) -> T | None:
    try:
        return flag()
    except RuntimeError:  # the caller has used the newer interface
        return None
