"""Reading in processes and threads gives what reading in line does, and ends cleanly."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import pytest

import relfit
from feature_extractors.extraction import reading
from feature_extractors.runtime.workers import Workers, can_fork
from feature_extractors.sources.folder import Files
from tests.helpers import Counting, embedding_of, noise_images, write_images
from tests.second_device import second_device

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
needs_fork = pytest.mark.skipif(not can_fork(), reason="only Linux forks")


@pytest.fixture(params=[pytest.param("processes", marks=needs_fork), "threads"])
def kind(request, monkeypatch):
    """Small jobs, and workers even for a small set."""
    monkeypatch.setattr(reading, "_WORKERS_PIXELS", 1)
    monkeypatch.setattr(reading, "_JOB_BYTES", 1000)
    monkeypatch.setattr(reading, "can_fork", lambda: request.param == "processes")
    return request.param


@pytest.fixture
def mixed(tmp_path):
    """Small files first, so that the large ones overflow a job and its shared memory. Some are there twice."""
    images = [*noise_images(20), *noise_images(9, 1, side=16), *noise_images(4, 2, side=40), *noise_images(5)]
    return write_images(tmp_path / "set", images)


@pytest.mark.parametrize("packed", [False, True])
def test_workers_change_nothing(kind, mixed, packed):
    source = shutil.make_archive(mixed, "gztar", mixed) if packed else mixed
    expected = embedding_of(source, workers=0, cache=False)
    cold, warm = (embedding_of(source, workers=3, batch_size=7) for _ in range(2))
    for each in (cold, warm):
        assert np.array_equal(each.features, expected.features)
        assert np.array_equal(each.facts, expected.facts)
    assert (cold.embedded, warm.embedded, multiprocessing.active_children()) == (33, 0, [])


@pytest.mark.parametrize("extractor", ["pixels:8", Counting()], ids=["while embedding", "beforehand"])
def test_the_first_broken_file_is_named(kind, mixed, extractor):
    for name in ("0011.png", "0030.png"):
        (mixed / name).write_bytes((mixed / name).read_bytes()[:60])
    with pytest.raises(relfit.InputError, match=r"Cannot read .*0011.png"):
        embedding_of(mixed, workers=3, extractor=extractor)
    assert multiprocessing.active_children() == []
    assert list(embedding_of(mixed, workers=3, skip_unreadable=True).skipped) == [11, 30]


def whose(tool, job):
    return os.getpid(), np.full(job, tool)


def test_results_keep_their_order_and_few_jobs_are_taken_ahead(kind):
    taken = []
    with closing(Workers(7, 2, fork=kind == "processes", result_bytes=160)) as workers:
        for job, (pid, values) in enumerate(workers.map(whose, (taken.append(job) or job for job in range(40)))):
            assert (values.tolist(), pid == os.getpid()) == ([7] * job, kind == "threads")
            assert len(taken) == min(40, job + 5)


def test_a_job_stops_at_its_share_of_memory(kind, mixed):
    source = Files("set", mixed, sorted(each.name for each in mixed.iterdir()))
    with reading.reading(source, reading.Processes(), 2, np.asarray) as files:
        held = [[each.pixels.nbytes for each in job] for job in files.decoded(files.identified())]
    assert (sum(map(len, held)), max(sum(job[:-1]) for job in held) < 1000) == (38, True)


def dies(tool, job):
    os.kill(os.getpid(), signal.SIGKILL)


def dies_while_it_answers(tool, job):
    def send_half(connection, data):
        os.write(connection.fileno(), data[: len(data) // 2 + 1])
        dies(tool, job)

    Connection._send = send_half
    return bytes(1000)


@needs_fork
@pytest.mark.parametrize("work", [dies, dies_while_it_answers])
def test_a_killed_worker_is_an_error_and_no_hang(work):
    with closing(Workers(None, 2, fork=True, result_bytes=8)) as workers, pytest.raises(RuntimeError, match="killed"):
        list(workers.map(work, range(9)))


def test_a_workers_error_reaches_the_caller(kind):
    with closing(Workers(1, 2, fork=kind == "processes", result_bytes=8)) as workers, pytest.raises(ZeroDivisionError):
        list(workers.map(divmod, [1, 0]))


def test_the_workers_keep_to_a_containers_quota(kind, mixed, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # loky takes the least of this, the quota and the affinity
    source = Files("set", mixed, sorted(each.name for each in mixed.iterdir()))
    with reading.reading(source, reading.Processes(), None, lambda picture: np.zeros((99, 99, 3))) as files:
        assert not files.has_workers


UNGUARDED = """
import sys, time, multiprocessing, relfit
from feature_extractors.extraction import reading
reading._WORKERS_PIXELS = 1
def network(images):
    print(*(each.pid for each in multiprocessing.active_children()), flush=True)
    time.sleep(60)
try:
    relfit.embed(sys.argv[1], extractor=network, workers=2, progress=False)
except KeyboardInterrupt:
    sys.exit(130)
"""


def is_running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


@needs_fork
@pytest.mark.parametrize(("send", "sent", "code"), [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)])
def test_workers_end_with_a_script_that_has_no_main_guard(send, sent, code, mixed, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, tmp_path / "script.py", mixed], start_new_session=True, **pipes) as script:
        workers = script.stdout.readline().split()
        send(script.pid, sent)
        assert (script.communicate(timeout=50)[1], script.returncode, len(workers)) == (b"", code, 2)
    time.sleep(0.1)
    assert not any(is_running(int(pid)) for pid in workers)


def test_a_card_gets_pinned_bytes_and_its_next_batch_before_the_last_is_fetched():
    images, options = noise_images(12), {"extractor": Counting(), "batch_size": 4}
    with second_device("cuda") as machine:
        features = relfit.embed(images, **options, device="cuda:1")
        assert machine.events == ["record", "record", "wait", "record", "wait", "wait"]
        assert machine.operations["cpu", "pin"] == 3
    assert features == pytest.approx(images.mean((1, 2)) / 255, abs=1e-6)
