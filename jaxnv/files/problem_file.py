"""Read a TOML problem file, and the tables that it names."""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnv.core.constraints import Constraints, Risk
from jaxnv.core.settings import Settings
from jaxnv.demand.distribution import Distribution, State
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.history import History
from jaxnv.demand.history.keys import ROLES
from jaxnv.demand.history.vocabulary import USUAL_HEADERS
from jaxnv.errors import InputError, blaming
from jaxnv.files.headers import words_found
from jaxnv.files.overrides import override_document, override_products
from jaxnv.files.stacked import stacked_header
from jaxnv.files.tables import Conventions, read_table, split_sheet
from jaxnv.files.toml import read_toml
from jaxnv.models.own.decisions import Decision
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.review.keys import Review
from jaxnv.options import check_keys
from jaxnv.problem.count.headers import likeness_to_a_count
from jaxnv.problem.problem import Problem
from jaxnv.problem.purchasing.placed import DRAFT, HEADERS
from jaxnv.problem.purchasing.suppliers import KEYS as SUPPLIER_KEYS
from jaxnv.problem.purchasing.suppliers import read_suppliers, with_terms
from jaxnv.problem.substitution import Substitution
from jaxnv.tables.products import CATEGORY, COLUMNS, SUPPLIER, only_products
from jaxnv.tables.table import Table

FORMAT = 1
_TABLES = (
    "defaults",
    "demand",
    "substitution",
    "constraints",
    "risk",
    "review",
    "solver",
    "files",
    "columns",
    "forecast",
    "replenishment",
)
_OF_A_MODEL = ("decisions", "random")


def load(
    path: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    model: Any = None,
    decisions: Mapping[str, Decision] | None = None,
    random: Mapping[str, Any] | None = None,
) -> Problem:
    """Read and check a problem file. Bad input raises `InputError`.

    Args:
        path: the TOML file. The paths inside it are relative to it.
        overrides: values in place of the file's, by dotted key as for `--set`: `{"demand.std": 25}`.
        model: a model of your own, as for `Problem`. The file itself never names code.
        decisions: as for `Problem`, besides or in place of the file's.
        random: the same.
    """
    reader, overrides = _Reader(Path(path), keep_own=model is not None), dict(overrides or {})
    entries = {key: overrides.pop(key) for key in list(overrides) if key.startswith("substitution.matrix.")}
    terms = {key.partition(".")[2]: overrides.pop(key) for key in list(overrides) if key.startswith("suppliers.")}
    with blaming(str(path)):
        document = reader.document(overrides)
        defaults, demand, substitution, constraints, risk, review, solver, files, columns, forecast, replenishing = (
            dict(document.get(name, {})) for name in _TABLES
        )
        reader.conventions = Conventions(**files)
        if isinstance(constraints.get("stores"), str):
            constraints["stores"] = reader.table(constraints["stores"], ["store", "budget", "space", "max_products"])
        options: dict[str, Any] = {
            "constraints": Constraints(**constraints),
            "risk": Risk(**risk) if "risk" in document else None,
            "review": Review(**review) if "review" in document else None,
            "solver": Settings(**solver),
        }
        named = [within] if isinstance(within := substitution.get("within"), str) else []
        named += [resource.column for resource in options["constraints"].shared]
        named += [SUPPLIER] * ("replenishment" in document or "suppliers" in document)
        listed = only_products(reader.products(document.get("products"), columns, [*COLUMNS, *named]), defaults)
        products = override_products(
            listed, overrides, [*COLUMNS[1:], *named, *([*listed.headers, *defaults] if model else ())]
        )
        reader.names = list(products.texts("name")) if len(products) else []
        if isinstance(substitution.get("matrix"), str):
            substitution["matrix"] = reader.table(substitution["matrix"], reader.names)
        rule = Substitution(**substitution)
        demanded = None if "review" in document and not demand else reader.demand(demand)
        if isinstance(forecast.get("future"), str) and isinstance(demanded, History):
            forecast["future"] = reader.future(forecast, demanded)
        options["forecast"] = Forecast(**forecast) if "forecast" in document else None
        if isinstance(replenishing.get("stock"), str):
            replenishing["stock"] = reader.count(Replenishment(**replenishing))
        replenishing |= reader.purchases(replenishing)
        suppliers = document.get("suppliers")
        suppliers = reader.table(suppliers, SUPPLIER_KEYS) if isinstance(suppliers, str) else suppliers
        if not isinstance(suppliers, Table | list | None):
            raise InputError(
                'give a path, as in suppliers = "suppliers.csv", or [[suppliers]] tables', place="suppliers"
            )
        options["suppliers"] = with_terms(read_suppliers(suppliers), terms)
        options["replenishment"] = Replenishment(**replenishing) if "replenishment" in document else None
        options["decisions"] = {name: _decision(name, keys) for name, keys in document.get("decisions", {}).items()}
        options["random"] = {
            name: reader.table(entry, reader.names) if isinstance(entry, str) else entry
            for name, entry in document.get("random", {}).items()
        }
        options["decisions"].update(decisions or {})
        options["random"].update(random or {})
        problem = Problem(products, demanded, rule, defaults=defaults, model=model, **options)
        problem = problem.changed(entries) if entries else problem
    for key in overrides:
        problem.products.warn_if_idle(key)
    problem.files, problem.conventions = tuple(reader.files), reader.conventions
    return problem


