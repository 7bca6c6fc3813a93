"""Solve a problem at many values of its keys."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import optax
import pandas as pd

from jaxnv.core.plan import entry_names
from jaxnv.core.runtime import Progress
from jaxnv.errors import InputError, counted, warn
from jaxnv.files.checkpoint import Checkpoint
from jaxnv.files.output import check_output
from jaxnv.models.own.decisions import Variable
from jaxnv.problem.problem import Problem
from jaxnv.studies.blocks import Answer, Study
from jaxnv.studies.fingerprint import fingerprint
from jaxnv.studies.points import Points, describe
from jaxnv.studies.stacks import Point
from jaxnv.version import EARLIER_VERSIONS


def sweep(
    problem: Problem,
    points: Any,
    policies: str | Sequence[str] | None = None,
    *,
    fresh: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """A row for each point and policy, solved in batches on the same random numbers and evaluated exactly.

    Args:
        problem: the problem to vary.
        points: a grid, as a dict from dotted key to its values, or a DataFrame with a row for each point.
        policies: one name, several, or "all". Giving them adds the columns `policy` and `assumed_profit`.
        fresh: add `fresh_profit`, on scenarios that the plan was not fitted to, and its 95% interval as `fresh_low` and
            `fresh_high`.
        checkpoint: a file to save finished points in as they end, and to take them from next time.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`, to solve on its workers.
        optimizer: as for `solve`.
        progress: as for `solve`.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> sweep(problem, {"products.cost": [1, 2]})["expected_profit"].tolist()
    [25.0, 10.0]
    """
    study, points = Study.of(problem, policies, optimizer, fresh), Points.of(points)
    points.check(study.problem)
    store = None if checkpoint is None else open_checkpoint(Path(checkpoint), study, points)
    return tidy(study, points, answers_at(study, points, store, scheduler, progress), policies is not None)


def open_checkpoint(path: Path, study: Study, points: Points) -> Checkpoint:
    """An earlier release's points are used only if they are all there, so that no table mixes two solvers' plans."""
    if study.optimizer is not None:
        raise InputError(
            "cannot tell one optimizer's results from another's; leave out one of the two", place="checkpoint"
        )
    check_output(path, study.problem.files)
    asked = study.policies, *["fresh"] * study.fresh
    store = Checkpoint(path, fingerprint(study.problem, *asked))
    for version in EARLIER_VERSIONS if store.holds_others() and not store.saved() else ():
        earlier = Checkpoint(path, fingerprint(study.problem, *asked, version=version))
        if saved := earlier.saved():
            if saved.keys() >= set(points.as_json()):
                return earlier
            warn(
                f"{path} holds {counted(len(saved), 'point')} of jaxnv {version}; this one solves the whole sweep again"
            )
            return store
    if store.holds_others():
        warn(f"{path} also holds points of a different problem, policy or release; they are not used")
    return store


def answers_at(
    study: Study,
    points: Points,
    store: Checkpoint | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> list[list[Answer]]:
    """Each point's answers, from the checkpoint if they are there. A point that is listed twice is solved once."""
    keys = points.as_json()
    known = {key: [Answer(*each) for each in saved] for key, saved in store.saved().items()} if store else {}
    wanted = {key: number for number, key in enumerate(keys) if key not in known}
    remaining = (each for each in points.in_stacks(study.problem) if wanted.get(keys[each[0]]) == each[0])
    if scheduler is None:
        blocks = study.on_every_core(study.solve_block, remaining, len(wanted))
    else:
        from jaxnv.studies.cluster import solve_on_cluster

        blocks = solve_on_cluster(study, remaining, len(wanted), scheduler)
    done, report = len(keys) - len(wanted), progress or (lambda stage, done, total: None)
    report("Sweeping", done, len(keys))
    with closing(blocks):
        for block in blocks:
            finished = {keys[number]: answers for number, answers in block.items()}
            if store:
                store.save(finished.items())
            known |= finished
            done += len(block)
            report("Sweeping", done, len(keys))
    return [known[key] for key in keys]


def tidy(study: Study, points: Points, answers: list[list[Answer]] | None, with_policy: bool) -> pd.DataFrame:
    """The sweep's table; without `answers`, its figures are blank."""
    names, each = study.problem.names, len(study.policies)
    answers = answers or [[Answer("")] * each] * len(points)
    listed = list(points)
    _warn_of_infeasible([(at, row[0]) for at, row in zip(listed, answers, strict=True) if row[0].cause], len(answers))
    rows = [answer for row in answers for answer in row]
    orders = np.array([row.orders or [np.nan] * len(names) for row in rows])
    fresh = np.array([row.fresh or [np.nan] * 3 for row in rows])

    def figures(field: str) -> np.ndarray:
        return np.array([getattr(row, field) for row in rows], float)

    with_risk = study.problem.risk is not None or any(key.startswith("risk.") for key in points.keys)
    parameters = study.problem.terms.parameters if study.problem.terms else {}
    columns = {
        **{key: [point[key] for point in listed for _ in range(each)] for key in points.keys},
        **({"policy": list(study.policies) * len(answers)} if with_policy else {}),
        "expected_profit": figures("expected_profit"),
        **(dict(zip(("fresh_profit", "fresh_low", "fresh_high"), fresh.T, strict=True)) if study.fresh else {}),
        "assortment_size": pd.array([row.assortment_size for row in rows], dtype="Int64"),
        "total_order": orders.sum(axis=1),
        "status": [row.status for row in rows],
        **{f"order_{name}": column for name, column in zip(names, orders.T, strict=True)},
        **_named_columns("decision", study.problem.variables, names, [row.decisions for row in rows]),
        **_named_columns("parameter", parameters, names, [row.parameters for row in rows]),
        **({"assumed_profit": figures("assumed_profit")} if with_policy else {}),
        **({"objective": figures("objective")} if with_risk else {}),
    }
    return pd.DataFrame(columns)


def _named_columns(
    kind: str, variables: Mapping[str, Variable], products: Sequence[str], rows: list[dict[str, list[float]] | None]
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, variable in variables.items():
        values = np.array([row[name] if row else [np.nan] * variable.low.size for row in rows])
        labels = (f"{kind}.{label}" for label in entry_names(name, variable.low.shape, products))
        columns |= zip(labels, values.T, strict=True)
    return columns


def _warn_of_infeasible(infeasible: list[tuple[Point, Answer]], count: int) -> None:
    if infeasible:
        point, answer = infeasible[0]
        warn(f"no plan is feasible at {len(infeasible):,} of {count:,} points. At {describe(point)}, {answer.cause}")
