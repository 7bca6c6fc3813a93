"""Substitution fractions as linear maps from customers turned away to customers arriving."""

from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxnv.arrays import Grid, PerProduct, dot
from jaxnv.matrices import Matrix, scaled


class RankOneFlow(NamedTuple):
    """α_ij = source_i × target_j off the diagonal, which costs O(products) a scenario."""

    source: PerProduct
    target: PerProduct

    def scaled(self, source: Array, target: Array) -> "RankOneFlow":
        return RankOneFlow(self.source * source, self.target * target)

    def reversed(self) -> "RankOneFlow":
        return RankOneFlow(self.target, self.source)

    def send(self, amounts: Grid) -> Grid:
        return self.target[:, None] * dot(self.source, amounts) - (self.target * self.source)[:, None] * amounts


class MatrixFlow(NamedTuple):
    """Any α, held as target × source."""

    into: Matrix

    def scaled(self, source: Array, target: Array) -> "MatrixFlow":
        # Scaling the matrix, not the scenarios, also makes vmap batch the product without transposing them.
        return MatrixFlow(scaled(self.into, target, source))

    def reversed(self) -> "MatrixFlow":
        return MatrixFlow(self.into.T)

    def send(self, amounts: Grid) -> Grid:
        with jax.default_matmul_precision("highest"):  # A GPU would otherwise keep only ten bits of each factor.
            return self.into @ amounts


Flow = RankOneFlow | MatrixFlow
