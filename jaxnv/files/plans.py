"""Plans as CSV and JSON, out and back in."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxnv.errors import InputError
from jaxnv.files.output import check_output, write_whole
from jaxnv.files.tables import read_table
from jaxnv.files.text import opened
from jaxnv.problem.plan import FORMAT, Plan
from jaxnv.table import Table

# A spreadsheet runs a cell that starts with one of these; a leading apostrophe keeps it text.
_RISKY_START = r"(?=[=+\-@'])"

Result = Plan | Mapping[str, Plan]


def as_json(result: Result) -> str:
    document = (
        result.to_dict()
        if isinstance(result, Plan)
        else {"format": FORMAT, "plans": [p.to_dict() for p in result.values()]}
    )
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def as_csv(result: Result) -> str:
    if isinstance(result, Plan):
        frame = result.to_frame()
    else:
        frame = pd.concat(
            plan.to_frame().assign(
                policy=policy, assumed_profit=plan.assumed_profit, expected_profit=plan.expected_profit
            )
            for policy, plan in result.items()
        )
    frame["name"] = frame["name"].str.replace(f"^{_RISKY_START}", "'", regex=True)
    return frame.to_csv(index=False, lineterminator="\n")


_WRITERS = {".csv": as_csv, ".json": as_json}


def check_plan_path(path: Path, inputs: Iterable[Path]) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"end the name with {' or '.join(_WRITERS)}, which chooses the format", str(path))


def write_plan(result: Result, path: Path) -> None:
    write_whole(path, _WRITERS[path.suffix.lower()](result))


def read_plan(path: Path) -> Table:
    """A saved plan's table of names and orders."""
    if path.suffix.lower() == ".json":
        return _read_json(path)
    table = read_table(path)
    frame = table.frame.copy()
    names = table.texts("name").str.replace(f"^'{_RISKY_START}", "", regex=True)
    frame.isetitem(table.find("name"), names)
    return replace(table, frame=frame)


def _read_json(path: Path) -> Table:
    with opened(path) as stream:
        try:
            document = json.load(stream)
        except json.JSONDecodeError as error:
            raise InputError(f"is not valid JSON: {error}", str(path)) from None
    products = document.get("products") if isinstance(document, dict) else None
    if not isinstance(products, list) or not all(isinstance(product, dict) for product in products):
        raise InputError('is not one plan: it needs a list "products", each with a name and an order', str(path))
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"this jaxnv reads format {FORMAT}, not {document['format']!r}; a newer one may", str(path), "format"
        )
    return Table.of(products, "products")