def purchase_order_files(folder: Path) -> list[Path]:
    """The CSV files in it, and in its folders that are named by a date alone."""
    days = [each for each in sorted(folder.iterdir()) if each.is_dir() and re.fullmatch(r"\d{4}-\d\d-\d\d", each.name)]
    files = (file for each in (folder, *days) for file in sorted(each.iterdir()))
    return [file for file in files if file.suffix.lower() == ".csv" and not file.name.startswith((".", "~"))]


def _decision(name: str, keys: Any) -> Decision:
    if not isinstance(keys, dict):
        raise InputError(f"should be a table, written [decisions.{name}] with its keys below it", place="[decisions]")
    check_keys(keys, [field.name for field in dataclasses.fields(Decision)], f"[decisions.{name}]")
    return Decision(**keys)


def read_sales(path: Path, history: History, names: Collection[str], conventions: Conventions) -> Table:
    """A history's table. Its keys and the products' `names` help to find its header, its sheet and its code page."""
    given = {role: history.headers(role) or [] for role in ROLES}
    labels = ["date", "product", *given["period"], *given["product"], *given["outlet"], *(history.where or {})]
    expected = [*labels, *USUAL_HEADERS, *given["quantity"], *names, *(history.names or {}).values()]
    return read_table(path, expected, labels, conventions, heading=stacked_header)


def read_stock_count(path: Path, keys: Replenishment, names: Collection[str], conventions: Conventions) -> Table:
    """A count's table. The columns that `keys` names help to find its header, and the products' its code page."""
    given = [header for role in keys.columns or {} for header in keys.headers(role)]
    named = words_found(given)
    return read_table(path, [*given, *names], given, conventions, lambda row: likeness_to_a_count(row) + named(row))


