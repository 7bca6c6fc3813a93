"""Read a TOML problem file, and the tables that it names."""

import dataclasses
import os
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnv.demand.distribution import Distribution, State
from jaxnv.demand.history import LONG_COLUMNS, History
from jaxnv.errors import InputError, blaming
from jaxnv.files.overrides import override_document, override_products
from jaxnv.files.tables import read_table
from jaxnv.files.text import opened
from jaxnv.options import check_keys
from jaxnv.problem.constraints import Constraints, Risk
from jaxnv.problem.problem import Problem
from jaxnv.problem.products import COLUMNS
from jaxnv.problem.review import Review
from jaxnv.problem.settings import Settings
from jaxnv.problem.substitution import Substitution
from jaxnv.table import Table

FORMAT = 1
_TABLES = ("defaults", "demand", "substitution", "constraints", "risk", "review", "solver")


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read and check a problem file. Bad input raises `InputError`.

    Args:
        path: the TOML file. The paths inside it are relative to it.
        overrides: values in place of the file's, by dotted key as for `--set`: `{"demand.std": 25}`.
    """
    reader, overrides = _Reader(Path(path)), dict(overrides or {})
    entries = {key: overrides.pop(key) for key in list(overrides) if key.startswith("substitution.matrix.")}
    with blaming(str(path)):
        document = reader.document(overrides)
        defaults, demand, substitution, constraints, risk, review, solver = (
            dict(document.get(name, {})) for name in _TABLES
        )
        options: dict[str, Any] = {
            "constraints": Constraints(**constraints),
            "risk": Risk(**risk) if "risk" in document else None,
            "review": Review(**review) if "review" in document else None,
            "solver": Settings(**solver),
        }
        products = override_products(reader.products(document.get("products")), overrides)
        if isinstance(substitution.get("matrix"), str):
            substitution["matrix"] = reader.table(substitution["matrix"], text=[0])
        rule = Substitution(**substitution)
        demanded = None if "review" in document and not demand else reader.demand(demand)
        problem = Problem(products, demanded, rule, defaults=defaults, **options)
        problem = problem.changed(entries) if entries else problem
    for key in overrides:
        problem.products.warn_if_idle(key)
    problem.files = tuple(reader.files)
    return problem


class _Reader:
    def __init__(self, path: Path) -> None:
        self.files = [path]

    def document(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        with opened(self.files[0]) as stream:
            try:
                document = tomllib.loads(stream.read())
            except tomllib.TOMLDecodeError as error:
                remedy = "; write paths with / in place of \\" if "\\" in str(error) or "hex" in str(error) else ""
                raise InputError(f"is not valid TOML: {error}{remedy}") from None
        override_document(document, overrides)
        version = document.get("format", FORMAT)
        if version != FORMAT or isinstance(version, bool):
            raise InputError(f"this jaxnv reads format {FORMAT}, not {version!r}; a newer one may", place="format")
        check_keys(document, ("format", "products", *_TABLES), None)
        for name in _TABLES:
            if not isinstance(document.get(name, {}), dict):
                raise InputError(f"should be a table, written [{name}] with its keys below it", place=name)
        return document

    def table(self, name: str, text: Collection[str | int] | None = None) -> Table:
        if not name.strip():
            raise InputError("a table's path is empty; name its file")
        self.files.append(self.files[0].parent / Path(name).expanduser())
        return read_table(self.files[-1], text)

    def products(self, given: Any) -> Table:
        if isinstance(given, str):
            return self.table(given)
        if not given or not isinstance(given, list) or not all(isinstance(entry, dict) for entry in given):
            raise InputError('give a path, as in products = "products.csv", or [[products]] tables', place="products")
        for number, entry in enumerate(given, start=1):
            check_keys(entry, COLUMNS, f"[[products]], row {number}")
        # As text, like a file's cells: a TOML nan must be refused, not taken for a blank.
        return Table.of(
            pd.DataFrame([{key: str(value) for key, value in entry.items()} for entry in given]), "[[products]]"
        )

    def _with_tables(self, keys: dict[str, Any]) -> dict[str, Any]:
        labels: dict[str, list[str | int]] = {"correlation": [0], "products": ["name"]}
        return keys | {
            key: self.table(keys[key], text) for key, text in labels.items() if isinstance(keys.get(key), str)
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
        columns = LONG_COLUMNS | (history.columns or {})
        labels = [columns["period"], columns["product"], *(history.where or {})]
        return dataclasses.replace(history, history=self.table(history.history, text=labels))
