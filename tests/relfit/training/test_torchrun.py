"""Several processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import relfit
from tests.helpers import write_images


def torchrun(processes, module, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        f"--nproc-per-node={processes}",
    ]
    return subprocess.run(
        [sys.executable, *launcher, "-m", module, *map(str, arguments)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=200,
    )


def test_three_processes_embed_what_one_does(digits, tmp_path):
    folder = write_images(tmp_path / "set", digits.images[[*range(100), 0]])
    (folder / "0007.png").write_bytes(b"broken")
    run = torchrun(3, "relfit", "embed", folder, "-o", tmp_path / "f.npz", "--skip-unreadable")
    assert (run.returncode, run.stdout.count("Wrote")) == (0, 1), run.stderr
    with np.load(tmp_path / "f.npz") as stored:
        assert stored["names"].tolist() == [f"{i:04}.png" for i in range(101) if i != 7]
        np.testing.assert_allclose(stored["features"], digits.features[[*range(7), *range(8, 100), 0]], atol=1e-4)


@pytest.mark.parametrize(("processes", "stop_early"), [(2, True), (3, False)])
def test_several_processes_compare_as_one_does(processes, stop_early, digits, tmp_path, rng):
    paths = [tmp_path / f"{name}.npy" for name in ("real", "a", "b")]
    for path, rows in zip(paths, np.split(rng.permutation(5000)[:3500], [2101, 3202]), strict=True):
        np.save(path, digits.images[rows])
    run = torchrun(processes, "relfit", "compare", *paths, "--json", "--no-cache", *["--stop-early"] * stop_early)
    assert run.returncode == 0, run.stderr
    alone = relfit.compare({path.name: path for path in paths[1:]}, paths[0], stop_early=stop_early).to_dict()
    assert json.loads(run.stdout)["early_stop"] == alone["early_stop"]
    for name, test in json.loads(run.stdout)["tests"].items():
        assert test["statistic"] == pytest.approx(alone["tests"][name]["statistic"], abs=1e-4)
        assert test["distances"] == pytest.approx(alone["tests"][name]["distances"], rel=1e-3)


def test_a_bad_file_on_one_rank_ends_all(digits, tmp_path):
    folder = write_images(tmp_path / "set", digits.images[:60])
    (folder / "0041.png").write_bytes(b"broken")
    run = torchrun(2, "relfit", "embed", folder, "-o", tmp_path / "f.npz")
    assert run.returncode != 0
    assert f"error: Cannot read {folder}/0041.png" in run.stderr
    assert not (tmp_path / "f.npz").exists()


def test_lightning_torchmetrics_and_the_monitor_in_two_processes(tmp_path):
    run = torchrun(2, "tests.relfit.training.two_processes", tmp_path)
    assert (run.returncode, run.stdout.count("all checks passed")) == (0, 2), run.stderr