class _Reader:
    def __init__(self, path: Path, keep_own: bool) -> None:
        self.files, self.conventions, self._keep_own = [path], Conventions(), keep_own
        self.names: list[str] = []  # the products', which help to find a table's header and its code page

    def document(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        document = read_toml(self.files[0])
        override_document(document, overrides)
        version = document.get("format", FORMAT)
        if version != FORMAT or isinstance(version, bool):
            raise InputError(f"this jaxnv reads format {FORMAT}, not {version!r}; a newer one may", place="format")
        check_keys(document, ("format", "products", "suppliers", *_TABLES, *_OF_A_MODEL), None)
        for name in (*_TABLES, *_OF_A_MODEL):
            if not isinstance(document.get(name, {}), dict):
                raise InputError(f"should be a table, written [{name}] with its keys below it", place=name)
        return document

    def table(self, name: str, expected: Collection[str]) -> Table:
        return read_table(self._path(name), expected, conventions=self.conventions)

    def count(self, keys: Replenishment) -> Table:
        return read_stock_count(self._path(keys.stock), keys, self.names, self.conventions)

    def purchases(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The tables that `[replenishment]` names, of fixed lines and of orders. A folder holds jaxnv's own orders."""
        tables: dict[str, Any] = {}
        if isinstance(keys.get("fixed"), str):
            tables["fixed"] = self.table(keys["fixed"], ["name", "order", "units", *self.names])
        if (given := keys.get("orders")) is None:
            return tables
        names = given if isinstance(given, list) else [given]
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                "should be the path of a table or a folder, or a list of those", place="[replenishment] orders"
            )
        tables["orders"], words = [], [*(header for each in HEADERS.values() for header in each), *self.names]
        for name in names:
            if not (path := self._path(name)).is_dir():
                tables["orders"].append(read_table(path, words, conventions=self.conventions))
                continue
            for file in purchase_order_files(path):
                self.files.append(file)
                table = read_table(file, words, conventions=dataclasses.replace(self.conventions, encoding=None))
                tables["orders"].append(dataclasses.replace(table, title=DRAFT))
        return tables

    def _path(self, name: str) -> Path:
        if not name.strip():
            raise InputError("a table's path is empty; name its file")
        path = self.files[0].parent / Path(name).expanduser()
        path = path if path.exists() else self.files[0].parent / Path(name.replace("\\", "/")).expanduser()
        self.files.append(split_sheet(path)[0])
        return path

    def products(self, given: Any, columns: dict[str, Any], used: list[str]) -> Table:
        """`columns` is the table `[columns]`, and `used` lists the product columns that the problem can read."""
        check_keys(() if self._keep_own else columns, used, "[columns]")
        for known, own in columns.items():
            if not isinstance(own, str):
                raise InputError(
                    f"should be the name of a column of the product table, not {own!r}", place=f"[columns] {known}"
                )
        if isinstance(given, str):
            table = self.table(given, [*used, *columns.values()]).renamed(columns)
            return dataclasses.replace(table, escapes=table.escapes and self.conventions.escaped_names)
        if not given or not isinstance(given, list) or not all(isinstance(entry, dict) for entry in given):
            raise InputError('give a path, as in products = "products.csv", or [[products]] tables', place="products")
        for number, entry in enumerate(given, start=1):
            check_keys(() if self._keep_own else entry, [*used, CATEGORY], f"[[products]], row {number}")
        # As text, like a file's cells: a TOML nan must be refused, not taken for a blank.
        return Table.of(
            pd.DataFrame([{key: str(value) for key, value in entry.items()} for entry in given]), "[[products]]"
        )

    def future(self, keys: Mapping[str, Any], history: History) -> Table:
        expected = [*self.names, *Forecast(**{**keys, "future": None, "periods": None}).columns]
        return read_sales(self._path(keys["future"]), history, expected, self.conventions)

    def _with_tables(self, keys: dict[str, Any]) -> dict[str, Any]:
        expected = {"correlation": self.names, "products": list(COLUMNS)}
        return keys | {
            key: self.table(keys[key], words) for key, words in expected.items() if isinstance(keys.get(key), str)
        }

    def demand(self, keys: dict[str, Any]) -> History | Distribution:
        fields = {kind: [field.name for field in dataclasses.fields(kind)] for kind in (History, Distribution)}
        check_keys(keys, fields[History] + fields[Distribution], "[demand]")
        if ("history" in keys) == ("distribution" in keys or "states" in keys):
            raise InputError('give either history = "sales.csv" or distribution = "normal"', place="[demand]")
        kind = History if "history" in keys else Distribution
        for key in keys:
            if key not in fields[kind]:
                raise InputError(f"does not apply to a {fields[kind][0]}; remove it", place=f"[demand] {key}")
        if kind is Distribution:
            states = keys.get("states", [])
            if not isinstance(states, list) or not all(isinstance(state, dict) for state in states):
                raise InputError("write each state as a [[demand.states]] table", place="[demand] states")
            keys["states"] = [State(**self._with_tables(state)) for state in states]
            return Distribution(**self._with_tables(keys))
        history = History(**keys)
        if not isinstance(history.history, str):
            raise InputError(f"should be a table's path, not {history.history!r}", place="[demand] history")
        table = read_sales(self._path(history.history), history, self.names, self.conventions)
        if isinstance(in_stock := history.in_stock, str):
            in_stock = read_sales(self._path(in_stock), history, self.names, self.conventions)
        return dataclasses.replace(history, history=table, in_stock=in_stock)
