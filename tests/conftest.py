import gc
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The suite runs in parallel processes, whose thread pools would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Memory that the workers give back to the system has to be faulted in again by the next test.
os.environ |= dict.fromkeys(["MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"], str(2**30))
os.environ |= {"HF_HUB_OFFLINE": "1", "MPLBACKEND": "agg"}
# Sentences would be wrapped to this width. Importing readline, as pytest does, sets it for child processes alone.
os.environ.pop("COLUMNS", None)
os.unsetenv("COLUMNS")
# The imports make millions of objects that live to the end, and the collector would visit them over and over.
gc.set_threshold(50_000)
# A shell's background job ignores Ctrl-C, and so would the child processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def keep_off_the_network_and_the_users_caches(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    os.environ["RELFIT_CACHE"] = str(home / "cache")
    os.environ["TORCH_HOME"] = str(home / "torch")
    os.environ["RELFIT_INCEPTION_URL"] = (home / "no-such-weights.pth").as_uri()


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("RELFIT_CACHE", str(tmp_path / ".cache"))
    return tmp_path / ".cache"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def without_findings(monkeypatch):
    for module in ("single_model", "class_shares"):
        monkeypatch.setattr(f"relfit.exhibits.{module}.MIN_FINDING_SAMPLES", 10**6)


@pytest.fixture
def without_exhibits(without_findings, monkeypatch):
    """For tests of verdicts alone: galleries and findings would take most of their time."""
    monkeypatch.setattr("relfit.exhibits.galleries.MIN_GALLERY_SAMPLES", 10**6)


@pytest.fixture
def short_searches(monkeypatch):
    """For tests that do not count findings or gallery images: every step of their search runs, but fewer times."""
    monkeypatch.setattr("relfit.locations.scan._MOST_SCANS", 4)
    monkeypatch.setattr("relfit.locations.scan._RESOLUTION", 4)
    monkeypatch.setattr("relfit.locations.subjects._MOST_FAULTS", 2)
    monkeypatch.setattr("relfit.exhibits.galleries.GALLERY_SIZE", 4)


@pytest.fixture
def short_climbs(monkeypatch):
    """A few steps run all of the code, and fit the training rows' noise well enough to give away a leak."""
    monkeypatch.setattr("relfit.locations.gradient._ITERATIONS", 5)


@pytest.fixture(scope="session")
def digits():
    """5,000 real MNIST digits, sorted by class, with their labels and `mnist` features."""
    import relfit
    from relfit.demo.folders import real_digits

    images, labels = real_digits()
    return SimpleNamespace(images=images, labels=labels, features=relfit.embed(images, cache=False, progress=False))


@pytest.fixture(scope="session")
def digit_folders(digits, tmp_path_factory):
    """real/ in class sub-folders; good/, more real digits; and bad/, which has only 0 to 4."""
    from tests.helpers import write_images

    root = tmp_path_factory.mktemp("digits")
    real, good, rest = np.split(np.random.default_rng(0).permutation(5000), [400, 700])
    for label in range(10):
        write_images(root / "real" / str(label), digits.images[real[digits.labels[real] == label]])
    write_images(root / "good", digits.images[good])
    write_images(root / "bad", digits.images[rest[digits.labels[rest] < 5][:300]])
    return root


@pytest.fixture(scope="session")
def inception_weights(tmp_path_factory):
    from scripts.peers import write_seeded_weights

    return write_seeded_weights(tmp_path_factory.mktemp("weights") / "seeded.pth")


@pytest.fixture(autouse=True)
def spare_inception_its_random_start(request, monkeypatch):
    """Drawing 24 million numbers takes longer than loading the weights that replace them."""
    if "inception_weights" in request.fixturenames:
        monkeypatch.setattr("torch.nn.init.kaiming_uniform_", lambda tensor, **options: tensor.data.zero_())


_WEIGHTS = ["config.json", "model.safetensors"]
HUB_FILES = {
    **{
        name: [*_WEIGHTS, "preprocessor_config.json"]
        for name in ("facebook/dinov2-small", "microsoft/resnet-50", "google/vit-base-patch16-224")
    },
    "timm/resnet18.a1_in1k": _WEIGHTS,
    "sentence-transformers/all-MiniLM-L6-v2": [
        *_WEIGHTS,
        *("modules.json", "1_Pooling/config.json", "sentence_bert_config.json", "config_sentence_transformers.json"),
        *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "vocab.txt"),
    ],
}
_DOWNLOAD = """
import sys
from huggingface_hub import hf_hub_download
for file in sys.argv[1:]:
    hf_hub_download(*file.split(":"))
"""


def downloaded(models, if_unreachable):
    """Each model's folder. Another process downloads them, so the tests themselves run without a network."""
    from huggingface_hub import try_to_load_from_cache

    wanted = [(name, file) for name, files in models.items() for file in files]
    if missing := [":".join(each) for each in wanted if not isinstance(try_to_load_from_cache(*each), str)]:
        online = os.environ | {"HF_HUB_OFFLINE": "0"}
        run = subprocess.run([sys.executable, "-c", _DOWNLOAD, *missing], env=online, capture_output=True, text=True)
        if run.returncode:
            if_unreachable(f"The hub cannot be reached: {run.stderr[-300:]}")
    return {name: Path(try_to_load_from_cache(name, "config.json")).parent for name in models}


@pytest.fixture(scope="session")
def hub():
    return downloaded(HUB_FILES, pytest.fail if os.environ.get("CI") else pytest.skip)


@pytest.fixture(autouse=True)
def hide_downloads_that_were_not_asked_for(request, monkeypatch, tmp_path):
    """Otherwise a test would pass only on machines that happen to have the default network."""
    if "hub" not in request.fixturenames:
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / ".hub"))
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / ".hub"))


@pytest.fixture(scope="session")
def dinov2_base(hub):
    """Not every mirror has it."""
    return downloaded({"facebook/dinov2-base": _WEIGHTS}, pytest.skip)["facebook/dinov2-base"]


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process, and checks its exit code."""
    from relfit.cli import main

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["relfit", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_info:
            main()
        output = capsys.readouterr()
        assert exit_info.value.code == code, output.err
        return output

    return run
