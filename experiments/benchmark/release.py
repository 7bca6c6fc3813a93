"""Every kind of sweep, and a first solve of a large range, against the same in an earlier commit."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import jaxnv
from experiments.benchmark import kinds
from experiments.benchmark.measure import Comparison, Fact, timed
from experiments.benchmark.plain_jax import best_orders
from jaxnv.studies.blocks import Study

RELEASE = "8c3be96"
ROOT = Path(__file__).parents[2]


def every_kind(device: str) -> Iterator[Comparison | Fact]:
    """It needs the repository's history, and greenlet, which that release imports. Both run on the default device."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", RELEASE, "jaxnv"], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        for kind in kinds.KINDS:
            # The machine's speed drifts, so this version's short run is made on both sides of the release's long one.
            ours, theirs, again = (_measured(kind, source) for source in (ROOT, release, ROOT))
            ours["compiled"] = (ours["compiled"] + again["compiled"]) / 2
            points, lead = len(ours["profits"]), sum(ours["profits"]) / sum(theirs["profits"]) - 1
            yield Comparison(f"a point: {kind}", RELEASE, ours["compiled"] / points, theirs["compiled"] / points, lead)
            yield Fact(f"{kind}: a first sweep of {points:,}", f"{ours['first']:.1f} s; {theirs['first']:.1f} s before")
        runs = [[_measured(kinds.LARGE_RANGE, source) for source in (ROOT, release)] for _ in range(3)]
        lead = runs[0][0]["profits"][0] / runs[0][1]["profits"][0] - 1
        seconds = np.median([[each["first"] for each in pair] for pair in runs], axis=0)
        yield Comparison(f"{kinds.LARGE_RANGE}, with compilation", RELEASE, *seconds, lead)


def _measured(kind: str, source: Path | str) -> dict[str, Any]:
    paths = os.pathsep.join(filter(None, (str(source), os.environ.get("PYTHONPATH"))))
    command, environment = [sys.executable, kinds.__file__, kind], os.environ | {"PYTHONPATH": paths}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def host_time(device: str) -> Iterator[Fact]:
    """Compiled code runs on XLA's threads. So the rest is the time of this thread and of those that solve blocks."""
    solve_block, spent = Study.solve_block, []

    def counted(*arguments: Any) -> Any:
        began = time.thread_time()
        answers = solve_block(*arguments)
        spent.append(time.thread_time() - began)
        return answers

    for kind, build in kinds.KINDS.items():
        problem, grid = build()
        with warnings.catch_warnings(action="ignore"), mock.patch.object(Study, "solve_block", counted):
            jaxnv.sweep(problem, grid)
            spent.clear()
            here, in_all = time.thread_time(), time.process_time()
            jaxnv.sweep(problem, grid)
            part = (time.thread_time() - here + sum(spent)) / (time.process_time() - in_all)
        yield Fact(f"{kind}: processor time outside compiled code", f"{part:.0%}")


def own_function(device: str) -> Iterator[Comparison]:
    problem, grid = kinds.KINDS["a user's function"]()[0], kinds.prices(256)
    table = jaxnv.sweep(problem, grid)
    points = [problem.changed(point) for point in table[list(grid)].to_dict("records")]
    names = ("price", "cost", "salvage", "fixed_cost", "walk_away")
    columns = {name: np.array([each.products[name] for each in points]) for name in names}
    columns["share"] = np.tile(problem.scenarios.mean / problem.scenarios.mean.sum(), (len(points), 1))
    arguments = kinds.with_substitution, columns, problem.scenarios.demand.T
    orders = best_orders(*arguments)
    runs = [(timed(jaxnv.sweep, problem, grid)[1], timed(best_orders, *arguments)[1]) for _ in range(3)]
    theirs = sum(jaxnv.evaluate(*pair).expected_profit for pair in zip(points, orders, strict=True))
    seconds = np.median(runs, axis=0) / len(points)
    yield Comparison(
        "a point of 256: a user's function", "plain JAX", *seconds, table["expected_profit"].sum() / theirs - 1
    )
