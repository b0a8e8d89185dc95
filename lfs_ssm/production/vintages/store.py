"""The SQLite file that keeps every vintage. It deals in bytes; docs/compatibility.md gives its format."""

import errno
import os
import sqlite3
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path

from lfs_ssm import __version__
from lfs_ssm.io.formats.files import shown
from lfs_ssm.messages import InputError, notify

STORE_NAME = "vintages.sqlite"
BATCH_PLAN = "batch.json"
FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"LFSS")
_WAIT_SECONDS, _READ_WAIT_SECONDS = 900, 60
_HAS_EFFECTIVE_IDS = os.access in os.supports_effective_ids
_SCHEMA = (
    """CREATE TABLE vintage (
        number INTEGER PRIMARY KEY,
        parent INTEGER REFERENCES vintage,
        action TEXT NOT NULL,
        last_period TEXT NOT NULL,
        source TEXT NOT NULL,
        created TEXT NOT NULL,
        package_version TEXT NOT NULL,
        withdrawn TEXT,
        reason TEXT
    )""",
    """CREATE TABLE file (
        vintage INTEGER NOT NULL REFERENCES vintage,
        role TEXT NOT NULL CHECK (role IN ('input', 'published', 'later')),
        name TEXT NOT NULL,
        content BLOB NOT NULL,
        PRIMARY KEY (vintage, role, name)
    )""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Header:
    """A row of the `vintage` table."""

    number: int
    parent: int | None
    action: str
    last_period: str
    source: str
    created: str = field(default_factory=now)
    package_version: str = __version__
    withdrawn: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Record:
    """A vintage as stored. `later` holds what was asked for after publication, such as a longer forecast."""

    header: Header
    inputs: Mapping[str, bytes]
    published: Mapping[str, bytes]
    later: Mapping[str, bytes] = field(default_factory=dict)


class Store:
    """An open store. Rows are only ever added, but for the mark of withdrawal and `later` files."""

    def __init__(self, connection: sqlite3.Connection, folder: Path) -> None:
        self._connection = connection
        self.folder = folder
        self.path = folder / STORE_NAME

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. What is changed inside is kept only if the block ends without an error."""
        self._begin()
        try:
            yield
            self._connection.execute("COMMIT")
        finally:
            if self._connection.in_transaction:
                self._connection.execute("ROLLBACK")

    def _begin(self) -> None:
        # SQLite's own waiting cannot be interrupted, so it waits in short spells.
        self._connection.execute("PRAGMA busy_timeout = 500")
        deadline, told = time.monotonic() + _WAIT_SECONDS, False
        while True:
            try:
                self._connection.execute("BEGIN IMMEDIATE")
                break
            except sqlite3.OperationalError as error:
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
            if not told:
                notify(f"Another run is writing to {self.folder}. Waiting for it to finish.")
                told = True
        self._connection.execute(f"PRAGMA busy_timeout = {int(1000 * _READ_WAIT_SECONDS)}")

    def is_new(self) -> bool:
        """True until the first vintage is in. Raises if the file is not a store that this version knows."""
        application, version, tables = self._connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if (application, version, tables) == (0, 0, 0):
            return True
        if application != _APPLICATION_ID or version < 1:
            raise damaged(self.path, "it is not a store of vintages")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, from a newer lfs-ssm; version {__version__} reads up to "
                f"format {FORMAT_VERSION}. Upgrade lfs-ssm. Nothing was changed."
            )
        return False

    def check(self) -> None:
        """Raise if the file's structure is broken, since writing to it then could do more harm."""
        # quick_check would not hold the index, by which files are found, against its table.
        verdict = self._connection.execute("PRAGMA integrity_check(1)").fetchone()[0]
        if verdict != "ok":
            raise damaged(self.path, verdict.splitlines()[-1])

    def headers(self) -> list[Header]:
        if self.is_new():
            return []
        columns = ", ".join(column.name for column in fields(Header))
        rows = self._connection.execute(f"SELECT {columns} FROM vintage ORDER BY number").fetchall()
        return [Header(*row) for row in rows]

    def current(self) -> Header | None:
        """The latest vintage that has not been withdrawn."""
        return next((header for header in reversed(self.headers()) if not header.withdrawn), None)

    def next_number(self) -> int:
        return max((header.number for header in self.headers()), default=0) + 1

    def find(self, number: int | None = None) -> Header:
        """The vintage with this number, or else the current one."""
        headers = self.headers()
        if not headers:
            raise InputError(
                f"{self.path} holds no vintage: the first fit was interrupted, or the file was emptied. "
                "Run `lfs-ssm fit` again, or restore the file from a backup."
            )
        if number is None:
            if current := self.current():
                return current
            raise InputError(f"Every vintage in {self.folder} is withdrawn. Run `lfs-ssm fit` for a new one.")
        for header in headers:
            if header.number == number:
                return header
        raise InputError(
            f"{self.folder} has no vintage {number}; they run from 1 to {headers[-1].number}. "
            "`lfs-ssm vintages` lists them."
        )

    def read(self, header: Header) -> Record:
        roles: dict[str, dict[str, bytes]] = {"input": {}, "published": {}, "later": {}}
        query = "SELECT role, name, content FROM file WHERE vintage = ? ORDER BY rowid"
        for role, name, content in self._connection.execute(query, (header.number,)).fetchall():
            try:
                roles[role][self._plain(name)] = zlib.decompress(content)
            except (zlib.error, KeyError, TypeError):
                raise damaged(self.path, f"{name} of vintage {header.number} fails its checksum") from None
        return Record(header, roles["input"], roles["published"], roles["later"])

    def published_names(self) -> set[str]:
        """The name of every file that any vintage has put in the folder."""
        rows = self._connection.execute("SELECT DISTINCT name FROM file WHERE role != 'input'").fetchall()
        return {self._plain(name) for (name,) in rows}

    def _plain(self, name: object) -> str:
        # These names are written to and removed from the folder, so they must stay inside it.
        if (
            not isinstance(name, str)
            or not name.endswith((".csv", ".json", ".npz"))
            or set(name) & set("/\\:\0")
        ):
            raise damaged(self.path, f"it lists a file named {name!r}")
        return name

    def add(self, record: Record) -> None:
        if self.is_new():
            for statement in _SCHEMA:
                self._connection.execute(statement)
        row = astuple(record.header)
        self._connection.execute(f"INSERT INTO vintage VALUES ({', '.join('?' * len(row))})", row)
        for role, files in (("input", record.inputs), ("published", record.published)):
            self._connection.executemany(
                "INSERT INTO file VALUES (?, ?, ?, ?)",
                ((record.header.number, role, name, zlib.compress(data, 1)) for name, data in files.items()),
            )

    def add_later(self, number: int, name: str, content: bytes) -> None:
        self._connection.execute(
            "INSERT OR REPLACE INTO file VALUES (?, 'later', ?, ?)", (number, name, zlib.compress(content, 1))
        )

    def withdraw(self, number: int, reason: str) -> None:
        self._connection.execute(
            "UPDATE vintage SET withdrawn = ?, reason = ? WHERE number = ?", (now(), shown(reason), number)
        )


