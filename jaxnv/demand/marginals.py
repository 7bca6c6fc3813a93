"""Each product's own demand distribution, as a quantile function."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxnv.errors import InputError, warn
from jaxnv.tables.products import Products

_WIDEST_TABLE = 2**17  # of a count distribution's cumulative probabilities
_WIDEST = 100
# A gamma's quantiles come from a Chebyshev series of this degree, if its last terms show it to be this exact.
_DEGREE, _SERIES_ERROR, _LEAST_SHAPE, _REMEMBERED_LEVELS = 32, 1e-10, 0.1, 2**14
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FROM_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_LARGEST_COUNT = 1e12


def _normal(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    return np.maximum(mean + std * special.ndtri(levels), 0)


def _lognormal(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    log_variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(np.sqrt(log_variance) * special.ndtri(levels) - log_variance / 2)


def _gamma(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    shape = (mean / std) ** 2
    if len(levels) > 4 * _DEGREE:
        nodes, terms = (_remembered_terms if len(levels) <= _REMEMBERED_LEVELS else _chebyshev_terms)(levels.tobytes())
        if (coefficients := _gamma_series(np.array(shape), nodes)) is not None:
            return mean * np.exp(terms(coefficients))
    return special.gammaincinv(shape, levels) * std**2 / mean


def _gamma_series(shape: np.ndarray, nodes: np.ndarray) -> np.ndarray | None:
    """SciPy finds each quantile by a root search. Their logarithm is smooth in the normal score, so a few will do."""
    if (shape < _LEAST_SHAPE).any():
        return None
    shape, chances = shape[..., None], special.ndtr(-np.abs(nodes))
    below, above = special.gammaincinv(shape, chances[nodes <= 0]), special.gammainccinv(shape, chances[nodes > 0])
    coefficients = np.log(np.concatenate([below, above], axis=-1) / shape) @ _FROM_NODES.T
    return coefficients if np.abs(coefficients[..., -3:]).max() < _SERIES_ERROR else None


def _chebyshev_terms(levels: bytes) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """The normal scores at which a series is fitted, and the function that sums it at each level."""
    scores, reach = _scaled_scores(np.frombuffer(levels))
    if len(scores) > _REMEMBERED_LEVELS:
        return reach * _NODES, functools.partial(chebyshev.chebval, scores)
    return reach * _NODES, chebyshev.chebvander(scores, _DEGREE).dot


def _scaled_scores(levels: np.ndarray) -> tuple[np.ndarray, float]:
    """Their normal scores, divided by the largest so that they lie within ±1, and that divisor."""
    scores = special.ndtri(levels)
    reach = np.abs(scores).max().clip(1, 40)
    return scores / reach, reach


_remembered_terms = functools.lru_cache(maxsize=4)(_chebyshev_terms)  # Every product and point asks for the same.


def _uniform(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    return np.maximum(mean + np.sqrt(3) * std * (2 * levels - 1), 0)  # a lower end of 0 may round below it


def _count(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    counts, chances = _count_table(levels.max(), mean, std)
    return counts[np.minimum(np.searchsorted(chances, levels), len(counts) - 1)]


def _count_table(highest_level: float, mean: float, std: float) -> tuple[np.ndarray, np.ndarray]:
    """Counts and their cumulative chances. It is a negative binomial, or a Poisson if the variance equals the mean."""
    excess = std**2 - mean

    def cdf(counts: Any) -> np.ndarray:
        if excess <= 1e-9 * mean:
            return special.pdtr(counts, mean)
        return special.betainc(mean**2 / excess, counts + 1, mean / std**2)

    # SciPy finds each quantile by a root search, so look them up in a table. Where the table would be
    # too wide, its steps are whole numbers that are tiny beside the spread.
    low, high = max(np.floor(mean - 8 * std), 0), np.ceil(mean + 8 * std)
    while cdf(high) < highest_level:
        high *= 2
    counts = np.arange(low, high + 1 + (high - low) // _WIDEST_TABLE, 1 + (high - low) // _WIDEST_TABLE)
    return counts, cdf(counts)


def _fuzzy(levels: np.ndarray, low: float, mode: float, high: float) -> np.ndarray:
    """Half of the mass on each side of the mode. Its mean is Dutta and Chakraborty's expected value."""
    return np.interp(levels, [0, 0.5, 1], [low, mode, high])


