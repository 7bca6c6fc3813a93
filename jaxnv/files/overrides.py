"""`--set key=value`: change a problem file's values without editing it."""

import tomllib
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import replace
from typing import Any

from jaxnv.errors import InputError, suggestion
from jaxnv.options import check_keys
from jaxnv.problem.products import COLUMNS
from jaxnv.table import Table

_CHANGED = ", as changed by --set"


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Values are TOML, except that text needs no quotes."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError("write it as key=value, as in demand.std=25", place=f"--set {assignment}")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = _number_or_text(text)
    return overrides


def _number_or_text(text: str) -> float | str:
    """TOML has no .5 or 5., but people do."""
    try:
        return float(text) if "." in text else text
    except ValueError:
        return text


def override_document(document: MutableMapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """Apply every override but those of product columns, which need the product table."""
    for key, value in overrides.items():
        if key.startswith("products."):
            continue
        *tables, last = key.split(".")
        target = document
        for table in tables:
            if table not in target:
                target[table] = {}
            target = target[table]
            if not isinstance(target, MutableMapping):
                raise InputError(f"{table!r} holds a value, not a table of keys", place=f"--set {key}")
        target[last] = value


def override_products(table: Table, overrides: Mapping[str, Any]) -> Table:
    """`products.price` sets every product's price, and `products.navy.price` one product's."""
    for key, value in overrides.items():
        if not key.startswith("products."):
            continue
        name, _, column = key.removeprefix("products.").rpartition(".")
        check_keys([column], COLUMNS[1:], f"--set {key}")
        names, name = table.names("name"), name.strip('"')
        if name and name not in names:
            raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place=f"--set {key}")
        position = table.find(column)
        old = [None] * len(names) if position is None else table.cells(position)
        new = [str(value) if name in ("", each) else cell for each, cell in zip(names, old, strict=True)]
        frame = table.frame.copy()
        if position is None:
            frame[column] = new
        else:
            frame.isetitem(position, new)
        source = table.source and table.source.removesuffix(_CHANGED) + _CHANGED
        table = replace(table, frame=frame, source=source)
    return table
