"""Each product's price and cost, where its history has them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnv.demand.history.sales import Sales
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import InputError, warn
from jaxnv.tables.table import positions_among

LATEST_LINES = 15  # enough for a median to pass over discounts, and few enough to follow a new price


def typical_money(sales: Sales, labels: Sequence[str]) -> dict[str, tuple[str, np.ndarray]]:
    """The "price" and "cost" of a unit, with where each came from. They are NaN for a product that has none."""
    layout, found = sales.layout, {}
    try:
        if layout.is_wide:
            return _beside_each_product(sales, labels)
        assert sales.products is not None
        product = np.array(positions_among(sales.products, labels))[sales.product]
        units = np.ones(len(product)) if layout.shape == "across" else sales.quantities()
        for column, role in (("price", "revenue"), ("price", "price"), ("cost", "cost")):
            if layout[role]:
                amounts = sales.table.numbers(layout[role][0], blanks=True, signed=True, unrecorded=True)
                if role == "revenue":
                    amounts = amounts / np.where(units > 0, units, np.nan)
                elif sales.scale is not None:
                    amounts = _of_single_units(amounts, np.abs(sales.scale), product)
                source = repr(layout.header(role)) + " over the quantity" * (role == "revenue")
                found[column] = source, _latest_median(sales, product, amounts, len(labels))
    except InputError as error:
        warn(f"{error}. Its amounts were not taken into the product table")
    return {column: pair for column, pair in found.items() if not np.isnan(pair[1]).all()}


def _of_single_units(amounts: np.ndarray, sizes: np.ndarray, product: np.ndarray) -> np.ndarray:
    """A case's line may give the price of the case or of one unit. It is whichever agrees with the other lines."""
    logs = pd.DataFrame({"as given": amounts, "divided": amounts / sizes}).where(lambda each: each > 0).apply(np.log)
    spread = logs.groupby(product).std().mean()
    return amounts if spread["as given"] < spread["divided"] else amounts / sizes


def _beside_each_product(sales: Sales, labels: Sequence[str]) -> dict[str, tuple[str, np.ndarray]]:
    """From columns such as "rye price"."""
    by_words = {tuple(sorted(read_name(header).words.split())): at for at, header in enumerate(sales.table.headers)}
    found = {}
    for column in ("price", "cost"):
        amounts, header = np.full(len(labels), np.nan), None
        for product, label in enumerate(labels):
            words = [word for word in read_name(label).words.split() if word not in ("sales", "units", "qty", "sold")]
            if (at := by_words.get(tuple(sorted([*words, column])))) is not None:
                values, header = sales.table.numbers(at, blanks=True, unrecorded=True), sales.table.headers[at]
                amounts[product] = _latest_median(sales, np.zeros(len(values), int), values, 1)[0]
        if header is not None:
            found[column] = f"{header!r} and the like", amounts
    return found


def _latest_median(sales: Sales, product: np.ndarray, amounts: np.ndarray, count: int) -> np.ndarray:
    rows = np.flatnonzero((product >= 0) & (amounts > 0))
    if sales.stamps is not None and sales.layout.shape != "across":
        rows = rows[np.argsort(sales.stamps.in_order().codes[rows], kind="stable")]
    latest = pd.DataFrame({"product": product[rows], "amount": amounts[rows]}).groupby("product").tail(LATEST_LINES)
    medians = latest.groupby("product")["amount"].quantile(0.5, interpolation="higher")
    return medians.reindex(range(count)).to_numpy().round(4)
