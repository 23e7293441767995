import itertools
import os
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import torch

import relfit
from feature_extractors.extraction import reading
from feature_extractors.runtime.workers import can_fork
from feature_extractors.storage import cache
from tests.children import Child, forks
from tests.helpers import Counting, embedding_of, noise_images, pixels_of, write_images

IMAGES = noise_images(40)


@pytest.fixture
def folder(tmp_path):
    return write_images(tmp_path / "set", IMAGES)


def images_embedded(source, **options):
    network = Counting()
    embedding_of(source, extractor=network, **{"extractor_id": "counting"} | options)
    return network.seen


def test_only_new_content_is_embedded(folder):
    assert [images_embedded(folder), images_embedded(folder)] == [40, 0]
    write_images(folder, noise_images(3, seed=1), first=40)
    assert images_embedded(folder) == 3
    assert images_embedded(folder.rename(folder.with_name("moved"))) == 0


def test_an_image_replaced_in_place_is_embedded_again(tmp_path):
    folder = write_images(tmp_path / "set", IMAGES[:1], ".bmp")
    pixels_of(folder)
    before = (folder / "0000.bmp").stat()
    write_images(folder, IMAGES[1:2], ".bmp")
    os.utime(folder / "0000.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_array_equal(pixels_of(folder), IMAGES[1:2])


@pytest.mark.skipif(not can_fork(), reason="only Linux forks")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_file_that_changes_while_it_is_read_is_not_stored_under_its_old_content(tmp_path, monkeypatch):
    """A worker process reads a file once to hash it, and again to decode it."""
    folder = write_images(tmp_path / "set", IMAGES[:8])
    look_up = cache.Cache.look_up

    def replacing_the_files(self, keys):
        write_images(folder, IMAGES[8:16])
        return look_up(self, keys)

    with monkeypatch.context() as patch:
        patch.setattr(reading, "_WORKERS_PIXELS", 1)
        patch.setattr(cache.Cache, "look_up", replacing_the_files)
        np.testing.assert_array_equal(pixels_of(folder, workers=2), IMAGES[8:16])
    assert embedding_of(folder).embedded == 0
    np.testing.assert_array_equal(pixels_of(write_images(folder, IMAGES[:8])), IMAGES[:8])


def test_the_copy_of_an_unreadable_file_is_skipped_too(folder):
    for name in ("0003.png", "0007.png"):
        (folder / name).write_bytes(b"broken")
    assert embedding_of(folder, skip_unreadable=True).skipped == {3: "0003.png", 7: "0007.png"}
    np.testing.assert_array_equal(pixels_of(folder, skip_unreadable=True), np.delete(IMAGES, [3, 7], 0))


def test_repeats_and_arrays_are_embedded_once():
    assert [images_embedded(IMAGES[[0, 1, 0, 0]]), images_embedded(IMAGES[:3])] == [2, 1]
    np.testing.assert_array_equal(pixels_of(IMAGES[[5, 1, 5, 5]]), IMAGES[[5, 1, 5, 5]])


@pytest.mark.parametrize(
    "options", [{"extractor_id": None}, {"cache": False}, {"extractor_id": "v2"}, {"precision": "bfloat16"}]
)
def test_another_identity_or_none_misses(folder, options):
    assert [images_embedded(folder), images_embedded(folder, **options)] == [40, 40]


def test_a_callable_without_an_identity_is_never_stored(folder, cache_folder):
    images_embedded(folder, extractor_id=None)
    assert not cache_folder.exists()


def test_a_modules_weights_are_part_of_its_identity(folder):
    network = torch.nn.Conv2d(3, 2, 8)
    runs = [embedding_of(folder, extractor=network, extractor_id="mine").embedded for _ in range(2)]
    torch.nn.init.ones_(network.bias)
    assert [*runs, embedding_of(folder, extractor=network, extractor_id="mine").embedded] == [40, 0, 40]


def damage_rows(file):
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("UPDATE features SET record = zeroblob(length(record)) WHERE rowid % 2")


def make_newer(file):
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 99")


def block_folder(file):
    file.unlink()
    file.parent.rmdir()
    file.parent.write_text("a file where the folder should be")


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.write_bytes(b"not a database" * 100),
        lambda file: file.write_bytes(file.read_bytes()[:9000]),
        damage_rows,
        make_newer,
        block_folder,
    ],
)
def test_a_damaged_cache_gives_a_warning_and_the_right_result(folder, damage):
    pixels_of(folder)
    damage(cache.cache_file())
    with pytest.warns(relfit.InputWarning, match="The cache"):
        np.testing.assert_array_equal(pixels_of(folder), IMAGES)


@pytest.mark.parametrize(("pragma", "message"), [("query_only = 1", "readonly"), ("max_page_count = 1", "full")])
def test_a_read_only_or_full_cache_still_serves_what_it_has(folder, pragma, message, monkeypatch):
    pixels_of(folder)
    write_images(folder, noise_images(30, seed=1), first=40)
    connect = cache._connect
    monkeypatch.setattr(cache, "_connect", lambda: connect().execute(f"PRAGMA {pragma}").connection)
    embedding = embedding_of(folder)
    assert (len(embedding), embedding.embedded) == (70, 30)
    assert message in embedding.warnings[0]


def embed_slowly(folder, interruption=None):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    calls = itertools.count(1)

    def slow(images):
        if next(calls) == 25 and interruption:
            os.kill(os.getpid(), interruption)
        time.sleep(0.05)
        return images.mean((2, 3))

    relfit.embed(folder, extractor=slow, extractor_id="counting", batch_size=1, progress=False)


@forks
@pytest.mark.parametrize("interruption", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes(tmp_path, interruption):
    folder = write_images(tmp_path / "set", noise_images(400))
    assert Child(embed_slowly, folder, interruption).finish().returncode != 0
    assert 0 < images_embedded(folder) <= 390


@forks
def test_two_runs_at_once(folder):
    runs = [Child(embed_slowly, folder) for _ in range(2)]
    assert [(run.stderr, run.returncode) for run in map(Child.finish, runs)] == [("", 0)] * 2
    features = embedding_of(folder, extractor=Counting(), extractor_id="counting")
    assert (features.embedded, features.warnings) == (0, [])
    np.testing.assert_allclose(features.features, IMAGES.mean((1, 2)) / 255, atol=1e-6)


def test_info_and_clear(folder, cache_folder, cli):
    assert ": 0 images" in cli("cache", "info").out
    pixels_of(folder)
    (cache_folder / "mine.txt").touch()
    assert "40  pixels:8" in cli("cache", "info").out
    cache.cache_file().write_bytes(b"damaged" * 100)
    assert "cache clear" in cli("cache", "info", code=2).err
    cli("cache", "clear")
    assert [file.name for file in cache_folder.iterdir()] == ["mine.txt"]
