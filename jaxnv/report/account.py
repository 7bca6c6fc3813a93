"""What `init --from` understood of a sales file and a stock count, for a planner to check at a glance."""

import shlex
from typing import Any

import numpy as np

from jaxnv.demand.dates import spacing
from jaxnv.demand.history.keys import STOCK_ROLES
from jaxnv.errors import counted, listing
from jaxnv.files.from_sales import Description
from jaxnv.problem.count import Count
from jaxnv.report.layout import formatter, new_table, plain, print_fields, print_table, print_text
from jaxnv.tables.products import CATEGORY

_SHAPES = {
    "long": "a row for each product and period, or for each line of a receipt",
    "lines": "a row for each unit sold",
    "wide": "a row for each period, and a column for each product",
    "receipts": "a row for each receipt, and a column for each product",
    "across": "a row for each product, and a column for each period",
}
_ROLES = {"unused": "not used", "divided_by": "divided by"}
_COUNT_ROLES = {"unused": "not used", "on_order": "on order", "counted": "counted on"} | {
    role: role for role in ("committed", "due", "expires")
}
_BEST_SELLERS = 8
_MANY_PRODUCTS = 40
_FEW_PERIODS = 20


def account(description: Description) -> dict[str, Any]:
    """What `--json` prints."""
    sales, periods, layout = description.sales, description.periods, description.sales.layout
    headers, known = sales.table.headers, periods.known.sum(axis=1)
    means = periods.demand.sum(axis=1) / np.maximum(known, 1)
    used = {at for columns in (*layout.roles.values(), layout.values) for at in columns}
    category, categories = description.categories or (None, [])
    used |= {at for at, header in enumerate(headers) if header == category}
    _, prices = description.money.get("price", ("", np.zeros(len(description.names))))
    regular = None if periods.days is None else spacing(np.unique(periods.days))
    return {
        "shape": layout.shape,
        "columns": {role: [headers[at] for at in columns] for role, columns in layout.roles.items()}
        | {role: [header] for role, header in sales.history.stock_headers.items()}
        | {"periods" if layout.shape == "across" else "products": [headers[at] for at in layout.values]}
        | {
            "unused": [
                header for at, header in enumerate(headers) if at not in used and not _is_stock(header, description)
            ]
        },
        "periods": len(periods),
        "unit": regular[0] if regular and regular[1] == 1 else "period",
        "first": None if sales.stamps is None else str(periods.labels[0] if periods.days is None else periods.days[0]),
        "last": None if sales.stamps is None else str(periods.labels[-1] if periods.days is None else periods.days[-1]),
        "outlets": [name for at in layout["outlet"] for name in sales.table.distinct(at)[1]],
        "products_found": description.found,
        "products": [
            {"name": description.names[at], "mean": float(means[at]), "periods": int(known[at])}
            for at in np.argsort(-periods.demand.sum(axis=1), kind="stable")
        ],
        "forecast": description.suits_a_forecast,
        "likely_features": description.likely_features * description.suits_a_forecast,
        "in_money": layout.in_money,
        "taken": {column: source for column, (source, _) in description.money.items()},
        "unpriced": [name for name, price in zip(description.names, prices, strict=True) if np.isnan(price)],
        "categories": category and {"column": category, "values": sorted(set(categories) - {""})},
    }


def count_account(description: Description, count: Count) -> dict[str, Any]:
    """What `--json` prints of the stock count."""
    used = {header for headers in count.columns.values() for header in headers}
    used |= {header for header, _ in description.from_count.values()}
    amounts = zip(count.names, count.total(on_order=False).tolist(), count.total(on_order=True).tolist(), strict=True)
    return {
        "file": count.source,
        "columns": {role: headers for role, headers in count.columns.items() if headers}
        | {"unused": [header for header in count.table.headers if header not in used]},
        "locations": list(count.locations),
        "products": [{"name": name, "on_hand": there, "on_order": due} for name, there, due in amounts],
        "lacking": count.lacking,
        "not_planned": list(count.strangers),
        "taken": {
            column: {"column": header, "products": len(cells)}
            for column, (header, cells) in description.from_count.items()
        },
    }


def _is_stock(header: str, description: Description) -> bool:
    patterns = description.sales.history.stock_headers.values()
    return any(header == each.replace("{name}", name) for each in patterns for name in description.names)


