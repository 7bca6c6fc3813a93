"""The commands of a planner whose stock keeps. Each imports what it needs when it runs."""

import datetime
import re
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxnv
from jaxnv.cli.messages import say, warnings_afterwards
from jaxnv.cli.shared import (
    Assignments,
    By,
    Device,
    File,
    Json,
    Out,
    TimeLimit,
    deliver,
    deliver_stores,
    fit,
    load,
    load_by,
    solving,
)
from jaxnv.errors import InputError, counted, listing, warn, warnings_held

if TYPE_CHECKING:
    from jaxnv.files.shop_folder import ShopFolder

app = typer.Typer()


@app.command()
def order(
    file: File,
    sales: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A new sales export, to add to the history.")
    ] = None,
    stock: Annotated[Path | None, typer.Option(metavar="PATH", help="A new stock count.")] = None,
    by: By = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Plan today's purchase orders, and record them as placed."""
    from jaxnv.files.overrides import parse_overrides
    from jaxnv.files.shop_folder import ShopFolder
    from jaxnv.report.plan_tables import print_plan

    known: set[str] = set()
    with warnings_afterwards(partial(_unless_known, known)), ExitStack() as drafts:
        with warnings_held():
            before = _replenished(load(file, assignments, None, every_period=True))
        if (
            by is None
            and before.periods is not None
            and (placed := before.sources.placed)
            and placed.lines["is_draft"].any()
        ):
            known.update(map(_gist, before.periods.messages()))
        folder, given = ShopFolder(file), parse_overrides(assignments or [])
        keys = {} if stock is None else {"replenishment.stock": str(stock.absolute())}
        keys |= _day_of_count(before, folder, given, is_new=bool(sales or stock))
        flags: dict[str, Any] = {"time_limit": time_limit, "device": device, "every_period": True}
        if sales is None:
            problem = load_by(by, file, assignments, None, also=keys, **flags)
        else:
            from jaxnv.files.new_sales import check_joined, joined_sales

            joined = joined_sales(_with_a_new_count(before, stock), sales)
            keys["demand.history"] = drafts.enter_context(folder.with_sales(joined.text, joined.last_day))
            problem = load_by(by, file, assignments, None, also=keys, **flags)
            check_joined(problem, joined, sales)
            for note in joined.notes:
                warn(f"{sales}: {note}")
            if new := joined.new_products:
                remedy = f"to plan them, add their rows to {problem.products.source or file}"
                warn(f"{sales}: {counted(len(new), 'new product')} sold, and not planned: {listing(new, 30)}; {remedy}")
        plans = _solved(problem, by)
        assert problem.sources.timetable is not None
        assert problem.sources.timetable.sourcing.days is not None
        day, files = problem.sources.timetable.sourcing.days[0], _files(problem, plans, by)
        if stock is not None:
            folder.keep_count(stock, day)
        written = folder.record(day, files)
    if by is None:
        deliver(plans[""], None, as_json, print_plan)
    else:
        deliver_stores(by, plans, None, as_json)
    print(
        f"Wrote {', '.join(files)} in {written}. Its orders now count as placed.", file=sys.stderr if as_json else None
    )


@app.command("reorder-points")
def reorder_points(
    file: File,
    by: By = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Give reorder points and levels for another system to follow, and the profit that they give up."""
    from jaxnv.report.purchase_orders import Buying
    from jaxnv.report.purchase_tables import print_reorder_points
    from jaxnv.report.results import Rows

    with warnings_afterwards():
        problem = load_by(by, file, assignments, out, every_period=True, device=device)
        plans = _solved(_replenished(problem), by)
    buying, profit = Buying.of(plans, by), sum(plan.expected_profit for plan in plans.values())
    assert buying is not None
    say("progress", "Tuning the reorder points")
    points = buying.table("reorder_points")
    deliver(Rows(points), out, as_json, lambda _: print_reorder_points(points, buying.store_column, profit))


def _unless_known(known: set[str], messages: list[str]) -> list[str]:
    """The notes on a history come back every week, and would hide what is new."""
    new = [message for message in messages if _gist(message) not in known]
    old = len(messages) - len(new)
    return new + [f"{counted(old, 'note')} on the history, as last time; plan.html has them"] * bool(old)


def _gist(message: str) -> str:
    """Without the file's name, and with the counts that grow from week to week taken out."""
    return re.sub(r"(?<![\w'-])[\d,]+ (?=times|more)", "", message.partition(": ")[2])


def _replenished(problem: "jaxnv.Problem") -> "jaxnv.Problem":
    if problem.replenishment is None:
        raise InputError(
            "is missing, and this command is for stock that keeps; add it", problem.source, "[replenishment]"
        )
    return problem


def _with_a_new_count(problem: "jaxnv.Problem", stock: Path | None) -> "jaxnv.Problem":
    if stock is None and problem.count is not None:
        raise InputError(
            f"the count in {problem.count.source} is from before these sales; give --stock too", place="--sales"
        )
    if stock is None:
        warn("the stock is still the product column on_hand; bring it up to date, or give --stock")
    if (until := getattr(problem.demand, "until", None)) is not None:
        raise InputError(f"leaves out the sales after {until}; remove it", problem.source, "[demand] until")
    return problem


def _day_of_count(
    problem: "jaxnv.Problem", folder: "ShopFolder", given: dict[str, Any], is_new: bool
) -> dict[str, Any]:
    """A date that was typed for the last count is not this one's. Demand that has no dates is ordered for today."""
    key, is_dated = "replenishment.counted_on", problem.periods is not None and problem.periods.days is not None
    assert problem.replenishment is not None
    if problem.replenishment.fixed is not None and not any(each.startswith("replenishment.fixed") for each in given):
        warn("[replenishment] fixed in the problem file holds for every order until you remove it")
    if key in given:
        folder.set_day_of_count(given[key])
    elif is_new and is_dated and problem.replenishment.counted_on is not None:
        warn(f"[replenishment] counted_on was {problem.replenishment.counted_on}, and is removed, as the count is new")
        folder.set_day_of_count(None)
        return {key: None}
    elif not is_dated and (is_new or problem.replenishment.counted_on is None):
        folder.set_day_of_count(today := datetime.date.today())
        return {key: today}
    return {}


def _solved(problem: "jaxnv.Problem", by: str | None) -> dict[str, "jaxnv.Plan"]:
    if by is None:
        fit(problem)
    with solving() as progress:
        return (
            {"": jaxnv.solve(problem, progress=progress)}
            if by is None
            else jaxnv.solve_each(problem, by, progress=progress)
        )


def _files(problem: "jaxnv.Problem", plans: dict[str, "jaxnv.Plan"], by: str | None) -> dict[str, str | bytes]:
    from jaxnv.files.output import as_csv
    from jaxnv.report.purchase_orders import Buying
    from jaxnv.report.results import Stores, as_xlsx

    buying = Buying.of(plans, by)
    assert buying is not None
    with solving() as progress:
        page = jaxnv.html_report(problem, plans[""] if by is None else plans, by=by, progress=progress)
    files: dict[str, str | bytes] = {name: as_csv(lines) for name, lines in buying.files().items()}
    return files | {"plan.xlsx": as_xlsx(plans[""] if by is None else Stores(by, plans)), "plan.html": page}
