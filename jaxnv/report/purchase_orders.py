"""The purchases of one plan, or of every store's, as the tables that are printed, saved and shown."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from jaxnv.core.plan import Plan
from jaxnv.core.purchases import REASONS, Purchases, to_send
from jaxnv.errors import counted, listing

NO_SUPPLIER = "no supplier"
_KINDS = ("runs out", "expires", "overstocked")


@dataclass(frozen=True, eq=False)
class Buying:
    """Where there are stores, each table starts with their column, `by`."""

    purchases: Mapping[str, Purchases]
    by: str | None = None

    @classmethod
    def of(cls, plans: Plan | Mapping[str, Plan], by: str | None = None) -> "Buying | None":
        """None unless stock keeps."""
        own = {"": plans} if isinstance(plans, Plan) else plans
        purchases = {store: plan.purchases for store, plan in own.items() if plan.purchases is not None}
        return cls(purchases, by) if purchases else None

    @property
    def has_terms(self) -> bool:
        return next(iter(self.purchases.values())).has_terms

    @property
    def store_column(self) -> str | None:
        lines = next(iter(self.purchases.values())).lines_with_totals
        return self.by and ("group" if self.by in (*lines, "kind", "value", "message", "note", "lines") else self.by)

    def table(self, name: str) -> pd.DataFrame:
        """One of those that `Purchases` has."""
        frames = {store: getattr(each, name) for store, each in self.purchases.items()}
        if self.store_column is None:
            return frames[""]
        frames = {store: frame for store, frame in frames.items() if len(frame)} or frames
        return pd.concat(frames, names=[self.store_column]).reset_index(level=0).reset_index(drop=True)

    @cached_property
    def alerts(self) -> pd.DataFrame:
        return (
            self.table("alerts")
            .sort_values("value", ascending=False, kind="stable")
            .sort_values("kind", key=lambda kinds: kinds.map(_KINDS.index), kind="stable")
        )

    @cached_property
    def suppliers(self) -> pd.DataFrame:
        return self.table("suppliers")

    @cached_property
    def totals(self) -> pd.DataFrame:
        """By supplier, over all the stores."""
        each = self.suppliers.assign(orders=self.suppliers["lines"] > 0).groupby("supplier", sort=False)
        totals = each[["orders", "lines", "units", "value", "order_cost"]].sum()
        return totals.sort_values("value", ascending=False, kind="stable").reset_index()

    @cached_property
    def orders(self) -> dict[str, pd.DataFrame]:
        """Each supplier's lines, if it has any, with the reason in words before its parts."""
        lines = self.table("lines_with_totals")
        lines = lines[[*(column for column in lines if column not in REASONS), *REASONS]]
        return {str(supplier): _with_whole_numbers(own) for supplier, own in lines.groupby("supplier", sort=False)}

    def files(self) -> dict[str, pd.DataFrame]:
        """Each order as it can be sent on, by the name of its file."""
        names = unique_names(self.orders, 80)
        return {f"{names[supplier]}.csv": to_send(lines) for supplier, lines in self.orders.items()}

    def sheets(self, taken: Iterable[str]) -> dict[str, pd.DataFrame]:
        first = {"attention": self.alerts, "suppliers": self.suppliers if self.by is None else self.totals}
        first |= {} if self.by is None else {"by store": self.suppliers}
        names = unique_names(self.orders, 31, [*first, *taken, "history"])  # Excel keeps the last for itself.
        return first | {names[supplier]: lines for supplier, lines in self.orders.items()}

    def costs(self) -> Iterator[tuple[str, float, str]]:
        """What the planner's own wishes give up: a label, the profit, and what it is for."""
        for label, field, span in (
            ("Your fixed lines", "cost_of_fixed_lines", "in all"),
            ("The fill rates", "cost_of_fill_rates", "a period"),
        ):
            if costs := [cost for each in self.purchases.values() if (cost := getattr(each, field)) is not None]:
                yield label, max(sum(costs), 0.0), span


def on_limits(plans: Mapping[str, Plan], by: str) -> list[str]:
    """Each store has its limits to itself, which a reader may not expect."""
    by_name: dict[str, list[tuple[float, float]]] = {}
    for limit in (limit for plan in plans.values() for limit in plan.shared_limits):
        by_name.setdefault(limit.constraint, []).append((limit.limit, limit.value))
    notes = []
    for name, pairs in by_name.items():
        limits, used = sorted({limit for limit, _ in pairs}), sum(value for _, value in pairs)
        size = f"of {limits[0]:,.10g}" if len(limits) == 1 else f"from {limits[0]:,.10g} to {limits[-1]:,.10g}"
        whole = (
            f"Each {by} has the whole {name} {size}" if len(limits) == 1 else f"Each {by} has its own {name}, {size}"
        )
        verb = {"budget": "spend", "max_products": "stock"}.get(name, "use")
        notes.append(f"{whole}. Together the {len(pairs):,} {verb} {round(used, 2):,.10g}.")
    return notes if len(plans) > 1 else []


def more_alerts(alerts: pd.DataFrame) -> str:
    """Those of one kind that there is no room to list."""
    return f"and {counted(len(alerts), 'more', 'more')}: {listing(alerts['name'].unique(), 6)}"


def unique_names(suppliers: Iterable[str], longest: int, taken: Iterable[str] = ()) -> dict[str, str]:
    """Names that any file system and any spreadsheet accepts, and that differ in more than case."""
    used, names = {name.casefold() for name in taken}, {}
    for supplier in suppliers:
        stem = re.sub(r"""[\x00-\x1f\x7f\[\]:*?/\\<>|"]""", "_", supplier).strip(" .'~") or NO_SUPPLIER
        stem += "_" * bool(re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", stem, re.IGNORECASE))
        name, copies = stem[:longest].rstrip(" .'"), 1
        while name.casefold() in used:
            copies += 1
            name = f"{stem[: longest - 6]} ({copies})"
        used.add(name.casefold())
        names[supplier] = name
    return names


def _with_whole_numbers(lines: pd.DataFrame) -> pd.DataFrame:
    """So that 24 units are not written as 24.0."""
    counts = lines[["units", "cases", "case_size"]].fillna(0)
    return lines.astype(
        {name: "Int64" for name, each in counts.items() if (each % 1 == 0).all() and each.max() < 2**53}
    )
