"""`--set key=value`: change a problem file's values without editing it."""

import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxnv import limits
from jaxnv.errors import InputError
from jaxnv.options import find_entry
from jaxnv.tables.products import read_product_key
from jaxnv.tables.table import Table

_CHANGED = ", as changed by --set"
_OF_USERS_NAMES = (
    "demand.where.",
    "demand.names.",
    "demand.units.",
    "replenishment.fixed.",
)  # A header or a name may have a point in it.


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, text = _split(assignment, "--set", "key=value, as in demand.std=25")
        overrides[key] = parse_value(text)
    return overrides


def parse_ranges(assignments: Iterable[str]) -> Iterator[tuple[str, list[Any]]]:
    """Each key of `--vary` with its values, which are listed or given as first:last:count."""
    for assignment in assignments:
        key, text = _split(assignment, "--vary", "key=values, as in demand.std=10,25,40")
        yield key, [value for item in text.split(",") for value in _range(item.strip(), f"--vary {assignment}")]


def _range(text: str, place: str) -> list[Any]:
    if not text:
        raise InputError("a value is missing; list them with commas between", place=place)
    if ":" not in text:
        return [parse_value(text)]
    match [parse_value(part.strip()) for part in text.split(":")]:
        case [int() | float() as first, int() | float() as last, int(count)] if 2 <= count <= limits.POINTS:
            return [float(f"{first + (last - first) * step / (count - 1):.14g}") for step in range(count)]
    raise InputError(f"write a range as first:last:count, with a count from 2 to {limits.POINTS:,}", place=place)


def _split(assignment: str, option: str, form: str) -> tuple[str, str]:
    # A product's name may hold an equals sign, and so may a path.
    key, equals, text = assignment.rpartition("=") if assignment.startswith("products.") else assignment.partition("=")
    if not key.strip() or not equals:
        raise InputError(f"write it as {form}", place=f"{option} {assignment}")
    return key.strip(), text.strip()


def parse_value(text: str) -> Any:
    """Values are TOML, except that text needs no quotes."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    try:
        return float(text) if "." in text else text  # TOML has no .5 or 5., but people do
    except ValueError:
        return text


def override_document(document: MutableMapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """Apply every override but those of product columns, which need the product table."""
    for key, value in overrides.items():
        if key.startswith("products."):
            continue
        *tables, last = key.split(".", 2 if key.startswith(_OF_USERS_NAMES) else -1)
        target: Any = document
        for table in tables:
            if isinstance(target, list) and all(isinstance(entry, Mapping) for entry in target):
                target = target[find_entry([entry.get("name") for entry in target], table, f"--set {key}")]
            elif isinstance(target, MutableMapping):
                target = target.setdefault(table, {})
        if not isinstance(target, MutableMapping):
            raise InputError(f"{tables[-1]!r} holds a value, not a table of keys", place=f"--set {key}")
        target[last] = value


def override_products(table: Table, overrides: Mapping[str, Any], columns: Collection[str]) -> Table:
    """`products.price` sets every product's price, and `products.navy.price` one product's."""
    for key, value in overrides.items():
        if not key.startswith("products."):
            continue
        rows, column = read_product_key(key, table.names("name"), columns, f"--set {key}")
        position = table.find(column)
        old = [None] * len(rows) if position is None else table.cells(position)
        new = [str(value) if meant else cell for meant, cell in zip(rows, old, strict=True)]
        frame = table.frame.copy()
        if position is None:
            frame[column] = new
        else:
            frame.isetitem(position, new)
        source = table.source and table.source.removesuffix(_CHANGED) + _CHANGED
        table = replace(table, frame=frame, source=source)
    return table
