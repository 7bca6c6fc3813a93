"""Correlated demand, by a Gaussian copula tuned so that the demands themselves have the correlations asked for."""

import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import special

from jaxnv.demand.marginals import Marginals
from jaxnv.errors import InputError, warn
from jaxnv.tables.square import product_square

_PLACE = "[demand] correlation"
_ROUNDING = 1e-8
_TOLERANCE = 0.02  # how far a correlation may lie from the nearest one that the marginals can have
_MOST_SHOWN = 6  # products, in a matrix within a message
_TERMS = 64
_NORMAL_SCORES = np.linspace(-6.5, 6.5, 2049)
_NORMAL_CORRELATIONS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))  # denser where the curves bend

Fail = Callable[[str], NoReturn]


class Copula(NamedTuple):
    wanted: np.ndarray  # the demands' correlations
    factor: np.ndarray | None  # turns independent normals into the copula's; None if they stay independent


def is_uncorrelated(given: Any) -> bool:
    return given is None or (isinstance(given, numbers.Real) and not isinstance(given, bool) and given == 0)


def read_copula(given: Any, names: Sequence[str], marginals: Marginals, settle_for_nearest: bool) -> Copula:
    if is_uncorrelated(given):  # A view of one row stands for the identity, which may be far too large to hold.
        row = np.arange(2 * len(names) - 1) == len(names) - 1
        return Copula(np.lib.stride_tricks.sliding_window_view(1.0 * row, len(names))[::-1], None)
    wanted, fail = _read(given, names)
    if np.array_equal(wanted, np.eye(len(names))):
        return Copula(wanted, None)
    # A normal's parameters, its correlation among them, are those from before it is clipped at zero.
    plain = marginals.family == "normal"
    normal = wanted if plain else normal_correlations(wanted, marginals, marginals)
    normal, varies = (normal + normal.T) / 2, np.outer(marginals.spread > 0, marginals.spread > 0)

    def attained(normal: np.ndarray) -> np.ndarray:
        curves = _curves(marginals, marginals)
        return normal if plain else np.array([_at(each, row) for each, row in zip(curves, normal, strict=True)])

    lowest, factor = np.linalg.eigvalsh(wanted)[0], square_root(normal)
    if lowest >= -_ROUNDING * len(names):
        miss = np.abs(attained(factor @ factor.T) - wanted) * varies
        if miss.max() <= _TOLERANCE:
            return Copula(wanted, factor)
        row, column = np.unravel_index(miss.argmax(), miss.shape)
        pair = f"a correlation of {wanted[row, column]:g} between {names[row]!r} and {names[column]!r}"
        reason = f"{pair} is impossible to draw with these {marginals.family} demands"
    elif isinstance(given, numbers.Real):
        reason = f"{given:g} is impossible for every pair of {len(names)} products"
        reason += f", as it is below {-1 / (len(names) - 1):.4g}"
    else:
        reason = "these correlations are impossible together (the matrix is not positive semidefinite: "
        reason += f"it has an eigenvalue of {lowest:.3g})"

    normal = _nearest_possible(normal)
    nearest = attained(normal)
    nearest = np.where(varies, (nearest + nearest.T) / 2, np.eye(len(names)))
    np.fill_diagonal(nearest, 1)
    if not settle_for_nearest:
        fail(f"{reason}; {_offer(nearest, wanted, names)}")
    warn(f"{reason}; the nearest attainable are used, which differ by up to {np.abs(nearest - wanted).max():.3f}")
    return Copula(nearest, square_root(normal))


def _offer(nearest: np.ndarray, wanted: np.ndarray, names: Sequence[str]) -> str:
    shown, remedy = np.trunc(1000 * nearest) / 1000 + 0.0, "set [demand] nearest_correlation = true to use"
    pairs = shown[~np.eye(len(names), dtype=bool)]
    if np.ptp(pairs) < 0.0015:
        return f"the nearest attainable is {pairs[np.abs(pairs).argmin()]:.3f}; give that, or {remedy} it"
    if len(names) <= _MOST_SHOWN:
        return f"the nearest attainable matrix is {shown.tolist()}; give that, or {remedy} it"
    row, column = np.unravel_index(np.abs(nearest - wanted).argmax(), wanted.shape)
    largest = f"{names[row]!r} and {names[column]!r} at {shown[row, column]:.3f}"
    return f"the nearest attainable matrix differs most in having {largest}; {remedy} it"


