"""Other processes, for the tests that need them. Importing torch and Lightning takes longer than most of those do."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from torch.distributed import TCPStore

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.conftest", "lightning", "pytest", "relfit.workflows.compare"])
_LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
_PATIENCE = 200  # seconds

forks = pytest.mark.xdist_group("forks")  # so that only one worker starts the server that they are forked from


class Child:
    """Calls a function in a new process, which has done the slow imports already."""

    def __init__(self, function, *arguments, **variables):
        self._logs = tempfile.TemporaryDirectory()
        environment = dict(os.environ) | variables
        self.process = _FORKS.Process(target=_call, args=(function, arguments, environment, self._logs.name))
        self.process.start()

    def finish(self):
        self.process.join(_PATIENCE)
        self.process.kill()
        self.process.join()
        with self._logs as logs:
            printed = [Path(logs, name).read_text() for name in "12"]
        return subprocess.CompletedProcess([], self.process.exitcode, *printed)


def _call(function, arguments, environment, logs):
    os.environ.clear()
    os.environ |= environment
    for stream in (1, 2):
        os.dup2(os.open(Path(logs, str(stream)), os.O_WRONLY | os.O_CREAT), stream)
    function(*arguments)


def run_module(module, *arguments):
    sys.argv[1:] = map(str, arguments)
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def forked_job(processes, module, *arguments):
    """With the store and the variables that torchrun would give. Unlike torchrun, it waits for every rank to end."""
    agent = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    job = _LOOPBACK | {"MASTER_PORT": str(agent.port), "GROUP_RANK": "0"}
    job |= dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(processes))
    job |= {"TORCHELASTIC_RUN_ID": "test", "TORCHELASTIC_USE_AGENT_STORE": "True", "TORCHELASTIC_RESTART_COUNT": "0"}
    ranks = [Child(run_module, module, *arguments, **job, RANK=str(n), LOCAL_RANK=str(n)) for n in range(processes)]
    codes, out, err = zip(*((run.returncode, run.stdout, run.stderr) for run in map(Child.finish, ranks)), strict=True)
    return subprocess.CompletedProcess([], max(codes, key=abs), "".join(out), "".join(err))


def torchrun(processes, module, *arguments, cwd=None):
    """The real thing, for the manual's example. Its ranks start from nothing, and so hash their strings differently."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = ["--master-addr=127.0.0.1", f"--master-port={port}", f"--nproc-per-node={processes}"]
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *flags, "-m", module, *map(str, arguments)],
        env=os.environ | _LOOPBACK,
        cwd=cwd or Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=_PATIENCE,
    )