@contextmanager
def open_store(folder: str | os.PathLike[str], *, create: bool = False) -> Iterator[Store]:
    """The store in `folder`. SQLite's errors inside the block become messages with a remedy."""
    folder = Path(folder)
    path = folder / STORE_NAME
    if create:
        check_folder(folder)
        folder.mkdir(parents=True, exist_ok=True)
    elif not path.is_file():
        refuse_batch_folder(folder)
        fault = "is not a folder" if folder.exists() else "does not exist"
        fault = f"has no {STORE_NAME}" if folder.is_dir() else fault
        raise InputError(f"{folder} {fault}. Give first the folder that `lfs-ssm fit --out` wrote.")
    try:
        with closing(_connect(path)) as connection:
            # The default rollback journal keeps the store in one file. EXTRA also syncs the journal's
            # removal, which is the moment of commit.
            connection.execute("PRAGMA synchronous = EXTRA")
            # On macOS an ordinary sync stops at the drive's cache.
            connection.execute("PRAGMA fullfsync = ON")
            yield Store(connection, folder)
    except sqlite3.Error as error:
        raise _explain(error, path) from None


def _connect(path: Path) -> sqlite3.Connection:
    address = path.absolute().as_uri()
    if not _has_locks(path):
        # SQLite then takes turns through a folder beside the store. Whoever cannot make that cannot write either.
        address += "?vfs=unix-dotfile" if _is_writable(path.parent) else "?vfs=unix-none&mode=ro"
        if _lock_folder(path).exists():
            notify(f"Waiting for another run. {_stale_lock(path)}.")
    return sqlite3.connect(address, uri=True, timeout=_READ_WAIT_SECONDS, isolation_level=None)


def _has_locks(path: Path) -> bool:
    """Some network drives have none, which SQLite would take for another run that never ends."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        # Closing the store itself would drop the locks that other threads hold on it.
        with (
            tempfile.TemporaryFile(dir=path.parent) if _is_writable(path.parent) else path.open("rb") as probe
        ):
            fcntl.lockf(probe, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
    except OSError as error:
        return error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
    return True


def _lock_folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.lock")


def _stale_lock(path: Path) -> str:
    return f"This drive has no file locks, so if a run was killed and none is going on, remove {_lock_folder(path)}"


def _is_writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK, effective_ids=_HAS_EFFECTIVE_IDS)


def check_folder(folder: Path) -> None:
    """Raise if results could not go into `folder`. Nothing is created."""
    blocker = next((path for path in (folder, *folder.parents) if path.exists()), None)
    if blocker is not None and not blocker.is_dir():
        raise InputError(f"{blocker} is a file, so results cannot go into {folder}. Choose another folder.")
    if blocker is not None and not _is_writable(blocker):
        raise OSError(f"{blocker} is read-only. Get permission to write to it, or choose another folder.")


def refuse_batch_folder(folder: Path) -> None:
    if (folder / BATCH_PLAN).is_file():
        raise InputError(
            f"{folder} holds a batch of releases. Use `lfs-ssm batch` on it, or give one of the folders inside."
        )


def damaged(path: Path, detail: str) -> InputError:
    return InputError(
        f"{path} is damaged ({detail}). Restore it from a backup, or move it aside and run `lfs-ssm fit` "
        "on the whole data to start a new one. The CSV files were left as they are."
    )


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _explain(error: sqlite3.Error, path: Path) -> Exception:
    remedies = {
        sqlite3.SQLITE_FULL: "Free some disk space",
        sqlite3.SQLITE_IOERR: "Check that the disk is connected and has free space",
        sqlite3.SQLITE_BUSY: _stale_lock(path)
        if _lock_folder(path).exists()
        else "Wait for the other program that is using it",
        sqlite3.SQLITE_READONLY: "Get permission to write to it and to its folder",
        sqlite3.SQLITE_CANTOPEN: "Check its folder's permissions and free space",
        sqlite3.SQLITE_PERM: "Check its permissions",
    }
    if remedy := remedies.get(_code(error)):
        return OSError(f"{path}: {error}. Stored vintages are whole. {remedy}, then run the command again.")
    return damaged(path, str(error))