def _nearest_possible(correlation: np.ndarray) -> np.ndarray:
    """Higham's alternating projections, with enough to spare that it stays possible when rounded."""
    nearest, correction, spare = correlation, np.zeros_like(correlation), 1e-3 * min(len(correlation), _MOST_SHOWN)
    for _ in range(100 if len(correlation) <= 200 else 10):
        values, vectors = np.linalg.eigh(nearest - correction)
        possible = (vectors * np.maximum(values, spare)) @ vectors.T
        correction, nearest = possible - (nearest - correction), possible.copy()
        np.fill_diagonal(nearest, 1)
    return possible / np.sqrt(np.outer(possible.diagonal(), possible.diagonal()))


def normal_correlations(wanted: np.ndarray, rows: Marginals, columns: Marginals) -> np.ndarray:
    """The copula's correlation that gives each pair of demands the one wanted."""
    underlying = np.array([_inverted(curves, wanted[row]) for row, curves in enumerate(_curves(rows, columns))])
    np.fill_diagonal(underlying, 1)
    return underlying


def _read(given: Any, names: Sequence[str]) -> tuple[np.ndarray, Fail]:
    count = len(names)

    def fail(cause: str) -> NoReturn:
        raise InputError(cause, place=_PLACE)

    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        common = float(given)
        if not -1 <= common <= 1:
            fail(f"{common:g} is impossible; a correlation must be from -1 to 1")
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
    return matrix, table.fail


def square_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric root, which exists for a singular matrix too and is the same on every machine."""
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _curves(rows: Marginals, columns: Marginals) -> Iterator[np.ndarray]:
    """For each product, its demand's correlation with every product's at each of `_NORMAL_CORRELATIONS`.

    By Mehler's formula that is a power series whose coefficients are products of the two demands'
    Hermite coefficients. Two last terms make it exact at -1 and 1, where it converges slowly for counts.
    """
    normal = _NORMAL_SCORES
    root_mass = np.exp(-(normal**2) / 4)
    root_mass /= np.linalg.norm(root_mass)

    def standardised(marginals: Marginals) -> np.ndarray:
        demand = marginals.quantiles(np.tile(special.ndtr(normal), (len(marginals.spread), 1)))
        demand = (demand - (demand @ root_mass**2)[:, None]) * root_mass
        # A product that never varies is uncorrelated with any other, whatever its normal does.
        demand[(marginals.spread == 0) | ~demand.any(axis=1)] = normal * root_mass
        return demand / np.linalg.norm(demand, axis=1, keepdims=True)

    demand = standardised(columns)
    degrees, hermite = np.arange(1, _TERMS + 1)[:, None], _hermite_polynomials()
    coefficients = demand @ (hermite * root_mass).T
    powers = _NORMAL_CORRELATIONS**degrees
    rising, falling = (np.maximum(sign * _NORMAL_CORRELATIONS, 0) ** (2 * _TERMS) for sign in (1, -1))
    for own in demand if rows is columns else standardised(rows):
        series = (coefficients * (hermite @ (own * root_mass))) @ powers
        highest, lowest = demand @ own, demand @ own[::-1]
        series += np.outer(highest - series[:, -1], rising) + np.outer(lowest - series[:, 0], falling)
        yield np.maximum.accumulate(series, axis=1)


@functools.cache
def _hermite_polynomials() -> np.ndarray:
    degrees = np.arange(1, _TERMS + 1)[:, None]
    return special.eval_hermitenorm(degrees, _NORMAL_SCORES) / np.sqrt(special.factorial(degrees))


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
