"""Correlated demand, by a Gaussian copula tuned so that the demands themselves have the correlations asked for."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from scipy import special

from jaxnv.demand.marginals import Marginals
from jaxnv.errors import InputError
from jaxnv.table import product_square

_PLACE = "[demand] correlation"
_ROUNDING = 1e-8
_TOLERANCE = 0.02  # how far a correlation may lie from the nearest one that the marginals can have
_TERMS = 64
_NORMAL_CORRELATIONS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))  # denser where the curves bend

Fail = Callable[[str], NoReturn]


def copula_factor(wanted: np.ndarray, names: Sequence[str], marginals: Marginals, fail: Fail) -> np.ndarray | None:
    """The matrix that turns independent normals into the copula's; None if the products are independent."""
    if np.array_equal(wanted, np.eye(len(names))):
        return None
    # A normal's parameters, its correlation among them, are those from before it is clipped at zero.
    if marginals.family == "normal":
        return _square_root(wanted)
    underlying = normal_correlations(wanted, marginals, marginals)
    factor = _square_root((underlying + underlying.T) / 2)
    for row, (curves, normal) in enumerate(zip(_curves(marginals, marginals), factor @ factor.T, strict=True)):
        attained = _at(curves, normal)
        miss = np.abs(attained - wanted[row]) * (marginals.std > 0) * (marginals.std[row] > 0)
        if miss.max() > _TOLERANCE:
            other = int(miss.argmax())
            fail(
                f"a correlation of {wanted[row, other]:g} between {names[row]!r} and {names[other]!r} is impossible "
                f"to draw with these {marginals.family} demands; the nearest attainable is {attained[other]:.3f}"
            )
    return factor


def normal_correlations(wanted: np.ndarray, rows: Marginals, columns: Marginals) -> np.ndarray:
    """The copula's correlation that gives each pair of demands the one wanted."""
    underlying = np.array([_inverted(curves, wanted[row]) for row, curves in enumerate(_curves(rows, columns))])
    np.fill_diagonal(underlying, 1)
    return underlying


def read_correlation(given: Any, names: Sequence[str]) -> tuple[np.ndarray, Fail]:
    count = len(names)

    def fail(cause: str) -> NoReturn:
        raise InputError(cause, place=_PLACE)

    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        common, lowest = float(given), -1 / max(count - 1, 1)
        if not lowest - _ROUNDING <= common <= 1:
            fail(f"{common:g} is impossible for every pair of {count} products; it must be from {lowest:.4g} to 1")
        return np.where(np.eye(count, dtype=bool), 1.0, common), fail

    matrix, table = product_square(given, names, _PLACE, signed=True)
    # One triangle is enough: a blank takes the value of its mirror image.
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal(), nan=1.0))
    for wrong, cause in (
        (np.isnan(matrix), "the correlation is missing; fill it in, with 0 for none"),
        (np.abs(matrix) > 1 + _ROUNDING, "a correlation of {:g} is impossible; it must be from -1 to 1"),
        (np.diag(np.abs(matrix.diagonal() - 1) > _ROUNDING), "a product's correlation with itself is 1, not {:g}"),
        (
            np.abs(matrix - matrix.T) > _ROUNDING,
            "the correlation is {:g} here but {:g} across the diagonal; make them equal",
        ),
    ):
        for row, column in np.argwhere(wrong):
            table.fail(cause.format(matrix[row, column], matrix[column, row]), row, names[column])
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -_ROUNDING * count:
        table.fail(
            f"these correlations are impossible together (the matrix is not positive semidefinite: it has an "
            f"eigenvalue of {lowest:.3g}); multiplying those off the diagonal by "
            f"{np.floor(1000 / (1 - lowest)) / 1000:g} would make them possible"
        )
    return matrix, table.fail


def _square_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric root, which exists for a singular matrix too and is the same on every machine."""
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _curves(rows: Marginals, columns: Marginals) -> Iterator[np.ndarray]:
    """For each product, its demand's correlation with every product's at each of `_NORMAL_CORRELATIONS`.

    By Mehler's formula that is a power series whose coefficients are products of the two demands'
    Hermite coefficients. Two last terms make it exact at -1 and 1, where it converges slowly for counts.
    """
    normal = np.linspace(-6.5, 6.5, 2049)
    root_mass = np.exp(-(normal**2) / 4)
    root_mass /= np.linalg.norm(root_mass)

    def standardised(marginals: Marginals) -> np.ndarray:
        demand = marginals.quantiles(np.tile(special.ndtr(normal), (len(marginals.mean), 1)))
        demand = (demand - (demand @ root_mass**2)[:, None]) * root_mass
        # A product that never varies is uncorrelated with any other, whatever its normal does.
        demand[(marginals.std == 0) | ~demand.any(axis=1)] = normal * root_mass
        return demand / np.linalg.norm(demand, axis=1, keepdims=True)

    demand = standardised(columns)
    degrees = np.arange(1, _TERMS + 1)[:, None]
    hermite = special.eval_hermitenorm(degrees, normal) / np.sqrt(special.factorial(degrees))
    coefficients = demand @ (hermite * root_mass).T
    powers = _NORMAL_CORRELATIONS**degrees
    rising, falling = (np.maximum(sign * _NORMAL_CORRELATIONS, 0) ** (2 * _TERMS) for sign in (1, -1))
    for own in demand if rows is columns else standardised(rows):
        series = (coefficients * (hermite @ (own * root_mass))) @ powers
        highest, lowest = demand @ own, demand @ own[::-1]
        series += np.outer(highest - series[:, -1], rising) + np.outer(lowest - series[:, 0], falling)
        yield np.maximum.accumulate(series, axis=1)


def _inverted(curves: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    above = np.clip((curves < wanted[:, None]).sum(axis=1), 1, curves.shape[1] - 1)
    low, high = (curves[np.arange(len(curves)), at] for at in (above - 1, above))
    between = np.clip((wanted - low) / np.maximum(high - low, 1e-15), 0, 1)
    return np.interp(above - 1 + between, np.arange(curves.shape[1]), _NORMAL_CORRELATIONS)


def _at(curves: np.ndarray, normal: np.ndarray) -> np.ndarray:
    position = np.interp(normal, _NORMAL_CORRELATIONS, np.arange(curves.shape[1]))
    below = np.minimum(position.astype(int), curves.shape[1] - 2)
    low, high = (curves[np.arange(len(curves)), at] for at in (below, below + 1))
    return low + (position - below) * (high - low)
