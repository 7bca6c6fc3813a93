"""What a search may decide about each product."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxnv.core.audit import check_required
from jaxnv.core.by_problem import ByProblem
from jaxnv.core.feasible import Feasible
from jaxnv.errors import InputError


@dataclass(frozen=True, eq=False)
class Choices(ByProblem):
    """A product that is neither pinned nor free is left out."""

    AXES: ClassVar = {"pinned": 1, "free": 1, "fallback": 1}

    pinned: np.ndarray  # stocked whatever happens
    free: np.ndarray  # for the search to decide
    fallback: np.ndarray  # an assortment that the constraints are known to allow

    @classmethod
    def only(cls, stocked: np.ndarray) -> "Choices":
        return cls(stocked, np.zeros_like(stocked), stocked)

    @classmethod
    def any_feasible(cls, feasible: Feasible) -> "Choices":
        """All that the constraints leave open. If that is nothing, the error says which of them conflict."""
        required = feasible.products["required"]
        if not feasible.constrains:
            return cls(required, ~required, required)
        check_required(feasible, beside=np.ones_like(required))
        free, fallback = feasible.stockable() & ~required, required.copy()
        # Left-out products' customers raise what a fill rate needs, so more than the required ones may be needed.
        while not feasible.allows(fallback[None])[0]:
            extended = fallback | np.eye(len(free), dtype=bool)[free & ~fallback]
            if not len(extended) or fallback.sum() >= feasible.most_products:
                check_required(feasible, beside=required)
            floors = feasible.floors(extended, roughly=True)
            over = np.maximum(floors / (feasible.ceilings + feasible.negligible_order) - 1, 0).sum(axis=1)
            fallback = extended[
                (
                    over
                    + np.maximum(floors @ feasible.usage.T / (feasible.caps + feasible.negligible_order) - 1, 0).sum(
                        axis=1
                    )
                ).argmin()
            ]
        return cls(required, free, fallback)

    def check_enumerable(self, limit: int, key: str, remedy: str) -> None:
        if self.free.sum() > limit:
            cause = f"trying every assortment of {self.free.sum()} products is past the limit of {limit}; {remedy}"
            raise InputError(cause, place=f"[solver] {key}")

    def where_concave(self, feasible: Feasible) -> "Choices":
        """If profit is concave, the ascent itself orders none of a product that costs nothing to keep listed."""
        products = feasible.products
        costless = self.free & (products["fixed_cost"] == 0) & (feasible.least_floors <= feasible.negligible_order)
        costless &= feasible.most_products >= len(products) and feasible.allows((self.fallback | costless)[None])[0]
        return Choices(self.pinned | costless, self.free & ~costless, self.fallback | costless)


def subsets(varied: np.ndarray, rest: np.ndarray, codes: np.ndarray | None = None) -> np.ndarray:
    """A row for every setting of the `varied` products, or for those with these binary codes. Others are as `rest`."""
    count = int(varied.sum())
    codes = np.arange(2**count) if codes is None else codes[codes < 2**count]
    rows = np.tile(rest, (len(codes), 1))
    rows[:, varied] = codes[:, None] >> np.arange(count) & 1
    return rows
