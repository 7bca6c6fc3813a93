"""The points of a sweep: a grid or a table of values for some of a problem's keys."""

import datetime
import functools
import itertools
import json
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.sampler import Sampler
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, warn, warnings_held
from jaxnv.problem.instances import checked, columns_named, model_of
from jaxnv.problem.problem import Problem, changed_together
from jaxnv.problem.sources import moves_demand
from jaxnv.studies.stacks import Point, Stacker, alike, stacked_keys
from jaxnv.tables.products import LIMIT_COLUMNS
from jaxnv.tables.table import Table

_CHECKED_CELLS = 2**20  # points × products², which bounds the memory of a stack of matrices

Demand = tuple[
    tuple[str, type, Any], ...
]  # a point's keys that move demand. With their types, True is not taken for 1.


@dataclass(frozen=True, eq=False)
class Points:
    """Every combination of one entry from each axis. A table is one axis, whose entries set several keys."""

    axes: tuple[list[Point], ...]

    @classmethod
    def of(cls, given: Any) -> "Points":
        if isinstance(given, Points):
            return given
        if isinstance(given, Mapping):
            return cls(tuple(_axis(str(key), values) for key, values in given.items()))
        return cls((_rows(Table.of(given, "points")),))

    def __len__(self) -> int:
        return math.prod(map(len, self.axes))

    def __iter__(self) -> Iterator[Point]:
        keys, values = self.keys, ([tuple(entry.values()) for entry in axis] for axis in self.axes)
        return (dict(zip(keys, sum(parts, ()), strict=True)) for parts in itertools.product(*values))

    def as_json(self) -> list[str]:
        """What `json.dumps` makes of each point, which is its name in a checkpoint."""
        texts = ([json.dumps(entry)[1:-1] for entry in axis] for axis in self.axes)
        return [f"{{{', '.join(parts)}}}" for parts in itertools.product(*texts)]

    def in_stacks(self, problem: Problem) -> Iterator[tuple[int, Point]]:
        """The points with their numbers, in an order that puts together those that can be stacked."""
        stacked = stacked_keys(problem, self.keys)
        columns: dict[str, np.ndarray] = {}
        places = np.unravel_index(np.arange(len(self)), [len(axis) for axis in self.axes])
        ranks = [np.zeros(len(self), int)]
        for axis, place in zip(self.axes, places, strict=True):
            firsts: dict[tuple[Any, ...], int] = {}
            shared = [tuple(value for key, value in entry.items() if key not in stacked) for entry in axis]
            ranks.append(np.array([firsts.setdefault(values, len(firsts)) for values in shared])[place])
            columns |= {key: np.array([entry[key] for entry in axis], object)[place] for key in axis[0]}
        order = np.lexsort(ranks[::-1])
        rows = zip(*(column[order] for column in columns.values()), strict=True)
        return zip(order.tolist(), (dict(zip(columns, row, strict=True)) for row in rows), strict=True)

    @property
    def keys(self) -> list[str]:
        return [key for axis in self.axes for key in axis[0]]

    def check(self, problem: Problem) -> None:
        """Build every point's problem, so that a bad one is refused before any is solved."""
        if not self.keys:
            raise InputError("nothing is varied; give at least one key and its values", place="points")
        for key in self.keys:
            if self.keys.count(key) > 1:
                raise InputError("is varied twice; list all of its values once", place=key)
            if key == "solver.device":
                raise InputError("is the same for the whole sweep; set it instead", place=key)
        if (count := math.prod(map(len, self.axes))) > limits.POINTS:
            raise InputError(f"{count:,} points is past the limit of {limits.POINTS:,}; use fewer", place="points")
        with warnings_held() as known:
            problem.changed({"demand.seed": problem.sampler.distribution.seed} if problem.sampler else {})
            already, at = len(known), Variations.of(problem, _draw_placeholders)
            for point in self._in_doubt(problem, at):
                try:
                    varied = at(point)
                    if (
                        problem.model is not None and "substitution.rule" in point
                    ):  # Another rule may take away a matrix that the user's model reads.
                        checked(varied, again=True)
                except InputError as error:
                    place = ", ".join(filter(None, (f"at {describe(point)}", error.place)))
                    raise InputError(error.cause, error.source or problem.source, place) from None
        for message in known[already:][:3]:
            warn(message)
        for key in self.keys:
            problem.products.warn_if_idle(key)
            if problem.model is not None and not _may_matter(key, problem):
                warn(f"{key} changes nothing, as the model {model_of(problem).name} does not read it")

    def _in_doubt(self, problem: Problem, at: Callable[[Point], Problem]) -> Iterator[Point]:
        """The points that could not be checked as arrays, or that failed there."""
        keys, numbered, stacker = stacked_keys(problem, self.keys), self.in_stacks(problem), Stacker(at, {})
        at_once = max(_CHECKED_CELLS // len(problem.names) ** 2, 1)
        while some := list(itertools.islice(numbered, at_once)):
            for run in alike(some, [key for key in self.keys if key not in keys]):
                points = [point for _, point in run]
                yield from () if len(points) > 1 and stacker.are_sound(points, keys) else points


def _may_matter(key: str, problem: Problem) -> bool:
    """To a user's model: a column counts if the model reads it, or if it shapes demand or limits the orders."""
    table, column, reads = key.partition(".")[0], key.rpartition(".")[2], checked(problem).model.reads
    if table == "substitution":
        return problem.estimator is not None or reads is None or "matrix" in reads
    if table not in ("products", "defaults") or reads is None or problem.estimator is not None:
        return True
    constrains = column in (*LIMIT_COLUMNS, "space", *(resource.column for resource in problem.constraints.shared))
    shapes_demand = problem.periods is None and (column == "share" or moves_demand(key))
    return column in reads | columns_named(problem) or (constrains and not problem.simulation) or shapes_demand


@dataclass(frozen=True, eq=False)
class Variations:
    """Call it for `problem.changed(point)`. Points that have the same demand share its scenarios.

    `with_demands` makes the problems of some demands, and `known` has those that were made beforehand.
    """

    with_demands: Callable[[Sequence[Demand]], list[Problem]]
    recent: Callable[[Demand], Problem]
    known: Mapping[Demand, Problem]

    @classmethod
    def of(cls, problem: Problem, draw: Callable[[list[Sampler]], None], remembered: int = 1) -> "Variations":
        def with_demands(demands: Sequence[Demand]) -> list[Problem]:
            return changed_together(problem, [{key: value for key, _, value in each} for each in demands], draw)

        return cls(with_demands, functools.lru_cache(remembered)(lambda demand: with_demands([demand])[0]), {})

    def ready_for(self, points: Iterable[Point]) -> "Variations":
        """With the demands of these points drawn together."""
        demands = list(dict.fromkeys(map(_demand_of, points)))
        known = dict(zip(demands, self.with_demands(demands), strict=True)) if len(demands) > 1 else {}
        return replace(self, known=known)

    def __call__(self, point: Point) -> Problem:
        demand, others = _demand_of(point), {key: value for key, value in point.items() if not moves_demand(key)}
        varied = self.known[demand] if demand in self.known else self.recent(demand)
        return varied.changed(others) if others else varied


def _demand_of(point: Point) -> Demand:
    return tuple((key, type(value), value) for key, value in point.items() if moves_demand(key))


def _draw_placeholders(samplers: list[Sampler]) -> None:
    """No check depends on the scenarios, so one will do."""
    for sampler in samplers:
        sampler.scenarios = Scenarios.equally_likely(np.ones((len(sampler.regimes[0].copula.wanted), 1)))


def describe(point: Point) -> str:
    return " ".join(f"{key}={value}" for key, value in point.items())


def _axis(key: str, values: Any) -> list[Point]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError("has no values; give at least one", place=key)
    return [{key: _plain(key, value)} for value in listed]


def _plain(key: str, value: Any) -> Any:
    """A Python number, flag or word. A whole float becomes an int, which counts and seeds need."""
    value = np.asarray(value).item() if hasattr(value, "dtype") and np.ndim(value) == 0 else value
    value = value.isoformat() if isinstance(value, datetime.date) else value
    if not isinstance(value, numbers.Real | str):
        raise InputError(f"each value should be one number, not {value!r}", place=key)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _rows(table: Table) -> list[Point]:
    if not len(table):
        table.fail("there are no points; give a row for each")
    columns = {}
    for key in table.headers:
        cells = table.cells(key)
        words = table.source is None or table.texts(key).str.fullmatch(r"[A-Za-z][\w -]*").all()
        if words and not pd.api.types.is_any_real_numeric_dtype(cells):
            columns[key] = [{"true": True, "false": False}.get(str(cell).casefold(), cell) for cell in cells]
        else:
            columns[key] = table.numbers(key, signed=True).tolist()
    return [{key: _plain(key, values[row]) for key, values in columns.items()} for row in range(len(table))]
