"""Read a saved plan back in."""

import json
from pathlib import Path
from typing import Any

from jaxnv.core.plan import FORMAT
from jaxnv.errors import InputError
from jaxnv.files.tables import read_table
from jaxnv.files.text import opened
from jaxnv.problem.problem import Problem
from jaxnv.tables.table import Table


def read_plan(path: Path, problem: Problem) -> Table:
    """A saved plan's table of names and orders. Of an order sheet, it is the problem's own period."""
    if path.suffix.lower() == ".json":
        return _read_json(path, problem.period)
    period = problem.period or "order"
    table = read_table(path, ["name", "order", period, *problem.names], conventions=problem.conventions)
    is_order_sheet = table.find("order") is None and table.find(period) is not None
    return table.renamed({"order": period}) if is_order_sheet else table


def read_document(path: Path) -> Any:
    """A result that was saved as JSON."""
    with opened(path) as stream:
        try:
            document = json.load(stream)
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}", str(path)) from None
    if isinstance(document, dict) and document.get("format", FORMAT) != FORMAT:
        cause = f"this jaxnv reads format {FORMAT}, not {document['format']!r}; a newer one may"
        raise InputError(cause, str(path), "format")
    return document


def _read_json(path: Path, period: str | None) -> Table:
    document = read_document(path)
    if period is not None and isinstance(document, dict) and isinstance(plans := document.get("plans"), list):
        ours = [plan for plan in plans if isinstance(plan, dict) and plan.get("period") == period]
        document = ours[0] if len(ours) == 1 else document
    products = document.get("products") if isinstance(document, dict) else None
    if not isinstance(products, list) or not all(isinstance(product, dict) for product in products):
        raise InputError('is not one plan: it needs a list "products", each with a name and an order', str(path))
    return Table.of(products, "products")
