"""The suppliers, from a list of them or from a table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxnv.errors import InputError, listing, nearest, warn
from jaxnv.models.replenishment.suppliers import Supplier, Suppliers
from jaxnv.options import check_keys, find_entry, with_values
from jaxnv.tables.table import Table, folded

KEYS = tuple(field.name for field in dataclasses.fields(Supplier))
_NUMBERS = ("every", "order_cost", "min_value", "free_from")
# A column that is called like one of these must not be passed over, as the order would then ignore that term.
_OTHER_NAMES = {
    "min_value": r"^min|^mov$",
    "free_from": r"free",
    "order_cost": r"(?:order|delivery|shipping).?(?:cost|fee|charge)|freight|carriage",
    "order_on": r"order.?day",
    "lead_time": r"^lead",
}


def read_suppliers(given: Any) -> Suppliers:
    """From `Supplier`s, dicts of their keys, or a table with the keys as its columns."""
    if given is None or isinstance(given, Suppliers):
        return given or Suppliers()
    given = [given] if isinstance(given, Supplier) else given
    if isinstance(given, Sequence) and not isinstance(given, str):
        source, entries, places = None, given, [f"[[suppliers]], row {number + 1}" for number in range(len(given))]
    else:
        table = Table.of(given, "suppliers")
        source, entries, places = table.source, _rows(table), [table.place(row, None) for row in range(len(table))]
    suppliers = Suppliers(
        tuple(_supplier(*each, source) for each in zip(entries, places, strict=True)), tuple(places), source
    )
    firsts: dict[str, int] = {}
    for number, supplier in enumerate(suppliers):
        if not supplier.name.strip():
            raise InputError("the name is missing; give each supplier one", source, places[number])
        if (first := firsts.setdefault(folded(supplier.name), number)) != number:
            suppliers.fail(number, "name", f"the name is also that of {places[first]}; names must differ")
    return suppliers


def with_terms(suppliers: Suppliers, values: Mapping[str, Any]) -> Suppliers:
    """With new values for keys such as `Dairy.order_cost`. `order_cost` alone is everyone's, and "" a new list."""
    suppliers = read_suppliers(values.get("", suppliers))
    entries = list(suppliers)
    for path, value in values.items():
        label, _, key = path.rpartition(".")
        for number in [find_entry(suppliers.names, label, "suppliers")] if label else range(len(entries) * bool(key)):
            try:
                entries[number] = with_values(entries[number], {key: value}, "[suppliers]")
            except InputError as error:
                raise InputError(error.cause, place=f"suppliers.{path}") from None
    return dataclasses.replace(suppliers, entries=tuple(entries))


def _supplier(keys: Any, place: str, source: str | None) -> Supplier:
    if isinstance(keys, Supplier):
        return keys
    if not isinstance(keys, Mapping):
        raise InputError(f"should be a jaxnv.Supplier, not {keys!r}", source, place)
    try:
        check_keys(keys, KEYS, None)
        return Supplier(**{**keys, **({"name": str(keys["name"])} if "name" in keys else {})})
    except InputError as error:
        key = (error.place or "").removeprefix("[[suppliers]] ")
        whose = f"for {keys['name']!r}, " if keys.get("name") else ""
        raise InputError(whose + error.cause, source, ", ".join(filter(None, (place, key)))) from None


def _rows(table: Table) -> list[dict[str, Any]]:
    if table.find("name") is None and table.find("supplier") is not None:
        table = table.renamed({"name": "supplier"})
    unknown = [header for header in table.headers if header and folded(header) not in KEYS]
    table.refuse_other_names(unknown, _OTHER_NAMES)
    for header in unknown:
        if match := nearest(folded(header), [key for key in KEYS if table.find(key) is None], likeness=0.75):
            table.fail(f"unknown column; did you mean {match!r}? If not, rename or remove it", column=header)
    if unknown:
        warn(f"{table.source or table.title}: columns that jaxnv does not use: {listing(unknown)}")
    columns: dict[str, list[Any]] = {"name": table.names("name")}
    for key in (key for key in KEYS[1:] if table.find(key) is not None):
        if key in _NUMBERS:
            values = table.numbers(key, blanks=True).tolist()
            columns[key] = [None if np.isnan(each) else int(each) if each.is_integer() else each for each in values]
        else:
            columns[key] = [text or None for text in table.texts(key)]
    return [{key: cells[row] for key, cells in columns.items() if cells[row] is not None} for row in range(len(table))]
