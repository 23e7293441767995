"""Files that released versions wrote. They must keep opening, so never regenerate them: add new ones beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import relfit
from feature_extractors.sources.detection import open_source
from feature_extractors.storage.feature_files import load_moments
from tests.helpers import embedding_of

STORED = Path(__file__).parent / "stored" / "format1"


@pytest.fixture
def fresh():
    return embedding_of(STORED / "images.zip", extractor="pixels:2", cache=False)


def test_feature_file(fresh):
    stored = open_source(STORED / "features.npz", "stored")
    assert (stored.names, stored.identity, stored.facts.tolist()) == (fresh.names, fresh.identity, fresh.facts.tolist())
    np.testing.assert_allclose(stored.features, fresh.features, atol=1e-6)
    assert list(stored.pictures([3])) == [3]


def test_moments(fresh):
    stored = load_moments(STORED / "moments.npz")
    assert (stored.count, stored.identity) == (len(fresh), fresh.identity)
    np.testing.assert_allclose(stored.covariance, np.cov(fresh.features.T), atol=1e-6)


def test_cache(fresh, cache_folder):
    cache_folder.mkdir()
    shutil.copy(STORED / "features.sqlite", cache_folder)
    cached = embedding_of(STORED / "images.zip", extractor="pixels:2")
    assert (cached.embedded, cached.warnings, cached.facts.tolist()) == (0, [], fresh.facts.tolist())
    np.testing.assert_allclose(cached.features, fresh.features, atol=1e-6)


def test_monitor_state(fresh):
    monitor = relfit.Monitor(STORED / "features.npz")
    monitor.load_state_dict(torch.load(STORED / "monitor.pt", weights_only=True))
    assert [row["status"] for row in monitor.history] == ["first", "improved"]
    assert (monitor.keep_step, monitor.history[1]["realism"], "Keep step 1." in monitor.to_html()) == (1, None, True)
    update = monitor.update(fresh.features + 1)
    assert (update.status, update.keep, monitor.keep_step) == ("regressed", False, 1)
    assert (update.realism < 0.5, monitor.should_stop(1), "Keep step 1." in monitor.to_html()) == (True, False, True)


@pytest.mark.parametrize("keep_step", [0, 1])
def test_a_state_of_format_1_goes_on_from_the_checkpoint_to_keep(keep_step):
    state = torch.load(STORED / "monitor.pt", weights_only=True)
    kept = {"keep": keep_step == 1, "keep_step": keep_step, "keep_name": None}
    monitor = relfit.Monitor(STORED / "features.npz")
    monitor.load_state_dict(state | {"history": [state["history"][0], state["history"][1] | kept]})
    features = {state[role]["step"]: state[role]["features"] for role in ("best", "rival")}
    assert monitor.update(features[keep_step]).difference == pytest.approx(0, abs=1e-9)
    assert monitor.state_dict()["rules"]["samples_for_kinds"] == 0


def test_monitor_state_of_format_2(fresh):
    monitor = relfit.Monitor(STORED / "features.npz")
    monitor.load_state_dict(torch.load(STORED.with_name("format2") / "monitor.pt", weights_only=True))
    assert [(row["status"], row["keep_step"]) for row in monitor.history] == [("first", 0), ("improved", 1)]
    update = monitor.update(fresh.features + 0.5)
    assert (update.status, update.distance) == ("regressed", pytest.approx(monitor.history[0]["distance"]))


def keys_of(value, path=()):
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in {(*path, name)} | keys_of(item, (*path, name))}
    return {key for item in value for key in keys_of(item, path)} if isinstance(value, list) else set()


@pytest.mark.parametrize("function", [relfit.compare, relfit.score])
def test_json_keeps_its_keys(function, fresh):
    models = {name: fresh.features + shift for name, shift in [("a", 0.01), ("b", 0.1), ("c", 1)]}
    stored = json.loads((STORED / f"{function.__name__}.json").read_text())
    assert keys_of(stored) <= keys_of(function(models, STORED / "features.npz").to_dict())
