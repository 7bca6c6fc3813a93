"""The example that `jaxnv init` writes."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from jaxnv.errors import InputError
from jaxnv.files.from_count import columns_to_write
from jaxnv.files.from_sales import Description
from jaxnv.files.output import as_csv, write_whole
from jaxnv.files.overrides import override_document, override_products
from jaxnv.files.problem_file import load
from jaxnv.files.tables import split_sheet
from jaxnv.problem.count.headers import OWN_HEADERS
from jaxnv.problem.purchasing.suppliers import KEYS as SUPPLIER_KEYS
from jaxnv.tables.products import CATEGORY, COLUMNS, SUPPLIER
from jaxnv.tables.table import Table, escaped

_MADE_UP = "The numbers are made up. Put your own in products.csv and sales.csv."
_YOURS = "First fill in each price and cost in products.csv, and delete any row that is not a product."
_PROBLEM = """\
# Solve this with:  jaxnv solve problem.toml
# {advice}
# Paths are relative to this file.
format = 1

# A row for each product: name, price and cost, and optionally
#   category       customers who miss a product try only others of its category; the blank ones form one
#   salvage        what a leftover unit brings
#   fixed_cost     what it costs to carry the product at all, for one period
#   shortage_cost  goodwill lost for each customer who misses it
#   walk_away      the fraction of its customers who buy nothing else if they miss it
#   on_hand        stock that is there already, and paid for
#   required       true to stock it whatever it earns
products = "products.csv"

[defaults]  # any product column, for the products that lack it
walk_away = 0.7  # a guess; `jaxnv sweep` shows how much it matters

[demand]
{demand}
[substitution]
# "similar": customers who miss their choice try others in proportion to their sales, but seldom much dearer ones.
# "market-share": they try what is stocked whatever it costs, which suits only variants of one article.
# "matrix": you say who tries what, with matrix = "matrix.csv".  "none": they all walk away.
rule = "similar"
within = "category"
most_at_stake = 0.02  # if nobody substituted, the plan would still earn 98% of what could then be earned

[constraints]  # products may also have the columns pack, min_order, max_order, min_fill_rate and space
integer = true
# budget = 250
# max_products = 3
"""
_OTHER_MODELS = """
# If stock keeps from one period to the next, give the products lead_time, shelf_life and holding_cost, and add this.
# [replenishment]
# stock = "stock.csv"  # a stock count, as your system exports it; or use the column on_hand

# To care about bad days too: half the weight on the mean, half on the worst tenth of days.
# [risk]
# tail = 0.1
# weight = 0.5
"""
_PROBLEM += _OTHER_MODELS

_EXAMPLE_DEMAND = """\
# A row for each period and a column for each product. Other columns are ignored.
history = "sales.csv"
# If yours has a row for each period and product instead, name its columns:
# columns = { period = "date", product = "product", quantity = "demand" }
# where = { store = 2 }
# group = "week"   # if you order for a week at a time
# closed = "drop"  # leaves out the periods in which nothing sold
# With no history, give the products mean and std columns, and put this in its place:
# distribution = "normal"
"""
_OTHER_KEYS = """\
# since = 2024-01-01     # the first date to use; until is the last
# group = "week"         # if you order for a week at a time
# closed = "drop"        # leaves out the periods whose rows show that nothing sold
"""
_FORECAST = """
[forecast]  # plans for the period after the history's last; without this table, the plan is for an average one
# periods = 7      # to plan for several
# country = "US"   # to learn its public holidays
# events = {fair = [2024-06-08, 2025-06-07]}            # your own, on their past and coming dates
# adjustments = [{dates = [2025-06-14], factor = 1.5}]  # to scale the forecast for what only you know
"""
_FEATURES = """\
# To learn from these columns too, list their values for the periods to plan in a table of their own:
# features = {names}
# future = "future.csv"
"""
_REMARKS = {
    "shape": "one of long, lines, wide, receipts and across",
    "gaps": 'a period with no row is one of "zero" sales, or "closed"',
    "closed_on": "left out where nothing sold",
    "late_launch": 'a new product is planned on its "own" periods; "zero" counts the earlier ones too',
    "discontinued": '"drop" orders none of a product that has stopped selling',
}
_MOSTLY = 0.5

_PRODUCTS = {
    "name": ["sourdough", "baguette", "rye", "wholemeal", "spelt", "walnut"],
    CATEGORY: ["bread"] * 6,
    "price": [5.5, 2.8, 4.6, 4.2, 5.2, 6.0],
    "cost": [2.9, 1.0, 2.1, 1.8, 3.1, 3.6],
    "salvage": [0.8, 0.2, 0.8, 0.6, 0.8, 0.8],
    "fixed_cost": [8, 8, 8, 8, 8, 8],
}
_DAILY_MEANS = [42, 65, 18, 27, 8, 6]


def write_example(folder: Path, overrides: Mapping[str, Any]) -> list[Path]:
    """Write a made-up bakery's files, the problem file first. Nothing is replaced."""
    document = tomlkit.parse(_PROBLEM.format(advice=_MADE_UP, demand=_EXAMPLE_DEMAND))
    contents = _contents(document, pd.DataFrame(_PRODUCTS), overrides)
    contents["sales.csv"] = _made_up_sales().to_csv(lineterminator="\n")
    if overrides:
        _check(contents)
    return _write(folder, contents)


