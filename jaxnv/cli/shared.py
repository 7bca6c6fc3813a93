"""The options and steps that commands have in common. Heavy imports wait until they are needed."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxnv
from jaxnv.cli.messages import native_output_hidden, progress_bar, say
from jaxnv.errors import blaming, warn, warnings_held

if TYPE_CHECKING:
    from jaxnv.core.runtime import Progress
    from jaxnv.report.results import Result

File = Annotated[Path, typer.Argument(metavar="FILE", help="The problem file (TOML).")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a value: demand.std=25, products.navy.price=10. Repeatable."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="PATH", help="Also save the result, as .csv, .xlsx or .json.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Return the best plan so far after this long.")
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Take each store that this column of the history names apart.")
]
OwnModel = Annotated[
    str | None,
    typer.Option("--model", metavar="FILE.py:NAME", help="Your own profit function, Model or Simulation."),
]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="cpu, gpu, or a numbered one such as gpu:1.")]


def load(
    file: Path,
    assignments: list[str] | None,
    out: Path | None,
    *inputs: Path,
    report: Path | None = None,
    also: Mapping[str, Any] | None = None,
    every_period: bool = False,
    model: str | None = None,
    **solver: Any,
) -> "jaxnv.Problem":
    """The problem, once it is known that `out` and `report` can be written. Most commands take its first period."""
    from jaxnv.files.overrides import parse_overrides
    from jaxnv.report.results import check_result_path

    flags = {f"solver.{key}": value for key, value in solver.items() if value is not None}
    overrides = parse_overrides(assignments or []) | flags | dict(also or {})
    if model is None:
        problem = jaxnv.load(file, overrides)
    else:
        from jaxnv.files.model_file import read_model
        from jaxnv.problem.instances import checked

        with redirect_stdout(sys.stderr):  # What the file prints must not corrupt the JSON.
            problem = jaxnv.load(file, overrides, model=read_model(model))
            with blaming(problem.source):
                problem = checked(problem)
    if out is not None:
        check_result_path(out, [*problem.files, *inputs])
    if report is not None:
        check_result_path(report, [*problem.files, *inputs], (".html", ".htm"))
    if not every_period:
        fit(problem)
    if not every_period and len(problem.predictions) > 1:
        warn(f"this is for {problem.period}, the first of the forecast's {len(problem.predictions)} periods")
    return problem


def fit(problem: "jaxnv.Problem") -> None:
    """Estimate its demand now, if it has to be, where the progress can be shown."""
    if problem.estimator is not None:
        with solving() as progress:
            problem.estimator.demand(progress)


def load_by(
    by: str | None, file: Path, assignments: list[str] | None, out: Path | None, **keys: Any
) -> "jaxnv.Problem":
    """As `load`. With `--by`, what was done to all the stores' rows together is beside the point, and is not said."""
    if by is None:
        return load(file, assignments, out, **keys)
    with warnings_held() as held:
        problem = load(file, assignments, out, **keys)
    for message in held:
        if message not in problem.messages():
            warn(message)
    return problem


@contextmanager
def solving() -> Iterator["Progress"]:
    with progress_bar() as progress, native_output_hidden(), redirect_stdout(sys.stderr):
        from jaxnv.cli.cache import compile_cache

        with compile_cache():
            yield progress


def warn_besides(plan: "jaxnv.Plan", messages: list[str]) -> None:
    """`deliver` gives the plan's own warnings, so they are left out here."""
    for message in messages:
        if all(message != each.message for each in plan.warnings):
            say("warning", message)


def deliver(result: "Result", out: Path | None, as_json: bool, show: Callable[[Any], None]) -> None:
    from jaxnv.report import results
    from jaxnv.report.warnings import warning_lines

    try:
        if out is not None:
            results.write_result(result, out)
    finally:  # a full disk must not cost the answer too
        if as_json:
            print(results.as_json(result), end="")
        else:
            show(result)
        sys.stdout.flush()  # The warnings come last, where they are seen.
        for message in warning_lines(result):
            say("warning", message)


def deliver_stores(by: str, plans: dict[Any, "jaxnv.Plan"], out: Path | None, as_json: bool) -> dict[str, "jaxnv.Plan"]:
    """`plans` are by store, or by store and period. It returns each store's first."""
    from jaxnv.report.forecast_tables import print_order_sheet
    from jaxnv.report.layout import print_text
    from jaxnv.report.purchase_orders import on_limits
    from jaxnv.report.results import OrderSheet, Stores
    from jaxnv.report.study_tables import print_stores

    stores: dict[str, dict[str, jaxnv.Plan]] = {}
    for key, plan in plans.items():
        store, period = key if isinstance(key, tuple) else (key, "")
        stores.setdefault(store, {})[period] = plan
    firsts, by_period = (
        {store: next(iter(own.values())) for store, own in stores.items()},
        stores.keys() != plans.keys(),
    )
    when = " in the first period." if any(len(own) > 1 for own in stores.values()) else "."
    notes = [note.removesuffix(".") + when for note in on_limits(firsts, by)]

    def show(_: object) -> None:
        for store, own in stores.items() if by_period else ():
            print_order_sheet(own, f"Orders for {by} {store}")
        if not by_period:
            print_stores(by, plans)
        for note in notes:
            print_text(note)

    deliver(OrderSheet(by, stores) if by_period else Stores(by, plans), out, as_json, show)
    for note in notes if as_json else ():
        say("note", note)
    return firsts
