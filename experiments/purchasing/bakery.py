"""Eight weeks of a real bakery's sales, ordered for through the commands alone, as a planner would.

Its costs, shelf lives and suppliers are assumed, as if it bought everything in. The recorded sales are taken as demand.
On each Monday and Thursday the planner exports the sales since last time, counts the shelves and runs `jaxnv order`.
The shop then gets just what the purchase orders say, and is played here with none of jaxnv's code.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.forecasts.shops import DATA

FIRST_DAY, WEEKS, PRODUCTS = pd.Timestamp("2022-08-01"), 8, 60
SUPPLIERS = """\
name,order_on,lead_time,order_cost,min_value,free_from,no_delivery
Frozen dough,"Mon, Thu",2,30,400,900,Sun
Patisserie,"Mon, Thu",1,10,80,,
Wholesaler,Mon,3,15,150,,"Sat, Sun"
"""
# For the names that match: the supplier, the shelf life in days, and the units in a case.
TERMS = {
    "BOISSON|CAFE|SUCETTE|SACHET|SACHET DE|PALET|MERINGUE|COOKIE|GD |CHOCOLAT$|THE$": ("Wholesaler", "", 12),
    "TARTE|ECLAIR|FLAN|FAR|SAND|FORMULE|PARIS|MILLE|FINANCIER|ROYAL|TRAITEUR|PLAT|KOUIGN|NANTAIS|FRAISIER": (
        "Patisserie",
        5,
        1,
    ),
    "": ("Frozen dough", 60, 20),
}


def jaxnv(folder: Path, *arguments: str) -> str:
    run = subprocess.run(
        [sys.executable, "-m", "jaxnv", *arguments], cwd=folder, capture_output=True, text=True, check=False
    )
    if run.returncode:
        raise RuntimeError(run.stderr)
    return run.stdout + run.stderr


def set_up(folder: Path, past: pd.DataFrame) -> pd.DataFrame:
    """The planner fills in the product table that `init` wrote, and lists the suppliers."""
    past.to_csv(folder / "sales.csv", index=False)
    (folder / "suppliers.csv").write_text(SUPPLIERS)
    keys = "suppliers=suppliers.csv", "replenishment.lead_time_in=days", "demand.since=2021-01-01"
    jaxnv(folder, "init", "shop", "--from", "sales.csv", "--top", str(PRODUCTS), *(f"--set={key}" for key in keys))
    products = pd.read_csv(folder / "shop/products.csv", dtype=object)
    products["cost"] = (0.4 * products["price"].astype(float)).round(2)
    products["holding_cost"] = (0.003 * products["cost"]).round(5)
    for pattern, terms in reversed(TERMS.items()):
        products.loc[products["name"].str.contains(pattern), ["supplier", "shelf_life", "pack"]] = terms
    products["code"] = [f"{number:05}" for number in range(len(products))]
    products.to_csv(folder / "shop/products.csv", index=False)
    return pd.read_csv(folder / "shop/products.csv", index_col="name")


def run(folder: Path, weeks: int = WEEKS) -> dict[str, str]:
    """What the commands said is kept in the folder, in log.txt."""
    sales = pd.read_csv(DATA / "french_bakery_daily.csv", parse_dates=["date"])
    products = set_up(folder, sales[sales["date"] < FIRST_DAY])
    demand = sales.pivot_table("qty", "date", "item", "sum").reindex(columns=products.index).fillna(0).clip(0).round()
    life = pd.to_timedelta(products["shelf_life"].fillna(999) - 1, "D")
    # It opens with three days' sales on the shelves.
    lots = pd.DataFrame(
        {"units": 3 * demand[:FIRST_DAY].tail(7).mean().round(), "expires": FIRST_DAY + life}
    ).reset_index()
    coming, exported, seconds, orders = lots[:0].assign(arrives=FIRST_DAY), FIRST_DAY, [], []
    sold, wasted = pd.Series(0.0, products.index), pd.Series(0.0, products.index)
    for day in pd.date_range(FIRST_DAY, periods=7 * weeks):
        if day.day_name() in ("Monday", "Thursday"):
            dated = lots["expires"].where(products["shelf_life"].notna()[lots["name"]].to_numpy())
            lots.assign(expires=dated).rename(columns={"units": "quantity"}).to_csv(folder / "count.csv", index=False)
            sales[sales["date"].between(exported, day, "left")].to_csv(folder / "export.csv", index=False)
            began, news = time.perf_counter(), ["--sales", "export.csv"] * (day > exported)
            said = jaxnv(folder, "order", "shop/problem.toml", "--stock", "count.csv", *news)
            exported, seconds = day, [*seconds, time.perf_counter() - began]
            with (folder / "log.txt").open("a") as log:
                log.write(f"==== {day:%a %F}\n{said}")
            for path in max((folder / "shop/orders").iterdir()).glob("*.csv"):
                orders.append(lines := pd.read_csv(path, parse_dates=["arrives"]))
                lines = lines.assign(expires=lines["arrives"] + life[lines["name"]].to_numpy())
                coming = pd.concat([coming, lines[coming.columns]], ignore_index=True)
        lots = pd.concat([lots, coming[coming["arrives"] == day][lots.columns]], ignore_index=True).sort_values(
            "expires"
        )
        wanted = demand.reindex([day], fill_value=0).iloc[0][lots["name"]].to_numpy()
        taken = np.clip(wanted - (lots.groupby("name")["units"].cumsum() - lots["units"]), 0, lots["units"])
        lots["units"] -= taken
        sold = sold.add(taken.groupby(lots["name"]).sum(), fill_value=0)
        wasted = wasted.add(lots[lots["expires"] <= day].groupby("name")["units"].sum(), fill_value=0)
        lots = lots[(lots["expires"] > day) & (lots["units"] > 0)]
    wanted = demand[FIRST_DAY:day].sum()
    return {
        "customers served": f"{sold.sum() / wanted.sum():.1%}",
        "waste, of the cost of sales": f"{wasted @ products['cost'] / (sold @ products['cost']):.1%}",
        "orders": str(len(orders)),
        "below their minimum": str(sum(each["line_cost"].sum() < each["min_value"].iloc[0] - 1e-6 for each in orders)),
        "days of stock at the end": f"{lots['units'].sum() / demand[:day].tail(7).sum(axis=1).mean():.1f}",
        "seconds for a command": f"{np.median(seconds):.0f} (median), {max(seconds):.0f} (longest)",
    }
