"""Build the points of a study as arrays, where they differ only in prices, costs and rates of substitution."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnv.models.choice import instance_of
from jaxnv.problem.instance import STACKED_COLUMNS, Instance
from jaxnv.problem.problem import Problem

Point = dict[str, Any]


def stacked_keys(problem: Problem, keys: Iterable[str]) -> list[str]:
    """Those whose values can be rows of an array, as nothing else that is built or checked depends on them."""
    fitted = problem.estimator or problem.forecaster or problem.substitution.estimate
    if fitted or problem.model is not None or problem.periods is problem.sampler is None:
        return []
    columns = [key for key in keys if key.startswith(("products.", "defaults.")) or _is_of_the_matrix(key)]
    return [key for key in columns if key.rpartition(".")[2] in STACKED_COLUMNS or _is_of_the_matrix(key)]


def alike(points: Iterable[tuple[int, Point]], shared: Sequence[str]) -> Iterator[list[tuple[int, Point]]]:
    """Each run of points that have the same values of the `shared` keys. True is not taken for 1."""

    def values(numbered: tuple[int, Point]) -> list[Any]:
        shown = [numbered[1][key] for key in shared]
        return [(type(value), value) if isinstance(value, int | float | str) else id(value) for value in shown]

    return (list(run) for _, run in itertools.groupby(points, values))


def stack_of(points: Sequence[Point], keys: Sequence[str], at: Callable[[Point], Problem]) -> Instance | None:
    """Of points that differ only in these stacked keys. If one has a fault, this raises it or is None."""
    first, of_matrix = at(points[0]), list(filter(_is_of_the_matrix, keys))
    instance, shape = instance_of(first), (len(points), len(first.names))
    products = instance.products.stacked({key: [each[key] for each in points] for key in keys if key not in of_matrix})
    if products is None or stacked_keys(first, keys) != list(keys):
        return None
    products = products.with_columns(**{column: np.broadcast_to(products[column], shape) for column in STACKED_COLUMNS})
    walk_away, matrix = instance.customers.walk_away, instance.customers.matrix
    if first.substitution.rule == "market-share" and shape[1] > 1 and any(key.endswith(".walk_away") for key in keys):
        walk_away = products["walk_away"]
    if of_matrix and matrix is not None:
        entries = [tuple((type(point[key]), point[key]) for key in of_matrix) for point in points]
        matrices = {key: at(point).customers.matrix for key, point in dict(zip(entries, points, strict=True)).items()}
        matrix = np.array([matrices[key] for key in entries])
    matrix = None if matrix is None else np.broadcast_to(matrix, (*shape, shape[1]))
    customers = replace(instance.customers, walk_away=np.broadcast_to(walk_away, shape), matrix=matrix)
    return replace(instance, products=products, customers=customers)


def _is_of_the_matrix(key: str) -> bool:
    return key == "substitution.matrix" or key.startswith("substitution.matrix.")
