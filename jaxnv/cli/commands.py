"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
import shlex
import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxnv
from jaxnv.cli import purchasing, studies
from jaxnv.cli.messages import ask, can_ask, warnings_afterwards
from jaxnv.cli.shared import (
    Assignments,
    By,
    Device,
    File,
    Json,
    Out,
    OwnModel,
    TimeLimit,
    deliver,
    deliver_stores,
    fit,
    load,
    load_by,
    solving,
    warn_besides,
)
from jaxnv.errors import InputError, blaming, warnings_held

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(purchasing.app)
app.add_typer(studies.app)

Report = Annotated[Path | None, typer.Option(metavar="PATH", help="Also write a page for a buyer to read, as .html.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxnv {jaxnv.__version__}")
        raise typer.Exit


@app.callback()
def _jaxnv(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Which products to stock and how many to order, when demand is uncertain and customers substitute."""


@app.command()
def solve(
    file: File,
    policy: Annotated[
        str, typer.Option(metavar="NAME", help="independent, assorted, substituted, sequential or global.")
    ] = "global",
    certify: Annotated[bool, typer.Option("--certify", help="Also prove an upper bound on any plan's profit.")] = False,
    by: By = None,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    report: Report = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Choose the assortment and the orders."""
    if by not in (None, "period") and certify:
        raise InputError("--certify is for one store; choose it with --set demand.where.COLUMN=VALUE")
    keys: dict[str, Any] = {"report": report, "time_limit": time_limit, "device": device, "model": model}
    with warnings_afterwards():
        problem = load_by(None if by == "period" else by, file, assignments, out, every_period=True, **keys)
        if by == "period" and problem.forecast is not None:
            by = None
        by_period = problem.forecast is not None and problem.replenishment is None
        if by is not None:
            with solving() as progress:
                plans = jaxnv.solve_each(problem, [by, "period"] if by_period else by, policy, progress=progress)
        else:
            fit(problem)
        several = by is None and len(problem.predictions) > 1
    if by is not None:
        firsts = deliver_stores(by, plans, out, as_json)
        return _write_page(report, problem, firsts, by)
    if not several:
        with warnings_held() as held, solving() as progress:
            plan = jaxnv.solve(problem, policy, certify=certify, progress=progress)
        warn_besides(plan, held)
        return _deliver_plan(problem, plan, out, report, as_json)
    with solving() as progress:
        if certify:
            problems = {each.period: problem.for_period(each) for each in problem.predictions}
            plans = {
                period: jaxnv.solve(each, policy, certify=True, progress=progress) for period, each in problems.items()
            }
        else:
            plans = jaxnv.solve_each(problem, "period", policy, progress=progress)
    _deliver_plan(problem, plans, out, report, as_json)


def _deliver_plan(
    problem: "jaxnv.Problem",
    plan: "jaxnv.Plan | dict[str, jaxnv.Plan]",
    out: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """One plan, or one for each period."""
    from jaxnv.report.forecast_tables import print_order_sheet
    from jaxnv.report.plan_tables import print_plan
    from jaxnv.report.results import OrderSheet

    if isinstance(plan, dict):
        deliver(OrderSheet(None, {"": plan}), out, as_json, lambda _: print_order_sheet(plan))
    else:
        deliver(plan, out, as_json, print_plan)
    _write_page(report, problem, plan)


def _write_page(path: Path | None, problem: "jaxnv.Problem", plan: Any, by: str | None = None) -> None:
    from jaxnv.files.output import write_whole

    if path is not None:
        with solving() as progress:
            page = jaxnv.html_report(problem, plan, by=by, progress=progress)
        write_whole(path, page)


@app.command()
def forecast(
    file: File,
    by: By = None,
    model: OwnModel = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Show each coming period's demand: its mean and quantiles."""
    from jaxnv.report.forecast_tables import print_forecast
    from jaxnv.report.results import Rows

    with warnings_afterwards():
        problem = load_by(by, file, assignments, out, every_period=True, model=model)
        with solving() if problem.estimator else nullcontext() as progress:
            frame = jaxnv.forecast(problem, by, progress=progress)
    deliver(Rows(frame), out, as_json, lambda _: print_forecast(frame))


@app.command()
def estimate(
    file: File,
    by: By = None,
    model: OwnModel = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Show demand and substitution, as estimated from sales that sold out."""
    from jaxnv.report.estimate_tables import print_estimate

    with warnings_afterwards():
        problem = load_by(by, file, assignments, out, every_period=True, model=model)
        with solving() as progress:
            result = jaxnv.estimate(problem, by, progress=progress)
    deliver(result, out, as_json, print_estimate)


@app.command()
def evaluate(
    file: File,
    plan: Annotated[
        Path, typer.Option(metavar="PATH", help="A table with the columns name and order, or a saved plan or rule.")
    ],
    model: OwnModel = None,
    out: Out = None,
    report: Report = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Evaluate any plan exactly."""
    from jaxnv.files.plans import read_plan
    from jaxnv.files.tables import split_sheet

    with warnings_afterwards():
        problem = load(file, assignments, out, split_sheet(plan)[0], report=report, model=model)
        orders = jaxnv.load_rule(plan, problem) if problem.simulation else read_plan(plan, problem)
        with warnings_held() as held, blaming(str(plan)), redirect_stdout(sys.stderr):
            evaluated = jaxnv.evaluate(problem, orders)
    warn_besides(evaluated, held)
    _deliver_plan(problem, evaluated, out, report, as_json)


@app.command()
def compare(
    file: File,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Show the five policies side by side."""
    from jaxnv.report.plan_tables import print_comparison
    from jaxnv.report.results import Comparison

    with warnings_afterwards():
        problem = load(file, assignments, out, model=model, time_limit=time_limit, device=device)
    with solving() as progress:
        plans = jaxnv.compare(problem, progress=progress)
    deliver(Comparison(plans), out, as_json, lambda _: print_comparison(plans))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write it.")] = Path(),
    sales: Annotated[
        Path | None, typer.Option("--from", metavar="PATH", help="Your own sales history, in place of made-up sales.")
    ] = None,
    top: Annotated[int | None, typer.Option(metavar="N", help="With --from, keep only the N best sellers.")] = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Write a commented problem file and its tables, to edit."""
    from jaxnv.files import starter
    from jaxnv.files.from_sales import describe_sales
    from jaxnv.files.overrides import parse_overrides
    from jaxnv.report.account import account, count_account, print_account

    overrides, facts, fill_in = parse_overrides(assignments or []), {}, ""
    if top is not None and (sales is None or top < 1):
        raise InputError("should be 1 or more, and needs --from", place="--top")
    with warnings_afterwards():
        if sales is None:
            paths = starter.write_example(folder, overrides)
        else:
            starter.check_unwritten(folder)
            count = starter.count_path(folder, overrides)
            description = describe_sales(sales, count, overrides, top, ask if can_ask() else None)
            paths = starter.write_for_sales(folder, overrides, sales, description)
            blank = [f"{column}s" for column in ("price", "cost") if (description.products[column] == "").any()]
            task = f"fill in the {' and '.join(blank)}" if blank else "check the prices and costs"
            if starter.keeps_stock(overrides):
                columns = f"each {'supplier' if 'suppliers' in overrides else 'lead_time'} and any shelf_life"
                task += f", and {columns}," if blank else f", and fill in {columns}"
            tables = ("suppliers" if path.name == overrides.get("suppliers") else "stock" for path in paths[2:])
            lists = "".join(f"list your {table} in {path}, " for table, path in zip(tables, paths[2:], strict=True))
            fill_in = f"{task} in {paths[1]}, {lists}then "
            facts = {"history": account(description)}
            facts |= {"stock": count_account(description, description.count)} if description.count else {}
            if not as_json:
                print_account(facts["history"], facts.get("stock"))
    command = "order" if sales is not None and "suppliers" in overrides else "solve"
    if as_json:
        print(json.dumps({"files": list(map(str, paths))} | facts))
    else:
        print(f"Wrote {', '.join(map(str, paths))}.\nNext: {fill_in}jaxnv {command} {shlex.quote(str(paths[0]))}")
