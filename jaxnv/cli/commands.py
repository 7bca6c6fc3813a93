"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxnv
from jaxnv.cli.messages import native_output_hidden, progress_bar, warnings_afterwards
from jaxnv.errors import blaming

if TYPE_CHECKING:
    from jaxnv.files.plans import Result
    from jaxnv.solver.clock import Progress

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The problem file (TOML).")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a value: demand.std=25, products.navy.price=10. Repeatable."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="PATH", help="Also save the result, as .csv or .json.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Return the best plan so far after this long.")
]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="cpu, gpu, or a numbered one such as gpu:1.")]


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
    with warnings_afterwards():
        problem = _load(file, assignments, out, time_limit=time_limit, device=device)
    with _solving() as progress:
        plan = jaxnv.solve(problem, policy, certify=certify, progress=progress)
    _deliver(plan, out, as_json)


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

    with warnings_afterwards():
        orders = read_plan(plan)
        problem = _load(file, assignments, out, plan)
        with blaming(str(plan)):
            priced = jaxnv.evaluate(problem, orders)
    _deliver(priced, out, as_json)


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
    with warnings_afterwards():
        problem = _load(file, assignments, out, time_limit=time_limit, device=device)
    with _solving() as progress:
        plans = jaxnv.compare(problem, progress=progress)
    _deliver(plans, out, as_json)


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


def _load(file: Path, assignments: list[str] | None, out: Path | None, *inputs: Path, **solver: Any) -> "jaxnv.Problem":
    from jaxnv.files.overrides import parse_overrides
    from jaxnv.files.plans import check_plan_path

    flags = {f"solver.{key}": value for key, value in solver.items() if value is not None}
    problem = jaxnv.load(file, parse_overrides(assignments or []) | flags)
    if out is not None:
        check_plan_path(out, [*problem.files, *inputs])
    return problem


@contextmanager
def _solving() -> Iterator["Progress"]:
    with progress_bar() as progress, native_output_hidden():
        from jaxnv.cli.cache import compile_cache

        with compile_cache():
            yield progress


def _deliver(result: "Result", out: Path | None, as_json: bool) -> None:
    from jaxnv.files import plans

    try:
        if out is not None:
            plans.write_plan(result, out)
    finally:  # a full disk must not cost the answer too
        if as_json:
            print(plans.as_json(result), end="")
        else:
            _print_tables(result)


def _print_tables(result: "Result") -> None:
    from rich.console import Console

    from jaxnv.report import terminal

    console = Console(highlight=False)
    if isinstance(result, jaxnv.Plan):
        terminal.print_plan(result, console)
    else:
        terminal.print_comparison(result, console)
