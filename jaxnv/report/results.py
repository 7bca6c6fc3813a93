"""Any result as a file, in the format that its name asks for."""

import io
import json
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxnv.core.plan import FORMAT, Plan, entry_names, records
from jaxnv.errors import InputError
from jaxnv.files.output import as_csv, check_output, write_whole
from jaxnv.report.purchase_orders import Buying

if TYPE_CHECKING:
    from jaxnv.studies.backtest import Backtest

_WIDEST_COLUMN = 900  # pixels


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...

    def to_frame(self) -> pd.DataFrame: ...


class Comparison(NamedTuple):
    plans: Mapping[str, Plan]

    def to_dict(self) -> dict[str, Any]:
        plans = {policy: plan.to_dict() for policy, plan in self.plans.items()}
        if baseline := plans.pop("baseline", None):
            gain = plans["global"]["expected_profit"] - baseline["expected_profit"]
            return {"format": FORMAT, "plans": list(plans.values()), "baseline": baseline, "gain_over_baseline": gain}
        return {"format": FORMAT, "plans": list(plans.values())}

    def to_frame(self) -> pd.DataFrame:
        return pd.concat(
            plan.to_frame().assign(
                policy=policy, assumed_profit=plan.assumed_profit, expected_profit=plan.expected_profit
            )
            for policy, plan in self.plans.items()
        )


class Stores(NamedTuple):
    by: str
    plans: Mapping[str, Plan]

    def to_dict(self) -> dict[str, Any]:
        plans = [{"group": store, **plan.to_dict()} for store, plan in self.plans.items()]
        totals = {"totals_by_supplier": records(buying.totals)} if (buying := Buying.of(self.plans, self.by)) else {}
        return {"format": FORMAT, "by": self.by, "plans": plans} | totals

    def to_frame(self) -> pd.DataFrame:
        return _stacked(self.by, self.plans)


class OrderSheet(NamedTuple):
    """The plans for a forecast's periods, by store. Without `by` there is one store."""

    by: str | None
    plans: Mapping[str, Mapping[str, Plan]]

    def to_dict(self) -> dict[str, Any]:
        plans = [
            plan.to_dict() if self.by is None else {"group": store, **plan.to_dict()}
            for store, own in self.plans.items()
            for plan in own.values()
        ]
        return {"format": FORMAT, **({} if self.by is None else {"by": self.by}), "plans": plans}

    def to_frame(self) -> pd.DataFrame:
        """A row for each product and a column for each period, which is blank for a store that is closed then."""
        periods = sorted({period for own in self.plans.values() for period in own})
        sheet = self._for_stores(
            lambda own: pd.DataFrame(
                {"name": next(iter(own.values())).names}
                | {period: own[period].orders if period in own else np.nan for period in periods}
            )
        )
        whole = (sheet[periods].fillna(0) % 1 == 0).all(axis=None) and (sheet[periods].fillna(0) < 2**53).all(axis=None)
        return sheet.astype(dict.fromkeys(periods, "Int64")) if whole else sheet

    def details(self) -> pd.DataFrame:
        return self._for_stores(lambda own: _stacked("period", own))

    def _for_stores(self, table: Callable[[Mapping[str, Plan]], pd.DataFrame]) -> pd.DataFrame:
        frames = {store: Rows(table(own)) for store, own in self.plans.items()}
        return next(iter(frames.values())).frame if self.by is None else _stacked(self.by, frames)


class Backtests(NamedTuple):
    """Without `by` there is one store."""

    by: str | None
    backtests: Mapping[str, "Backtest"]

    def to_dict(self) -> dict[str, Any]:
        if self.by is None:
            return next(iter(self.backtests.values())).to_dict()
        backtests = [{"group": store, **backtest.to_dict()} for store, backtest in self.backtests.items()]
        return {"format": FORMAT, "by": self.by, "backtests": backtests}

    def to_frame(self) -> pd.DataFrame:
        frames = {store: Rows(backtest.to_frame(assumed=True)) for store, backtest in self.backtests.items()}
        return next(iter(frames.values())).frame if self.by is None else _stacked(self.by, frames)


