"""Keeping our work and the caller's torch settings out of each other's way."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch


@contextmanager
def own_random_state(seed: int | None = None) -> Iterator[None]:
    """Put the global generators of Python, NumPy and torch back afterwards; seed them first if asked."""
    gpus = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    mps_state = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None
    try:
        with torch.random.fork_rng(gpus, device_type="cuda"):
            if seed is not None:
                random.seed(seed)
                np.random.seed(seed % 2**32)  # noqa: NPY002
                torch.default_generator.manual_seed(seed)
                if gpus:
                    torch.cuda.manual_seed_all(seed)
                if mps_state is not None:
                    torch.mps.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)


@contextmanager
def float32_by_default() -> Iterator[None]:
    """Trainers change the default type. A network built under bfloat16 would round its weights as they load."""
    usual = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(usual)


@contextmanager
def building_a_network() -> Iterator[None]:
    """In float32 on the CPU, whatever the caller's defaults, and without using up the caller's random numbers."""
    on_cpu = nullcontext() if torch.empty(0).device.type == "cpu" else torch.device("cpu")
    with on_cpu, own_random_state(), torch.inference_mode(False), float32_by_default():
        yield
