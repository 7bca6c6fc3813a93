"""The folder of a shop that orders again and again: its latest exports, and a record of its purchase orders.

The product table is never written. In the problem file only the keys that name those files change, once the plan has
been made, and its comments stay.
"""

import datetime
import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from jaxnv.errors import InputError, warn
from jaxnv.files.output import write_whole
from jaxnv.files.tables import split_sheet

ORDERS, _EXPORTS = "orders", "exports"


class ShopFolder:
    def __init__(self, problem_file: Path) -> None:
        self._file, self.path = problem_file, problem_file.parent
        self._document: Any = tomlkit.parse(problem_file.read_bytes().decode("utf-8-sig"))
        self._keys: dict[str, Any] = {}  # the new values for the problem file, with None for one that is removed

    @contextmanager
    def with_sales(self, text: str, last_day: object) -> Iterator[str]:
        """Write the joined history, and give its path. It is removed again if no plan comes of it."""
        earlier, path = (
            str(self._document["demand"]["history"]),
            self._unused(f"{_EXPORTS}/sales-until-{last_day}", ".csv"),
        )
        write_whole(path, text)
        self._keys["demand.history"] = path.relative_to(self.path).as_posix()
        try:
            yield self._keys["demand.history"]
        except BaseException:
            path.unlink()
            raise
        if re.fullmatch(
            rf"{_EXPORTS}/sales-until-[\d-]+\.csv", earlier
        ):  # The new one has all that still counts of it.
            (self.path / earlier).unlink(missing_ok=True)

    def keep_count(self, count: Path, day: object) -> None:
        """As a copy, since next week's export will often have the same name."""
        file, sheet = split_sheet(count)
        path = self._unused(f"{_EXPORTS}/stock-{day}", file.suffix)
        write_whole(path, file.read_bytes())
        self._keys["replenishment.stock"] = path.relative_to(self.path).as_posix() + (f"#{sheet}" if sheet else "")

    def set_day_of_count(self, day: datetime.date | str | None) -> None:
        self._keys["replenishment.counted_on"] = day

    def record(self, day: object, files: Mapping[str, str | bytes]) -> Path:
        """Write a day's purchase orders, and update the problem file. Earlier ones of that day are set aside."""
        folder = self.path / ORDERS / str(day)
        if folder.exists():
            aside = folder.rename(self._unused(f"{ORDERS}/{day} replaced", ""))
            warn(f"this replaces the orders of {day}. Those are now in {aside}, and no longer count as placed")
        _make(folder)
        for name, content in files.items():
            write_whole(folder / name, content)
        named = self._document.get("replenishment", {}).get("orders", [])
        named = [str(each) for each in ([named] if isinstance(named, str) else named)]
        if not any((self.path / each).resolve() == folder.parent.resolve() for each in named):
            self._keys["replenishment.orders"] = [*named, ORDERS] if named else ORDERS
        for path, value in self._keys.items():
            table, key = path.split(".")
            if value is None:
                self._document.get(table, {}).pop(key, None)
            else:
                self._document.setdefault(table, {})[key] = value
        write_whole(self._file, tomlkit.dumps(self._document))
        return folder

    def _unused(self, stem: str, ending: str) -> Path:
        _make((self.path / stem).parent)
        paths = (self.path / f"{stem}{f'-{copy}' * (copy > 1)}{ending}" for copy in itertools.count(1))
        return next(path for path in paths if not path.exists())


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made into a folder ({error.strerror})", str(folder)) from None
