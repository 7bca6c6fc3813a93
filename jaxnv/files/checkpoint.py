"""The finished points of a sweep, in SQLite, whose transactions survive a kill or a full disk."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from jaxnv.errors import InputError

FORMAT = 1
_APPLICATION = int.from_bytes(b"jxnv")


class Checkpoint:
    """Rows are filed under their study's fingerprint, so another's are neither used nor disturbed."""

    def __init__(self, path: Path, study: str) -> None:
        self.path, self._study = path, study
        with self._transaction() as database:
            application, version = (
                database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
            )
            if not application and not database.execute("SELECT * FROM sqlite_master").fetchone():
                database.execute(f"PRAGMA application_id = {_APPLICATION}")
                database.execute(f"PRAGMA user_version = {FORMAT}")
                database.execute(
                    "CREATE TABLE answers (study, point, answer, PRIMARY KEY (study, point)) WITHOUT ROWID"
                )
            elif application != _APPLICATION:
                raise InputError("is not a jaxnv checkpoint; move it, or use another name", str(path))
            elif version != FORMAT:
                raise InputError(f"this jaxnv reads format {FORMAT}, not {version}; a newer one may", str(path))

    def saved(self) -> dict[str, Any]:
        with self._transaction() as database:
            rows = database.execute("SELECT point, answer FROM answers WHERE study = ?", [self._study])
            return {point: json.loads(answer) for point, answer in rows}

    def holds_others(self) -> bool:
        with self._transaction() as database:
            return bool(database.execute("SELECT 1 FROM answers WHERE study != ?", [self._study]).fetchone())

    def save(self, answers: Iterable[tuple[str, Any]]) -> None:
        with self._transaction() as database:
            rows = [(self._study, point, json.dumps(answer)) for point, answer in answers]
            database.executemany("INSERT OR IGNORE INTO answers VALUES (?, ?, ?)", rows)

    def discard(self) -> None:
        """Forget this study, whose results are now safe elsewhere."""
        if not self.holds_others():
            self.path.unlink()
            return
        with self._transaction() as database:
            database.execute("DELETE FROM answers WHERE study = ?", [self._study])

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            cause = f"cannot be written ({error}); the points saved so far are kept, so make room and run it again"
            raise InputError(cause, str(self.path)) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"is not a jaxnv checkpoint ({error}); move it, or use another name", str(self.path)
            ) from None
