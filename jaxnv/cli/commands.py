"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import jaxnv
from jaxnv.cli import studies
from jaxnv.cli.messages import warnings_afterwards
from jaxnv.cli.shared import Assignments, Device, File, Json, Out, TimeLimit, deliver, load, solving
from jaxnv.errors import blaming

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(studies.app)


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
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Choose the assortment and the orders."""
    from jaxnv.report.plan_tables import print_plan

    with warnings_afterwards():
        problem = load(file, assignments, out, time_limit=time_limit, device=device)
    with solving() as progress:
        plan = jaxnv.solve(problem, policy, certify=certify, progress=progress)
    deliver(plan, out, as_json, partial(print_plan, with_flows=problem.kind != "season"))


@app.command()
def evaluate(
    file: File,
    plan: Annotated[Path, typer.Option(metavar="PATH", help="A CSV with the columns name and order, or a saved plan.")],
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Price any plan exactly."""
    from jaxnv.files.plans import read_plan
    from jaxnv.report.plan_tables import print_plan

    with warnings_afterwards():
        orders = read_plan(plan)
        problem = load(file, assignments, out, plan)
        with blaming(str(plan)):
            priced = jaxnv.evaluate(problem, orders)
    deliver(priced, out, as_json, partial(print_plan, with_flows=problem.kind != "season"))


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
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it.")],
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Write a commented example to edit."""
    from jaxnv.files.overrides import parse_overrides
    from jaxnv.files.starter import write_starter

    with warnings_afterwards():
        paths = [str(path) for path in write_starter(folder, parse_overrides(assignments or []))]
    if as_json:
        print(json.dumps({"files": paths}))
    else:
        print(f"Wrote {', '.join(paths)}.\nNext: jaxnv solve {shlex.quote(paths[0])}")
