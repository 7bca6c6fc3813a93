"""Square tables between products, held in blocks where a dense one would cost products² for each scenario.

Each function here takes a dense array or a `BlockMatrix`, in NumPy or in JAX, so its callers need not know which.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any  # of NumPy or of JAX


class _Blocks(NamedTuple):
    within: Array  # blocks × size × size
    left: Array  # blocks × size × 2
    across: Array  # 2 × blocks × blocks, with zeros on the diagonal
    right: Array  # blocks × 2 × size
    row_at: Array  # blocks × size: the row at each place
    column_at: Array
    row_place: Array  # for each row, its place
    column_place: Array


class BlockMatrix(_Blocks):
    """A matrix that is dense in the blocks along its diagonal, and of rank two in each of the others.

    Rows and columns are put in an order of *places*, which is cut into blocks of one size. Between row i of block b
    and column j of another block c, the entry is Σ_k left[b, i, k] × across[k, b, c] × right[c, k, j]. A place that
    holds no row or column has entries of zero. Positions may be held as floats, as JAX's trees are cast as a whole.
    """

    __array_ufunc__ = None  # This makes `array @ matrix` come to `__rmatmul__`.

    @property
    def T(self) -> "BlockMatrix":
        factors = (self.within.mT, self.right.mT, self.across.mT, self.left.mT)
        return BlockMatrix(*factors, self.column_at, self.row_at, self.column_place, self.row_place)

    mT = T

    def __matmul__(self, columns: Array) -> Array:
        if columns.ndim == 1:
            return (self @ columns[:, None])[:, 0]
        if not columns.shape[-2]:
            return np.zeros((*columns.shape[:-2], len(self.row_place), columns.shape[-1]))
        placed = columns.take(_positions(self.column_at), axis=-2, mode="clip")
        from_other_blocks = (self.across @ (self.right @ placed).swapaxes(-3, -2)).swapaxes(-3, -2)
        product = self.within @ placed
        product += self.left @ from_other_blocks
        product = product.reshape(*columns.shape[:-2], self.row_at.size, columns.shape[-1])
        return product.take(_positions(self.row_place), axis=-2, mode="clip")

    def __rmatmul__(self, rows: Array) -> Array:
        return self.T @ rows if rows.ndim == 1 else (self.T @ rows.mT).mT

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self @ np.eye(len(self.column_place), dtype=dtype)


Matrix = Any  # a dense array or a BlockMatrix


def scaled(matrix: Matrix, rows: Array = 1.0, columns: Array = 1.0) -> Matrix:
    """With each row and each column multiplied by its own number, or all by one. Dense ones may have leading axes."""
    if not isinstance(matrix, BlockMatrix):
        return _along(rows, -1) * matrix * _along(columns, -2)
    rows, columns = (
        factors[_positions(at)] if np.ndim(factors) and len(factors) else np.sum(factors)
        for factors, at in ((rows, matrix.row_at), (columns, matrix.column_at))
    )
    within = scaled(matrix.within, rows, columns)
    return matrix._replace(within=within, left=scaled(matrix.left, rows), right=scaled(matrix.right, 1.0, columns))


def submatrix(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The rows and the columns that are marked true."""
    if not isinstance(matrix, BlockMatrix):
        return matrix[..., rows, :][..., columns]
    return scaled(matrix, rows, columns)._replace(
        row_at=np.maximum(rows.cumsum() - 1, 0)[matrix.row_at],
        column_at=np.maximum(columns.cumsum() - 1, 0)[matrix.column_at],
        row_place=matrix.row_place[rows],
        column_place=matrix.column_place[columns],
    )


def entries(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """At these positions, which are broadcast against each other."""
    if not isinstance(matrix, BlockMatrix):
        return matrix[rows, columns]
    (row_block, row), (column_block, column) = (
        np.divmod(_positions(places)[at], matrix.within.shape[-1])
        for places, at in ((matrix.row_place, rows), (matrix.column_place, columns))
    )
    apart = sum(
        matrix.left[row_block, row, k] * across[row_block, column_block] * matrix.right[column_block, k, column]
        for k, across in enumerate(matrix.across)
    )
    return np.where(row_block == column_block, matrix.within[row_block, row, column], apart)


def ratio(top: Array, bottom: Array) -> np.ndarray:
    """In NumPy. It is 0 where the bottom is not above 0, as for a share of nothing."""
    return top / np.where(bottom > 0, bottom, np.float32(np.inf))


def _along(factors: Array, axis: int) -> Array:
    if not np.ndim(factors):
        return factors
    return factors[..., None] if axis == -1 else factors[..., None, :]


def _positions(values: Array) -> Array:
    return values.astype(np.int32)