def write_for_sales(folder: Path, overrides: Mapping[str, Any], path: Path, description: Description) -> list[Path]:
    """Write the problem file and the product table for one's own sales, and any stock table that is still to fill."""
    keys, forecast = {"history": _seen_from(folder, path)} | description.keys, ""
    keeps = keeps_stock(overrides)
    if description.suits_a_forecast:
        features = description.likely_features
        suggestion = _FEATURES.format(names=tomlkit.item(features).as_string()) if features else ""
        forecast = _FORECAST + suggestion
    if (forecast or keeps) and keys.get("discontinued") == "keep":
        del keys["discontinued"]  # It may have sold in an average period, but will not in the next.
    lines = [_line(key, value) for key, value in keys.items()]
    document: Any = tomlkit.parse(_PROBLEM.format(advice=_YOURS, demand="".join(lines) + _OTHER_KEYS + forecast))
    sold = description.periods.demand[description.periods.demand > 0]
    if np.mean(sold % 1 > 0) > _MOSTLY:
        document["constraints"]["integer"] = False
    if description.sales.history.tells_sell_outs and len(description.names) > 1:
        document["substitution"]["estimate"] = True
        document["substitution"].item("estimate").comment(
            "learns walk_away from the sell-outs, starting from the guess"
        )
    if any(escaped(name) != name for name in description.names):
        document["files"] = {"escaped_names": True}
    # The description's own columns already hold those that were given, completed.
    others = {
        key: value
        for key, value in {**description.answers, **overrides}.items()
        if not key.startswith(("demand.columns", "demand.shape"))
    }
    products, stock = description.products, others.get("replenishment.stock")
    if (count := count_path(folder, overrides)) and count == Path(str(stock)).expanduser():
        others["replenishment.stock"] = stock = _seen_from(folder, count)
    if keeps:
        document = tomlkit.parse(tomlkit.dumps(document).replace(_OTHER_MODELS, ""))
        document.setdefault("replenishment", {})
        products = products.assign(**dict.fromkeys(("lead_time", "shelf_life", "holding_cost"), ""))
    if isinstance(suppliers := others.get("suppliers"), str):
        products = products.assign(**dict.fromkeys((SUPPLIER, "pack"), ""))
        if not (folder / suppliers).exists() and split_sheet(Path(suppliers).expanduser())[0].is_file():
            others["suppliers"] = suppliers = _seen_from(folder, Path(suppliers).expanduser())
    if description.count and (columns := columns_to_write(description.count)):
        others = {key: value for key, value in others.items() if not key.startswith("replenishment.columns")}
        others["replenishment.columns"] = _inline(columns)
    contents = _contents(document, products, others)
    for name, headers in ((stock, OWN_HEADERS), (suppliers, SUPPLIER_KEYS)):
        if isinstance(name, str) and re.fullmatch(r"[\w -]+\.csv", name) and not os.path.lexists(folder / name):
            contents.setdefault(name, ",".join(headers) + "\n")
    return _write(folder, contents)


def keeps_stock(overrides: Mapping[str, Any]) -> bool:
    return any(key.startswith(("replenishment", "suppliers")) for key in overrides)


def count_path(folder: Path, overrides: Mapping[str, Any]) -> Path | None:
    """The stock count that `--set` names, if it exists: in the new folder, or else where --from is read from."""
    if not isinstance(stock := overrides.get("replenishment.stock"), str):
        return None
    given = Path(stock).expanduser()
    return next((path for path in (folder / given, given) if split_sheet(path)[0].is_file()), None)


def _seen_from(folder: Path, path: Path) -> str:
    file, sheet = split_sheet(path)
    return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix() + (f"#{sheet}" if sheet else "")


def check_unwritten(folder: Path, names: Iterable[str] = ("problem.toml", "products.csv")) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError("already exists; choose another folder, or remove it", str(folder / name))


def _inline(entries: Mapping[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(entries)
    return table


def _line(key: str, value: Any) -> str:
    value = _inline(value) if isinstance(value, Mapping) else value
    remark = f"  # {_REMARKS[key]}" if key in _REMARKS else ""
    return f"{key} = {tomlkit.item(value).as_string()}{remark}\n"


def _contents(document: Any, products: pd.DataFrame, overrides: Mapping[str, Any]) -> dict[str, str]:
    override_document(document, overrides)
    products = override_products(Table.of(products, "products"), overrides, [*COLUMNS[1:], CATEGORY, SUPPLIER]).frame
    return {"problem.toml": tomlkit.dumps(document), "products.csv": as_csv(products)}


def _write(folder: Path, contents: Mapping[str, str]) -> list[Path]:
    check_unwritten(folder, contents)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made into a folder ({error.strerror})", str(folder)) from None
    for name, text in contents.items():
        write_whole(folder / name, text)
    return [folder / name for name in contents]


def _made_up_sales() -> pd.DataFrame:
    rng, days = np.random.default_rng(7), pd.date_range("2025-01-06", periods=182, name="date")
    footfall = np.where(days.day_of_week >= 5, 1.25, 0.9) * rng.gamma(40, 1 / 40, len(days))
    rates = np.outer(footfall, _DAILY_MEANS) * rng.gamma(16, 1 / 16, (len(days), len(_DAILY_MEANS)))
    return pd.DataFrame(rng.poisson(rates), index=days, columns=_PRODUCTS["name"])


def _check(contents: Mapping[str, str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in contents.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        try:
            load(Path(scratch, "problem.toml"))
        except InputError as error:
            raise InputError(
                error.cause, f"{Path(error.source or '').name}, as changed by --set", error.place
            ) from None
