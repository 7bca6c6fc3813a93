"""A substitution rule in numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxnv.demand.similar import peers, similar_matrix
from jaxnv.matrices import Matrix, scaled, submatrix


@dataclass(frozen=True, eq=False)
class Customers:
    """With a `matrix`, customers go where it says whatever is stocked. Without one, they go by market share.

    The rule "similar" is a matrix, and the rule "none" is the market-share rule with everyone walking away.
    """

    share: np.ndarray
    walk_away: np.ndarray
    matrix: Matrix | None = None  # row = wanted, column = tried
    scaled: bool = False
    after_stock_out: bool = True  # if not, only a left-out product's customers move
    seller: bool = False  # the seller allocates the stock, and the matrix only limits what customers accept
    group: np.ndarray | None = None  # each product's number, if there are several that customers keep within
    price: np.ndarray | None = None  # under the rule "similar", the prices that customers compare

    @classmethod
    def who_never_substitute(cls, products: int) -> "Customers":
        return cls(share=np.ones(products), walk_away=np.ones(products))

    def by_similarity(self, price: np.ndarray) -> "Customers":
        """Under the rule "similar", at these prices."""
        matrix = similar_matrix(np, self.groups, price, self.share, self.walk_away)
        return replace(self, matrix=matrix, scaled=False, price=price)

    def of(self, problems: np.ndarray | int) -> "Customers":
        """Those of some of a stack's problems."""
        rates: dict[str, Any] = {"walk_away": (self.walk_away, 1), "price": (self.price, 1), "matrix": (self.matrix, 2)}
        return replace(self, **{name: each[problems] for name, (each, axes) in rates.items() if np.ndim(each) > axes})

    def only(self, rows: np.ndarray, is_real: np.ndarray) -> "Customers":
        """Those of some whole groups, under a rule that has no given matrix. A row that is not real draws nobody."""
        group = None if self.group is None else np.unique(self.group[rows], return_inverse=True)[1]
        has_peers = is_real & (is_real.sum() > 1)
        walk_away, share = np.where(has_peers, self.walk_away[rows], 1), self.share[rows] * is_real
        own = replace(self, share=share / (share.sum() or 1), walk_away=walk_away, matrix=None)
        own = replace(own, group=group if group is not None and group.any() else None)
        return own if self.price is None else own.by_similarity(self.price[rows])

    def as_learnt(
        self, mean_demand: np.ndarray | None, rates: tuple[np.ndarray, np.ndarray | None] | None
    ) -> "Customers":
        """With the shares of this demand, and with the walk_away or the matrix that was estimated."""
        if self.given_matrix is not None:
            return self if rates is None or rates[1] is None else replace(self, matrix=rates[1])
        customers = self if rates is None else replace(self, walk_away=rates[0])
        if mean_demand is not None and (self.price is not None or not customers.never_substitute):
            customers = replace(customers, share=mean_demand / (mean_demand.sum() or 1.0))
        return customers if self.price is None or customers is self else customers.by_similarity(self.price)

    def choosing_for_themselves(self) -> "Customers":
        """A seller's row may offer the same customers to several products, but each of them can try only one."""
        if not self.seller or self.matrix is None:
            return self
        return replace(self, matrix=self.matrix / np.maximum(self.matrix.sum(axis=1, keepdims=True), 1), seller=False)

    def fewer_substituting(self, part: float) -> "Customers":
        """With every rate of substitution at this part of its size."""
        matrix = None if self.matrix is None else scaled(self.matrix, part)
        return replace(self, walk_away=1 - part * (1 - self.walk_away), matrix=matrix)

    @property
    def given_matrix(self) -> np.ndarray | None:
        """That of the rule "matrix", which is always dense."""
        return self.matrix if self.price is None else None

    @property
    def groups(self) -> np.ndarray:
        return np.zeros(len(self.share), int) if self.group is None else self.group

    @cached_property
    def peers(self) -> Matrix:
        """1 between two different products of one group."""
        return peers(np, self.groups)

    def group_totals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ value × weight over each product's group, on the last axis. With one group, that axis has one entry."""
        if self.group is None:
            return (values @ weights if weights.ndim == 1 else np.einsum("...i,...i->...", values, weights))[..., None]
        return (weighted := values * weights) + weighted @ self.peers

    def same_group(self, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        """1 between the products of one group, for two sets that have none in common. One group needs only one row."""
        return np.ones((1, columns.sum())) if self.group is None else submatrix(self.peers, rows, columns)

    @property
    def never_substitute(self) -> bool:
        return not self.ever_substitute.any()

    @cached_property
    def ever_substitute(self) -> np.ndarray:
        """For each problem of a stack."""
        if self.matrix is not None:
            return np.asarray((self.matrix @ np.ones(len(self.share))).any(axis=-1))
        has_peers = len(self.share) > 1 if self.group is None else np.bincount(self.group)[self.group] > 1
        return np.asarray(((self.walk_away != 1) & has_peers).any(axis=-1))
