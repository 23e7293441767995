"""Running a user's module, method or function in eval mode, without leaving a trace on it."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn import Module
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from feature_extractors.runtime.placement import modules_behind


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
