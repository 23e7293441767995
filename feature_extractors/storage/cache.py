"""Features that were computed before: one SQLite row for each image and extractor.

The cache only ever saves time. Whatever goes wrong with it becomes a warning, and the work goes on without.
"""

import hashlib
import json
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import platformdirs

from feature_extractors.errors import InputError, as_remark
from feature_extractors.identity import Identity
from feature_extractors.paths import expanded

FORMAT = 1
PLACES = Identity("places", None, "none", "none")  # its records are paths, and no features
_COMMIT_SECONDS = 0.5  # what a killed run can lose
_LOCK_SECONDS = 30.0
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS extractors (id INTEGER PRIMARY KEY, identity TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS features (
    extractor INTEGER NOT NULL,
    content BLOB NOT NULL,
    record BLOB NOT NULL,
    checksum INTEGER NOT NULL,
    UNIQUE (extractor, content)
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


def cache_file() -> Path:
    return expanded(os.environ.get("RELFIT_CACHE") or platformdirs.user_cache_dir("relfit")) / "features.sqlite"


def _as_json(identity: Identity) -> str:
    return json.dumps(identity.to_dict(), sort_keys=True)


class Cache:
    """One extractor's records, keyed by a hash of the image's content. Safe to share between threads."""

    def __init__(self, identity: Identity) -> None:
        self.warnings: list[str] = []
        self._identity = _as_json(identity)
        stored_under = _as_json(identity.keys[0]).encode()
        self._id = int.from_bytes(hashlib.sha256(stored_under).digest()[:8], signed=True)
        self._seed = zlib.crc32(stored_under)
        self._lock = threading.Lock()
        self._pending: dict[bytes, bytes] = {}
        self._last_commit = -_COMMIT_SECONDS
        self._database: sqlite3.Connection | None = None
        self._writable = True
        with self._giving_up_on_failure():
            cache_file().parent.mkdir(parents=True, exist_ok=True)
            self._database = _connect()

    def look_up(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        with self._lock, self._giving_up_on_failure():
            if self._database is not None:
                marks = ",".join("?" * len(keys))
                query = f"SELECT content, record, checksum FROM features WHERE extractor = ? AND content IN ({marks})"
                rows = self._database.execute(query, [self._id, *keys]).fetchall()
                sound = {key: record for key, record, checksum in rows if self._checksum(key, record) == checksum}
                if len(sound) < len(rows):
                    self._warn(f"The cache {cache_file()} has damaged rows; those images were embedded again.")
                return sound
        return {}

    def store(self, records: dict[bytes, bytes]) -> None:
        with self._lock:
            self._pending |= records
        if time.monotonic() - self._last_commit >= _COMMIT_SECONDS:
            self._commit()

    def close(self) -> None:
        self._commit()
        with self._lock:
            self._disconnect()

    def _checksum(self, key: bytes, record: object) -> int:
        """SQLite notices a broken structure, but not a changed byte inside a row."""
        return zlib.crc32(record, zlib.crc32(key, self._seed)) if isinstance(record, bytes) else -1

    def _commit(self) -> None:
        with self._lock:
            if self._database is not None and self._writable and self._pending:
                rows = [(self._id, key, record, self._checksum(key, record)) for key, record in self._pending.items()]
                try:
                    with self._database as database:
                        database.execute("INSERT OR IGNORE INTO extractors VALUES (?, ?)", (self._id, self._identity))
                        database.executemany("INSERT OR REPLACE INTO features VALUES (?, ?, ?, ?)", rows)
                except sqlite3.Error as error:
                    self._writable = False
                    self._warn(f"The cache {cache_file()} cannot be written ({error}); new features were not kept.")
            self._pending = {}
            self._last_commit = time.monotonic()

    @contextmanager
    def _giving_up_on_failure(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            self._disconnect()
            self._warn(
                f"The cache {cache_file()} cannot be used ({error}), so images were embedded without it. "
                "`relfit cache clear` starts a new one, and RELFIT_CACHE moves it."
            )

    def _disconnect(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(as_remark(message))


class SplitCache:
    """For records that end in spatial features. Those are kept apart, so that other runs can use the rest."""

    def __init__(self, identity: Identity, spatial_bytes: int) -> None:
        self._pooled, self._spatial = Cache(identity), Cache(replace(identity, network="inception:spatial"))
        self._spatial.warnings = self.warnings = self._pooled.warnings
        self._cut = -spatial_bytes

    def look_up(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        pooled, spatial = self._pooled.look_up(keys), self._spatial.look_up(keys)
        return {key: record + spatial[key] for key, record in pooled.items() if key in spatial}

    def store(self, records: dict[bytes, bytes]) -> None:
        self._pooled.store({key: record[: self._cut] for key, record in records.items()})
        self._spatial.store({key: record[self._cut :] for key, record in records.items()})

    def close(self) -> None:
        self._pooled.close()
        self._spatial.close()


def count_cached_images() -> list[tuple[Identity, int]]:
    """How many images each extractor has in the cache."""
    if not cache_file().exists():
        return []
    query = "SELECT identity, count(*) FROM extractors JOIN features ON id = extractor GROUP BY id ORDER BY identity"
    try:
        with closing(_connect()) as database:
            counts = [(Identity(**json.loads(identity)), count) for identity, count in database.execute(query)]
            return [(identity, count) for identity, count in counts if identity != PLACES]
    except (sqlite3.Error, ValueError, TypeError) as error:
        raise InputError(
            f"The cache {cache_file()} cannot be read ({error}). `relfit cache clear` removes it."
        ) from error


def clear_cache() -> int:
    """Delete the cache's own files and nothing else. Returns the bytes freed."""
    freed = 0
    for file in (cache_file(), Path(f"{cache_file()}-journal")):
        try:
            size = file.stat().st_size
            file.unlink()
            freed += size
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(f"Cannot delete {file}: {error.strerror}.") from error
    return freed


def _connect() -> sqlite3.Connection:
    # The default rollback journal, because write-ahead logging is unsafe on a cluster's shared home folder.
    database = sqlite3.connect(cache_file(), timeout=_LOCK_SECONDS, check_same_thread=False)
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version == 0:
            database.executescript(_SCHEMA)
        elif version != FORMAT:
            raise sqlite3.DatabaseError(f"it has format {version}, and this relfit reads format {FORMAT}")
        database.execute("PRAGMA cache_size = -16384")
    except BaseException:
        database.close()
        raise
    return database


def remember_place(content: bytes, place: str) -> None:
    with closing(Cache(PLACES)) as cache:
        cache.store({hashlib.sha256(content).digest(): os.fsencode(place)})


def recall_place(content: bytes) -> str | None:
    if not cache_file().exists():
        return None
    key = hashlib.sha256(content).digest()
    with closing(Cache(PLACES)) as cache:
        place = cache.look_up([key]).get(key)
    return None if place is None else os.fsdecode(place)