_QUANTILES: dict[str, Callable[..., np.ndarray]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "uniform": _uniform,
    "poisson": _count,
    "negative-binomial": _count,
    "fuzzy": _fuzzy,
}


class Series(NamedTuple):
    """Quantiles as a sum of terms that depend only on the levels, or as the exponential of that sum."""

    coefficients: np.ndarray  # rows × terms
    terms: np.ndarray  # terms × the shape of the levels
    is_logarithm: bool


class CountTables(NamedTuple):
    """Both are rows × entries. A quantile is the first count whose cumulative chance reaches the level."""

    counts: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True, eq=False)
class Marginals:
    family: str
    parameters: dict[str, np.ndarray]  # "mean" and "std", only "mean" for a Poisson, or "low", "mode" and "high"

    @property
    def counts(self) -> bool:
        return _QUANTILES[self.family] is _count

    @property
    def continuous(self) -> bool:
        """Whether no value above zero has a chance of its own."""
        if self.family == "fuzzy":
            return bool((np.diff(list(self.parameters.values()), axis=0) > 0).all())
        return not self.counts and bool((self.spread > 1e-6 * self.parameters["mean"]).all())

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation or, of a fuzzy demand, about that."""
        if self.family == "fuzzy":
            return (self.parameters["high"] - self.parameters["low"]) / np.sqrt(12)
        return np.sqrt(self.parameters["mean"]) if self.family == "poisson" else self.parameters["std"]

    def around(self, parameter: str) -> tuple["Marginals", "Marginals", np.ndarray]:
        """These marginals with each product's parameter a little lower and higher, and the distance between."""
        value = self.parameters[parameter]
        # Counts move in whole steps, so enough of the scenarios must take one.
        reach = 0.05 * self.spread if self.counts else 1e-4 * np.maximum(self.spread, 1e-3 * value)
        reach = np.where(reach > 0, reach, 1e-4)
        low, high = np.maximum(value - reach, 0.5 * value), value + reach
        lower, higher = (Marginals(self.family, self.parameters | {parameter: end}) for end in (low, high))
        return lower, higher, high - low

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Demand at the probability `levels`, which are products × scenarios."""
        demand, quantile = np.empty(levels.shape), _QUANTILES[self.family]
        if self.family == "fuzzy":
            return np.array([quantile(*each) for each in zip(levels, *self.parameters.values(), strict=True)])
        for row, row_levels, mean, std in zip(demand, levels, self.parameters["mean"], self.spread, strict=True):
            row[:] = quantile(row_levels, mean, std) if std > 0 and (mean > 0 or self.family == "normal") else mean
        return demand

    def compactly(self, levels: np.ndarray) -> Series | CountTables | None:
        """The few numbers from which a device can work out `quantiles`, or None if there are no such."""
        if self.family == "fuzzy":
            low, mode, high = self.parameters.values()
            terms = [np.ones(levels.shape), np.minimum(2 * levels, 1), np.maximum(2 * levels - 1, 0)]
            return Series(np.column_stack([low, mode - low, high - mode]), np.array(terms), False)
        mean, std = self.parameters["mean"], self.spread
        if self.family in ("normal", "uniform"):
            scores = special.ndtri(levels) if self.family == "normal" else np.sqrt(3) * (2 * levels - 1)
            return Series(np.column_stack([mean, std]), np.array([np.ones(levels.shape), scores]), False)
        if not ((mean > 0) & (std > 0)).all():
            return None
        if self.family == "lognormal":
            log_variance = np.log1p((std / mean) ** 2)
            coefficients = np.column_stack([np.log(mean) - log_variance / 2, np.sqrt(log_variance)])
            return Series(coefficients, np.array([np.ones(levels.shape), special.ndtri(levels)]), True)
        if self.family == "gamma":
            scores, reach = _scaled_scores(levels)
            if (series := _gamma_series((mean / std) ** 2, reach * _NODES)) is None:
                return None
            series[:, 0] += np.log(mean)
            return Series(series, np.moveaxis(chebyshev.chebvander(scores, _DEGREE), -1, 0), True)
        if 16 * std.max() > levels.size:  # The tables would be larger than the sample.
            return None
        tables = [_count_table(levels.max(), *each) for each in zip(mean, std, strict=True)]
        width = 1 << max(len(counts) for counts, _ in tables).bit_length()  # Each width compiles anew.
        places = np.arange(width)
        return CountTables._make(
            np.array([each.take(places, mode="clip") for each in part]) for part in zip(*tables, strict=True)
        )


def read_marginals(family: str, given: dict[str, np.ndarray], products: Products) -> Marginals:
    """From the `given` parameters, and the products' columns for the rest."""

    def has(name: str) -> bool:
        return name in given or products.has(name)

    def need(name: str) -> np.ndarray:
        return given[name] if name in given else products.need(name, f"the {family} distribution needs it")

    def in_order(*names: str) -> dict[str, np.ndarray]:
        values = {name: need(name) for name in names}
        for (lower, low), (higher, high) in itertools.pairwise(values.items()):
            at = (low > high).argmax()
            cause = f"{lower} {low[at]:g} is above {higher} {high[at]:g}; they must be in order, {' ≤ '.join(names)}"
            products.forbid(low > high, lower, cause)
        return values

    if family == "fuzzy":
        if "mean" in given or "std" in given:
            raise InputError("a fuzzy demand takes low, mode and high, not mean and std; remove them", place="[demand]")
        return Marginals(family, in_order("low", "mode", "high"))
    if family == "uniform" and (has("low") or has("high")):
        if has("mean"):
            raise InputError("a uniform takes low and high, or mean and std; remove one pair", place="[demand]")
        low, high = in_order("low", "high").values()
        return Marginals(family, {"mean": (low + high) / 2, "std": (high - low) / np.sqrt(12)})
    if family == "poisson" and has("std"):
        warn("std is not used, as a Poisson's spread follows from its mean; negative-binomial takes both")
    marginals = Marginals(family, {name: need(name) for name in ("mean", "std")[: 1 if family == "poisson" else 2]})
    _check_moments(family, marginals.parameters["mean"], marginals.spread, products)
    return marginals


def _check_moments(family: str, mean: np.ndarray, std: np.ndarray, products: Products) -> None:
    """Refuse a mean and spread that the family cannot have."""
    rules = [
        (family != "normal", (mean == 0) & (std > 0), "demand with a mean of 0 cannot vary; set its std to 0"),
        (family != "normal", std > _WIDEST * mean, f"a std of more than {_WIDEST} times the mean is past the limit"),
        (
            family == "uniform",
            mean < np.sqrt(3) * std * (1 - 1e-9),
            "a uniform distribution this wide goes below 0; keep std at most 0.577 × mean",
        ),
        (
            family == "negative-binomial",
            std**2 < mean * (1 - 1e-9),
            "a negative binomial needs a variance (std²) of at least its mean; raise std, or use another distribution",
        ),
        (
            _QUANTILES[family] is _count,
            np.maximum(mean, std) > _LARGEST_COUNT,
            f"counts above {_LARGEST_COUNT:g} are past the limit; use the normal or gamma distribution",
        ),
    ]
    for applies, wrong, cause in rules:
        if applies and wrong.any():
            first = wrong.argmax()
            products.forbid(wrong, "std", f"with mean {mean[first]:g} and std {std[first]:g}: {cause}")