def print_account(facts: dict[str, Any], count: dict[str, Any] | None) -> None:
    columns, products, unit = facts["columns"], facts["products"], facts["unit"]
    fields = [("Shape", f"{facts['shape']}: {_SHAPES[facts['shape']]}")]
    for role, headers in columns.items():
        if role == "periods" and headers:
            fields.append(("  the periods", f"{headers[0]!r} to {headers[-1]!r}"))
        elif headers and not (role == "period" and facts["shape"] == "across"):
            fields.append((f"  {_ROLES.get(role, f'the {role}')}", listing(headers, 12)))
    span = f", from {facts['first']} to {facts['last']}" if facts["first"] else ", one for each row"
    few = "; that is few, so the plan will be rough" * (facts["periods"] < _FEW_PERIODS)
    fields.append(("Periods", counted(facts["periods"], unit) + span + few))
    if len(facts["outlets"]) > 1:
        by = shlex.quote(columns["outlet"][0])
        outlets = f"{len(facts['outlets']):,} ({listing(facts['outlets'], 3)})"
        fields.append(("Outlets", f"{outlets}, which are summed; solve --by {by} plans for each"))
    kept = f"{len(products):,}" + f" best sellers of {facts['products_found']:,}" * (
        len(products) < facts["products_found"]
    )
    fields.append(
        (
            "Products",
            kept
            + "; --top N keeps only the best sellers" * (_MANY_PRODUCTS < len(products) == facts["products_found"]),
        )
    )
    for column, source in facts["taken"].items():
        lacking = f"; there is none for {listing(facts['unpriced'], 4)}" * bool(column == "price" and facts["unpriced"])
        taken = f"taken from {source}, as the median of each product's latest sales{lacking}"
        fields.append((f"{column.capitalize()}s", taken))
    if facts["in_money"]:
        fields.append(("Money", "the sales are takings and not units, and so are the means below and the orders"))
    if found := facts["categories"]:
        categories = f"{len(found['values']):,}, taken from {found['column']!r} ({listing(found['values'], 3)})"
        fields.append(("Categories", f"{categories}; customers substitute only within each"))
    elif len(products) > 1 and not (count and CATEGORY in count["taken"]):
        fields.append(("Categories", "none found; fill them in if customers substitute only among some products"))
    if columns.keys() & set(STOCK_ROLES):
        fields.append(("Sell-outs", "demand will be estimated where a product ran out; the means below are of sales"))
    if facts["forecast"]:
        features = f"; {listing(facts['likely_features'])} could be its features" * bool(facts["likely_features"])
        fields.append(("Forecast", f"on, so the plan is for the next {unit}{features}"))
    print_fields(fields + (_count_fields(count) if count else []))
    print_text("")
    shown, stock = products[:_BEST_SELLERS], {each["name"]: each for each in count["products"]} if count else {}
    table = new_table(("best sellers", f"mean a {unit}", f"over {unit}s", *(("on hand", "on order") if count else ())))
    units = formatter([product["mean"] for product in shown], 1)
    for product in shown:
        held = [f"{stock[product['name']][key]:,.10g}" for key in ("on_hand", "on_order") if count]
        table.add_row(plain(product["name"]), units(product["mean"]), f"{product['periods']:,}", *held)
    print_table(table)


def _count_fields(count: dict[str, Any]) -> list[tuple[str, str]]:
    products, lacking, others = count["products"], count["lacking"], count["not_planned"]
    there, due = (sum(product[key] for product in products) for key in ("on_hand", "on_order"))
    fields = [("Stock", f"{there:,.10g} on hand and {due:,.10g} on order, from {count['file']}")]
    fields += [
        (f"  {_COUNT_ROLES.get(role, f'the {role}')}", listing(headers, 8))
        for role, headers in count["columns"].items()
        if headers
    ]
    found = f"{len(products) - len(lacking):,} of the {len(products):,} products"
    found += f", but not {listing(lacking, 4)}" * bool(lacking)
    fields.append(("  has", found + f"; and {counted(len(others), 'other')}, not planned" * bool(others)))
    if len(count["locations"]) > 1:
        fields.append(
            ("  locations", f"{len(count['locations']):,} ({listing(count['locations'], 3)}), which are summed")
        )
    for column, taken in count["taken"].items():
        source = f"taken from the count's {taken['column']!r}, for {counted(taken['products'], 'product')}"
        fields.append(("Categories" if column == CATEGORY else f"{column.capitalize()}s", source))
    return fields
