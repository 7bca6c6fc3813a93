"""From a stock count, for `init`: the keys that say how to read it, and what it knows of the products."""

import numpy as np
import pandas as pd

from jaxnv.demand.history.categories import category_column
from jaxnv.demand.history.layout.columns import Column, columns_of
from jaxnv.errors import InputError, warn
from jaxnv.problem.count import Count
from jaxnv.problem.count.cells import read_units
from jaxnv.problem.count.headers import OWN_HEADERS
from jaxnv.tables.products import CATEGORY

# Words in a header, the likeliest first. What the supplier charges now is better than an average of the past.
_MONEY = {
    "cost": (
        "supply price|purchase (?:cost|price)|buying price|costo de compra|prix d achat|einkaufs\\w*|ek",
        "cost|coste|costo|cout|kosten|valuation rate|standard price",
    ),
    "price": ("(?:retail|sales?|selling|list) price|prix de vente|verkaufspreis|vk", "price|precio|prix|preis|prezzo"),
}
_NOT_OF_A_UNIT = "total|value|stock|inventory|extended|compare|online|case|pack|box|shipping|margin|wholesale|tax"
_NOT_A_PRICE = "|".join(_MONEY["cost"])


def columns_to_write(count: Count) -> dict[str, str | list[str]]:
    """`[replenishment] columns`, unless it has only the headers that need none."""
    columns = {role: headers for role, headers in count.columns.items() if all(headers)}
    if all(headers and headers[0] in OWN_HEADERS and len(headers) == 1 for headers in columns.values()):
        return {}
    return {role: headers if len(headers) > 1 else "".join(headers) for role, headers in columns.items()}


def product_facts(count: Count) -> dict[str, tuple[str, pd.Series]]:
    """Each product's price, cost and category as text, with the header that gave them. They are "" if it has none."""
    if count.lots.empty:
        return {}
    product = np.full(len(count.table), -1)
    product[count.lots["row"]] = count.lots["product"]
    used = {header for headers in count.columns.values() for header in headers}
    columns = [column for column in columns_of(count.table) if column.header not in used]
    facts = {name: found for name in _MONEY if (found := _amounts(count, columns, name, product))}
    if category := category_column(count.table, columns, product, len(count.names)):
        facts[CATEGORY] = category
    return {name: (header, pd.Series(cells)) for name, (header, cells) in facts.items()}


def as_typed(amounts: np.ndarray) -> list[str]:
    return ["" if np.isnan(amount) else f"{amount:.10g}" for amount in amounts]


def _amounts(count: Count, columns: list[Column], name: str, product: np.ndarray) -> tuple[str, list[str]] | None:
    """From the likeliest column that has any. Systems write 0 where nobody has entered an amount."""
    usable = [each for each in columns if len(each.numbers) and not each.says(_NOT_OF_A_UNIT)]
    usable = [each for each in usable if name == "cost" or not each.says(_NOT_A_PRICE)]
    best: tuple[str, pd.Series] | None = None
    for column in (column for pattern in _MONEY[name] for column in usable if column.says(pattern)):
        try:
            amounts = read_units(count.table, column.position, np.zeros(len(product), bool))
        except InputError as error:
            warn(f"{error}. Its amounts were not taken into the product table")
            continue
        given = (product >= 0) & (amounts > 0)
        medians = pd.Series(amounts[given]).groupby(product[given]).median()
        # A less likely column is better only if it covers far more of the range.
        if len(medians) > (0 if best is None else 2 * len(best[1])):
            best = column.header, medians
    return best and (best[0], as_typed(best[1].reindex(range(len(count.names))).to_numpy().round(4)))
