"""Build the points of a study as arrays, where they differ only in prices, costs and rates of substitution."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnv.core.instance import STACKED_COLUMNS, Instance
from jaxnv.errors import InputError
from jaxnv.problem.instances import instance_of
from jaxnv.problem.problem import Problem
from jaxnv.tables.products import Products

Point = dict[str, Any]
_REMEMBERED_CELLS = 2**16


def stacked_keys(problem: Problem, keys: Iterable[str]) -> list[str]:
    """Those whose values can be rows of an array, as nothing else that is built or checked depends on them."""
    fitted = problem.estimator or problem.substitution.estimate or problem.forecaster or problem.predictions
    # If `within` names a stacked column, the groups would change with its values.
    if (
        fitted
        or problem.substitution.within in STACKED_COLUMNS
        or problem.model is not None
        or problem.periods is problem.sampler is None
    ):
        return []
    columns = [key for key in keys if key.startswith(("products.", "defaults.")) or _is_of_the_matrix(key)]
    return [key for key in columns if key.rpartition(".")[2] in STACKED_COLUMNS or _is_of_the_matrix(key)]


def alike(points: Iterable[tuple[int, Point]], shared: Sequence[str]) -> Iterator[list[tuple[int, Point]]]:
    """Each run of points that have the same values of the `shared` keys. True is not taken for 1."""

    def values(numbered: tuple[int, Point]) -> list[Any]:
        shown = [numbered[1][key] for key in shared]
        return [(type(value), value) if isinstance(value, int | float | str) else id(value) for value in shown]

    return (list(run) for _, run in itertools.groupby(points, values))


class Stacker:
    """It builds problems by `at`, and remembers the `matrices`, which many stacks have in common."""

    def __init__(self, at: Callable[[Point], Problem], matrices: dict[Any, np.ndarray | None]) -> None:
        self.at, self._matrices = at, matrices

    def are_sound(self, points: Sequence[Point], keys: Sequence[str]) -> bool:
        """Whether points that differ only in these stacked keys are known to have no fault."""
        try:
            first = self.at(points[0])
            self._matrices_at(points, keys, first)
        except InputError:
            return False
        return _stacked_products(first, first.products, points, keys) is not None

    def stack(self, points: Sequence[Point], keys: Sequence[str]) -> Instance | None:
        """Of points that are sound, or None if their problems need more than a stack can hold."""
        first = self.at(points[0])
        instance, shape = instance_of(first), (len(points), len(first.names))
        # The problems of a stack share their limits, which a fill rate, stock on hand or a resource's use could change.
        varies_limits = instance.products["min_fill_rate"].any() or instance.on_hand is not None
        varies_limits |= any(key.endswith(f".{each.column}") for key in keys for each in first.constraints.shared)
        is_plain = instance.model.hints.stacks and not (instance.risk or varies_limits)
        is_small = shape[1] <= instance.model.traits.enumerated_products
        if not (is_plain and is_small and first.solver.method == "gradient" and first.solver.time_limit is None):
            return None
        if (products := _stacked_products(first, instance.products, points, keys)) is None:
            return None
        products = products.with_columns(**{name: np.broadcast_to(products[name], shape) for name in STACKED_COLUMNS})
        customers, by_rates = instance.customers, first.substitution.rule in ("market-share", "similar")
        varied = by_rates and shape[1] > 1 and any(key.endswith(".walk_away") for key in keys)
        walk_away = np.broadcast_to(products["walk_away"] if varied else customers.walk_away, shape)
        customers = replace(customers, walk_away=walk_away)
        if customers.price is not None:
            # Products are alike by their usual prices, and not by those of one period of a forecast.
            varies_price = any(key.endswith(".price") for key in keys)
            customers = customers.by_similarity(
                products["price"] if varies_price else np.broadcast_to(customers.price, shape)
            )
        elif customers.matrix is not None:
            matrices = self._matrices_at(points, keys, first) or customers.matrix
            customers = replace(customers, matrix=np.broadcast_to(matrices, (*shape, shape[1])))
        return replace(instance, products=products, customers=customers)

    def _matrices_at(self, points: Sequence[Point], keys: Sequence[str], first: Problem) -> list[Any]:
        """There are none unless the keys change the matrix."""
        if not (own := list(filter(_is_of_the_matrix, keys))):
            return []
        rule = first.substitution.rule, first.substitution.directed_by, first.substitution.within
        known = self._matrices
        if len(known) * len(first.names) ** 2 > _REMEMBERED_CELLS:
            known = {}  # Other threads may be reading the shared one, so it is left full.
        entries = [(*rule, *((type(point[key]), point[key]) for key in own)) for point in points]
        for entry, point in zip(entries, points, strict=True):
            if entry not in known:
                known[entry] = self.at(point).given_customers.given_matrix
        return [known[entry] for entry in entries]


def _stacked_products(
    first: Problem, products: Products, points: Sequence[Point], keys: Sequence[str]
) -> Products | None:
    if stacked_keys(first, keys) != list(keys):
        return None
    return products.stacked({key: [point[key] for point in points] for key in keys if not _is_of_the_matrix(key)})


def _is_of_the_matrix(key: str) -> bool:
    return key == "substitution.matrix" or key.startswith("substitution.matrix.")
