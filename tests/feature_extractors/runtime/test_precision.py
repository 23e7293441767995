"""Torch's initial settings cannot be restored once they are written, so each case runs in a fork of a new process."""

import json
import multiprocessing
from unittest import mock

import pytest
import torch

import relfit
from feature_extractors.runtime.torch_state import own_random_state
from tests.children import Child, forks, run_module
from tests.helpers import embedding_of, noise_images

pytestmark = pytest.mark.usefixtures("short_searches")
backends = torch.backends
OLD = [
    "pass",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "backends.cuda.matmul.allow_tf32 = True",
    "backends.cudnn.allow_tf32 = False",
    "backends.cudnn.allow_tf32 = True",
]
NEW = [
    "backends.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'ieee'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cudnn.conv.fp32_precision = 'tf32'",
    "backends.cuda.matmul.fp32_precision = 'tf32'",
    "backends.mkldnn.conv.fp32_precision = 'bf16'",
]
HAS_NEW = hasattr(backends, "fp32_precision")
CHOICES = OLD + NEW * HAS_NEW
OLD_FLAGS = ["backends.cudnn.allow_tf32", "backends.cuda.matmul.allow_tf32", "torch.get_float32_matmul_precision()"]
SETTINGS = [f"backends.{name}.fp32_precision" for name in ("cudnn.conv", "cuda.matmul", "mkldnn.matmul", "mkldnn.conv")]


def read(*expressions):
    def value(expression):
        try:
            return eval(expression)
        except (RuntimeError, AttributeError):
            return "raises"

    return list(map(value, expressions))


def behaviour():
    """What everything reads now, and after each change that inherited values would follow."""
    seen = [read(*OLD_FLAGS, *SETTINGS, "backends.cudnn.rnn.fp32_precision")]
    for value in ("ieee", "tf32", "none") if HAS_NEW else ():
        backends.fp32_precision = value
        seen.append(read(*OLD_FLAGS, *SETTINGS))
    return seen


def case(choice, precision, uses_flags=False):
    exec(choice)
    inside = []

    def extractor(images):
        if uses_flags:
            with backends.cudnn.flags(enabled=False):
                pass
        inside[:] = read(*(SETTINGS if HAS_NEW and not uses_flags else OLD_FLAGS[:2]))
        return images.mean((2, 3))

    if precision:
        features = relfit.embed(noise_images(30), extractor=extractor, precision=precision, progress=False)
        relfit.rel_mmd(features + 1, features + 2, features)
    return inside, behaviour()


def all_cases():
    cases = [(choice, precision) for choice in CHOICES for precision in (None, "float32", "tf32")]
    cases += [(choice, "float32", True) for choice in OLD]
    relfit.embed, relfit.rel_mmd  # noqa: B018
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        return dict(zip(map(repr, cases), pool.starmap(case, cases, chunksize=1), strict=True))


@pytest.fixture(scope="module")
def results():
    run = Child(run_module, "tests.feature_extractors.runtime.test_precision").finish()
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@forks
def test_the_network_gets_its_precision_and_the_callers_settings_stay_exactly_as_they_were(results):
    for choice in CHOICES:
        for precision, on_gpu in [("float32", "ieee"), ("tf32", "tf32")]:
            inside, after = results[repr((choice, precision))]
            expected = [on_gpu, on_gpu, "ieee", "ieee"] if HAS_NEW else [on_gpu == "tf32"] * 2
            assert ["ieee" if each == "none" else each for each in inside] == expected, (choice, precision)
            assert after == results[repr((choice, None))][1], (choice, precision)
    for choice in OLD:  # an extractor that uses `cudnn.flags()`, which itself ends cuDNN's inheriting
        inside, after = results[repr((choice, "float32", True))]
        assert (inside, after[0]) == ([False, False], results[repr((choice, None))][1][0]), choice


def test_tf32_has_its_own_cache():
    embeddings = [
        embedding_of(noise_images(3), extractor="mnist", precision=each) for each in ("float32", "tf32", "tf32")
    ]
    assert [(each.identity.precision, each.embedded) for each in embeddings] == [
        ("float32", 3),
        ("tf32", 3),
        ("tf32", 0),
    ]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_trainers_default_type_changes_no_result(dtype):
    def result():
        images = [noise_images(150, seed) // scale for seed, scale in enumerate([2, 1, 1])]
        models, groups = dict(zip("pq", images, strict=False)), {"p": [row // 3 for row in range(150)]}
        comparison = relfit.compare(models, images[2], groups=groups, extractor="mnist", cache=False)
        return [test.statistic for test in comparison.tests.values()]

    expected = result()
    torch.set_default_dtype(dtype)
    try:
        assert result() == pytest.approx(expected)
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)


def test_every_gpu_is_seeded_and_put_back():
    states = {0: "the first", 1: "the second"}
    gpus = {
        "is_initialized": lambda: True,
        "device_count": lambda: 2,
        "current_device": lambda: 0,
        "get_rng_state": states.get,
        "set_rng_state": lambda state, index: states.update({index: state}),
        "manual_seed": lambda seed: states.update({0: seed}),
        "manual_seed_all": lambda seed: states.update(dict.fromkeys(states, seed)),
    }
    with mock.patch.multiple(torch.cuda, **gpus), own_random_state(7):
        assert states == {0: 7, 1: 7}
    assert states == {0: "the first", 1: "the second"}


if __name__ == "__main__":
    print(json.dumps(all_cases()))