def _stacked(by: str, results: Mapping[str, Result]) -> pd.DataFrame:
    frames = {store: result.to_frame() for store, result in results.items()}
    taken = by in next(iter(frames.values()))
    return pd.concat(frames, names=["group" if taken else by]).reset_index(level=0)


class Rows(NamedTuple):
    frame: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "rows": records(self.frame)}

    def to_frame(self) -> pd.DataFrame:
        return self.frame


def as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"


def as_xlsx(result: Result) -> bytes:
    import xlsxwriter

    stream, sheets = io.BytesIO(), {"result": result.to_frame()}
    if isinstance(result, Plan):
        figures = [(key, value) for key, value in result.to_dict().items() if isinstance(value, str | int | float)]
        sheets = {"plan": sheets["result"], "summary": pd.DataFrame(figures, columns=["figure", "value"])}
        sheets |= {} if result.ahead is None else {"ahead": result.ahead.to_frame()}
        if result.runs is not None:
            sheets |= {"runs": result.runs} | _of_its_training(result)
    elif isinstance(result, Stores):
        if ahead := {store: Rows(plan.ahead.to_frame()) for store, plan in result.plans.items() if plan.ahead}:
            rows = _stacked(result.by, ahead)
            sheets["ahead"] = rows[rows[["order", "demand", "stock", "waste"]].any(axis=1)]
    elif isinstance(result, OrderSheet):
        sheets = {
            "orders": sheets["result"],
            "details": result.details().rename(columns={"name": "product", "order": "ordered"}),
        }
    if (
        buying := Buying.of(result)
        if isinstance(result, Plan)
        else isinstance(result, Stores) and Buying.of(result.plans, result.by)
    ):
        # A program may read the first sheet of a plan that has no suppliers, so that one stays the first.
        sheets = buying.sheets(sheets) | sheets if buying.has_terms else sheets | buying.sheets(sheets)
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        bold, two_places = book.add_format({"bold": True}), book.add_format({"num_format": "#,##0.00"})
        for title, frame in sheets.items():
            sheet = book.add_worksheet(title)
            if len(frame) >= sheet.xls_rowmax or frame.shape[1] > sheet.xls_colmax:
                raise InputError(f"{len(frame):,} rows of {frame.shape[1]:,} do not fit in a sheet; save it as .csv")
            sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))  # never a formula or a link
            sheet.write_row(0, 0, frame.columns, bold)
            for row, record in enumerate(records(frame), start=1):
                for column, value in enumerate(record.values()):
                    rounded = isinstance(value, float) and abs(value) >= 0.1
                    sheet.write(row, column, value, two_places if rounded else None)
            sheet.freeze_panes(1, 1)
            sheet.autofit(_WIDEST_COLUMN)
    return stream.getvalue()


def _of_its_training(plan: Plan) -> dict[str, pd.DataFrame]:
    rows = [
        (label, value)
        for name, values in (plan.trained.parameters if plan.trained else {}).items()
        for label, value in zip(entry_names(name, values.shape, plan.names), values.flat, strict=True)
    ]
    sheets = {"parameters": pd.DataFrame(rows, columns=["parameter", "value"])} if rows else {}
    return sheets | ({} if (curve := plan.learning_curve) is None else {"learning": curve})


_WRITERS: dict[str, Callable[[Result], str | bytes]] = {
    ".csv": lambda result: as_csv(result.to_frame()),
    ".xlsx": as_xlsx,
    ".json": as_json,
}


def check_result_path(path: Path, inputs: Iterable[Path], endings: Collection[str] = tuple(_WRITERS)) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in endings:
        raise InputError(f"end the name with {' or '.join(endings)}, which chooses the format", str(path))


def write_result(result: Result, path: Path) -> None:
    write_whole(path, _WRITERS[path.suffix.lower()](result))
