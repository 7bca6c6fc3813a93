"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxnv
from jaxnv.cli import studies
from jaxnv.cli.messages import ask, can_ask, warnings_afterwards
from jaxnv.cli.shared import Assignments, By, Device, File, Json, Out, TimeLimit, deliver, load, load_for_parts, solving
from jaxnv.errors import InputError, blaming

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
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
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    report: Report = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Choose the assortment and the orders."""
    if by is not None:
        if certify or report:
            raise InputError(
                "--certify and --report are for one plan; choose a store with --set demand.where.COLUMN=VALUE"
            )
        return _solve_each(file, by, policy, out, as_json, assignments, time_limit=time_limit, device=device)
    with warnings_afterwards():
        problem = load(file, assignments, out, report=report, time_limit=time_limit, device=device)
    with solving() as progress:
        plan = jaxnv.solve(problem, policy, certify=certify, progress=progress)
    _deliver_plan(problem, plan, out, report, as_json)


def _solve_each(
    file: Path, by: str, policy: str, out: Path | None, as_json: bool, assignments: list[str] | None, **solver: Any
) -> None:
    from jaxnv.files.results import Stores
    from jaxnv.report.study_tables import print_stores

    with warnings_afterwards():
        problem = load_for_parts(file, assignments, out, **solver)
        with solving() as progress:
            plans = jaxnv.solve_each(problem, by, policy, progress=progress)
    deliver(Stores(by, plans), out, as_json, lambda _: print_stores(by, plans))


def _deliver_plan(
    problem: "jaxnv.Problem", plan: "jaxnv.Plan", out: Path | None, report: Path | None, as_json: bool
) -> None:
    from jaxnv.files.output import write_whole
    from jaxnv.report.plan_tables import print_plan

    deliver(plan, out, as_json, print_plan)
    if report is not None:
        with solving() as progress:
            page = jaxnv.html_report(problem, plan, progress=progress)
        write_whole(report, page)


@app.command()
def evaluate(
    file: File,
    plan: Annotated[
        Path, typer.Option(metavar="PATH", help="A table with the columns name and order, or a saved plan.")
    ],
    out: Out = None,
    report: Report = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Price any plan exactly."""
    from jaxnv.files.plans import read_plan
    from jaxnv.files.tables import split_sheet

    with warnings_afterwards():
        problem = load(file, assignments, out, split_sheet(plan)[0], report=report)
        orders = read_plan(plan, problem)
        with blaming(str(plan)):
            priced = jaxnv.evaluate(problem, orders)
    _deliver_plan(problem, priced, out, report, as_json)


@app.command()
def compare(
    file: File,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Show the five policies side by side."""
    from jaxnv.files.results import Comparison
    from jaxnv.report.plan_tables import print_comparison

    with warnings_afterwards():
        problem = load(file, assignments, out, time_limit=time_limit, device=device)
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
    from jaxnv.report.account import account, print_account

    overrides, facts, fill_in = parse_overrides(assignments or []), {}, ""
    if top is not None and (sales is None or top < 1):
        raise InputError("should be 1 or more, and needs --from", place="--top")
    with warnings_afterwards():
        if sales is None:
            paths = starter.write_example(folder, overrides)
        else:
            starter.check_unwritten(folder)
            description = describe_sales(sales, overrides, top, ask if can_ask() else None)
            paths, facts = starter.write_for_sales(folder, overrides, sales, description), account(description)
            blank = [f"{column}s" for column in ("price", "cost") if (description.products[column] == "").any()]
            task = f"fill in the {' and '.join(blank)}" if blank else "check the prices and costs"
            fill_in = f"{task} in {paths[1]}, then "
            if not as_json:
                print_account(facts)
    if as_json:
        print(json.dumps({"files": list(map(str, paths))} | ({"history": facts} if facts else {})))
    else:
        print(f"Wrote {', '.join(map(str, paths))}.\nNext: {fill_in}jaxnv solve {shlex.quote(str(paths[0]))}")
