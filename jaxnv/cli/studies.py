"""The commands that ask how a plan depends on its problem."""

from pathlib import Path
from typing import Annotated

import typer

import jaxnv
from jaxnv.cli.messages import say, warnings_afterwards, warnings_at_once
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
    load,
    load_by,
    solving,
)
from jaxnv.errors import InputError

app = typer.Typer()


@app.command()
def sensitivity(
    file: File,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Show what the best profit and orders depend on."""
    from jaxnv.report.study_tables import print_sensitivity

    with warnings_afterwards():
        problem = load(file, assignments, out, model=model, time_limit=time_limit, device=device)
    with solving() as progress:
        result = jaxnv.sensitivity(problem, progress=progress)
    deliver(result, out, as_json, print_sensitivity)


@app.command()
def sweep(
    file: File,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="demand.std=10,25,40, or FIRST:LAST:COUNT. Repeat it for a grid."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--points", metavar="PATH", help="A table with a column for each key, a row a point.")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Policies, or all. The default is global.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PATH", help="Also draw it, as .png, .svg or .pdf.")] = None,
    plot_value: Annotated[str, typer.Option(metavar="COLUMN", help="The column to draw.")] = "expected_profit",
    fresh: Annotated[bool, typer.Option("--fresh", help="Also evaluate each plan on new scenarios.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve on this Dask cluster.")] = None,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Solve at many values of some keys. With --out it saves as it goes, and resumes if run again."""
    from jaxnv.files.output import write_whole
    from jaxnv.files.overrides import parse_ranges
    from jaxnv.files.tables import read_table
    from jaxnv.report.results import Rows, check_result_path
    from jaxnv.report.study_tables import print_rows
    from jaxnv.studies import sweep as sweeps
    from jaxnv.studies.blocks import Study
    from jaxnv.studies.points import Points

    inputs = [table] if table else []
    with warnings_afterwards():
        grids = [*(read_table(path) for path in inputs), *({key: values} for key, values in parse_ranges(vary or []))]
        points = Points(tuple(axis for grid in grids for axis in Points.of(grid).axes))
        if not grids:
            raise InputError("nothing is varied; give --vary KEY=VALUES or --points PATH")
        try:
            problem = load(file, assignments, out, *inputs, model=model, time_limit=time_limit, device=device)
        except InputError:  # the file may leave out a value that every point gives
            first = next(iter(points))
            problem = load(
                file, assignments, out, *inputs, also=first, model=model, time_limit=time_limit, device=device
            )
        study = Study.of(problem, _names(policy), fresh=fresh)
        points.check(problem)
        if plot is not None:
            from jaxnv.report.figures import PICTURES, rendered
            from jaxnv.report.sweep_plots import sweep_plot

            check_result_path(plot, [*problem.files, *inputs], PICTURES)
            sweep_plot(sweeps.tidy(study, points, None, bool(policy)), plot_value)  # whatever it refuses, refuse now
        store = None if out is None else sweeps.open_checkpoint(out.with_name(f"{out.name}.checkpoint"), study, points)
    if store and (saved := len(store.saved())):
        say("progress", f"resuming: {saved:,} points were saved in {store.path}")
    with warnings_at_once(), solving() as progress:
        answers = sweeps.answers_at(study, points, store, scheduler, progress)
    with warnings_afterwards():
        rows = sweeps.tidy(study, points, answers, bool(policy))
    deliver(Rows(rows), out, as_json, lambda result: print_rows(result.frame, out))
    if plot is not None:
        write_whole(plot, rendered(sweep_plot(rows, plot_value), plot.suffix.lower()[1:]))
    if store:
        store.discard()


@app.command()
def model_error(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The true problem.")],
    assumed: Annotated[Path | None, typer.Option(metavar="FILE", help="The problem to plan under.")] = None,
    average_substitution: Annotated[
        bool, typer.Option("--average-substitution", help="Plan with the matrix's mean for every pair.")
    ] = False,
    one_mode: Annotated[bool, typer.Option("--one-mode", help="Plan with lognormals of the same moments.")] = False,
    correlation: Annotated[float | None, typer.Option(metavar="NUMBER", help="Plan with this for every pair.")] = None,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Plan under a wrong model, and evaluate the plan under the true one. --set and --model change both."""
    from jaxnv.report.study_tables import print_model_error

    if not (assumed or average_substitution or one_mode or correlation is not None):
        raise InputError("nothing is assumed; give --assumed FILE, --average-substitution, --one-mode or --correlation")
    with warnings_afterwards():
        truth, *other = (
            load(path, assignments, out, model=model, time_limit=time_limit, device=device)
            for path in filter(None, (file, assumed))
        )
        simpler = jaxnv.simplified(
            other[0] if other else truth,
            average_substitution=average_substitution,
            one_mode=one_mode,
            correlation=correlation,
        )
    with warnings_afterwards(), solving() as progress:
        result = jaxnv.model_error(truth, simpler, progress=progress)
    deliver(result, out, as_json, print_model_error)


@app.command()
def scenarios(
    file: File, model: OwnModel = None, out: Out = None, as_json: Json = False, assignments: Assignments = None
) -> None:
    """Show the scenarios' moments, or save the scenarios themselves."""
    from jaxnv.report.results import Rows
    from jaxnv.report.study_tables import print_moments

    with warnings_afterwards():
        problem = load(file, assignments, out, model=model)
    deliver(Rows(problem.scenario_frame()), out, as_json, lambda _: print_moments(problem))


@app.command()
def backtest(
    file: File,
    window: Annotated[int | None, typer.Option(metavar="PERIODS", help="Plan on this many earlier periods.")] = None,
    every: Annotated[int | None, typer.Option(metavar="PERIODS", help="Plan again this often.")] = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Policies. The default is all, or with a forecast global.")
    ] = None,
    by: By = None,
    model: OwnModel = None,
    time_limit: TimeLimit = None,
    device: Device = None,
    out: Out = None,
    as_json: Json = False,
    assignments: Assignments = None,
) -> None:
    """Plan on earlier periods, score on later ones, and compare with ordering the mean."""
    from jaxnv.report.results import Backtests
    from jaxnv.report.study_tables import print_backtests

    policies, spans = _names(policy), {"window": window, "every": every}
    with warnings_afterwards():
        problem = load_by(
            by, file, assignments, out, every_period=True, model=model, time_limit=time_limit, device=device
        )
        with solving() as progress:
            if by is None:
                backtests = {"": jaxnv.backtest(problem, policies, **spans, progress=progress)}
            else:
                backtests = jaxnv.backtest_each(problem, by, policies, **spans, progress=progress)
    deliver(Backtests(by, backtests), out, as_json, print_backtests)


def _names(given: list[str] | None) -> list[str] | None:
    return given and [name.strip() for name in ",".join(given).split(",")]
