"""Several processes on loopback."""

import json
import re
from datetime import timedelta

import numpy as np
import pytest
import torch

import relfit
from feature_extractors.runtime import processes as processes_module
from feature_extractors.runtime.devices import choose_device
from tests.children import forked_job, forks
from tests.helpers import write_images
from tests.second_device import second_device

NUMBER = r"-?\d+\.\d+(?:e-?\d+)?"


def printed_by(processes, commands):
    """Each command's output, then the number of images that rank 0 embedded."""
    listed = json.dumps([[*map(str, each), "--no-cache"] for each in commands])
    run = forked_job(processes, "tests.relfit.training.commands", listed)
    assert run.returncode == 0, run.stderr
    return run.stdout.split("\f")


@forks
def test_three_processes_embed_and_compare_as_one_does(digits, tmp_path, rng):
    folder = write_images(tmp_path / "set", digits.images[[*range(100), 0]])
    (folder / "0007.png").write_bytes(b"broken")
    paths = [tmp_path / f"{name}.npy" for name in ("real", "a", "b")]
    for path, rows in zip(paths, np.split(rng.permutation(5000)[:2000], [1101, 1702]), strict=True):
        np.save(path, digits.images[rows])
    embed, compare = ["embed", folder, "-o", tmp_path / "f.npz", "--skip-unreadable"], ["compare", *paths, "--json"]
    wrote, *compared, _ = printed_by(3, [embed, compare, [*compare, "--stop-early"]])

    assert wrote.count("Wrote") == 1
    with np.load(tmp_path / "f.npz") as stored:
        assert stored["names"].tolist() == [f"{i:04}.png" for i in range(101) if i != 7]
        np.testing.assert_allclose(stored["features"], digits.features[[*range(7), *range(8, 100), 0]], atol=1e-4)
    for shared, stop_early in zip(map(json.loads, compared), (False, True), strict=True):
        alone = relfit.compare({path.name: path for path in paths[1:]}, paths[0], stop_early=stop_early).to_dict()
        assert shared["early_stop"] == alone["early_stop"]
        for name, test in shared["tests"].items():
            assert test["statistic"] == pytest.approx(alone["tests"][name]["statistic"], abs=1e-4)
            assert test["distances"] == pytest.approx(alone["tests"][name]["distances"], rel=1e-3)


@forks
def test_a_bad_file_on_one_rank_ends_all(digits, tmp_path):
    folder = write_images(tmp_path / "set", digits.images[:60])
    (folder / "0041.png").write_bytes(b"broken")
    run = forked_job(2, "relfit", "embed", folder, "-o", tmp_path / "f.npz")
    assert run.returncode == 2
    assert f"error: Cannot read {folder}/0041.png" in run.stderr
    assert not (tmp_path / "f.npz").exists()


@forks
def test_diagnose_score_and_fid_share_their_work_and_print_once(digits, tmp_path, cli, rng):
    real, model, train = (tmp_path / f"{name}.npy" for name in ("real", "model", "train"))
    for path, rows in zip([real, model, train], np.split(rng.permutation(5000)[:1500], [400, 700]), strict=True):
        np.save(path, digits.images[rows])
    np.save(model, np.concatenate([np.load(model), np.load(train)[:40] // 16 * 15]))
    commands = [
        ["diagnose", real, model, "--train", train, "--json"],
        ["score", real, model, train, "--json"],
        ["fid", real, model, "--extractor", "mnist"],
        ["fid", real, tmp_path / "stats.npz", "--save-stats", "--extractor", "mnist"],
    ]
    *shared, saving, embedded = printed_by(2, commands)
    assert (saving.count("Saving"), int(embedded), (tmp_path / "stats.npz").exists()) == (
        1,
        (1540 + (400 + 340 + 340) + 740 + 400) // 2 + 2 * 58,  # two commands try every 7th real image for digits
        True,
    )
    for command, text in zip(commands, shared, strict=False):
        alone = cli(*command).out
        assert re.sub(NUMBER, "", text) == re.sub(NUMBER, "", alone)
        assert [*map(float, re.findall(NUMBER, text))] == pytest.approx(
            [*map(float, re.findall(NUMBER, alone))], rel=1e-2, abs=1e-4
        )


@pytest.fixture
def inherited(monkeypatch, tmp_path, rng):
    """Three sets, and the variables of rank 0 in a job whose other rank never comes."""
    for key, value in {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(key, value)
    monkeypatch.delenv("MASTER_PORT", raising=False)
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", rng.normal(size=(30, 2)))
    return sorted(tmp_path.glob("*.npy"))


def test_a_missing_port_names_the_flag(inherited, cli):
    assert "--single-process" in cli("compare", *inherited, code=2).err
    assert cli("compare", *inherited, "--single-process").out
    for command in ("score", "fid"):
        assert "works alone" in cli(command, *inherited[:2]).err


def test_a_wait_names_the_flag_and_score_then_goes_on_alone(inherited, cli, monkeypatch):
    agent = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    monkeypatch.setenv("MASTER_PORT", str(agent.port))
    monkeypatch.setenv("TORCHELASTIC_USE_AGENT_STORE", "True")
    monkeypatch.setattr(processes_module, "_SILENT_SECONDS", 0.05)
    monkeypatch.setattr(processes_module, "_SHORT_PATIENCE", timedelta(seconds=1))
    output = cli("score", *inherited, "--metrics", "fid")
    assert re.search(
        r"Waiting for the job's other processes.*--single-process.*\n.*only 1 of 2 came.*works alone", output.err
    )
    assert "FD" in output.out


@pytest.mark.parametrize(
    ("visible", "asked", "taken"),
    [(4, None, [0, 1]), (4, "cuda", [0, 1]), (4, "cuda:1", [1, 2]), (2, "cuda:1", [1, 0]), (1, None, [0, 0])],
)
def test_each_rank_takes_a_gpu_of_its_own(visible, asked, taken, monkeypatch):
    for rank, index in enumerate(taken):
        for key in ("RANK", "LOCAL_RANK"):
            monkeypatch.setenv(key, str(rank))
        with second_device("cuda", visible):
            assert choose_device(processes_module.claim_device(asked)) == torch.device("cuda", index)
            assert processes_module.claim_device("cpu") == "cpu"


@forks
def test_lightning_torchmetrics_and_the_monitor_in_two_processes(tmp_path):
    for name in ("plain", "shared"):
        (tmp_path / name).mkdir()
    run = forked_job(2, "tests.relfit.training.two_processes", tmp_path)
    assert (run.returncode, run.stdout.count("all checks passed")) == (0, 2), run.stderr
