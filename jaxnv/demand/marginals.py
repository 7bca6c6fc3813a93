"""Each product's own demand distribution, as a quantile function."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxnv.problem.products import Products

_WIDEST_TABLE = 2**17  # of a count distribution's cumulative probabilities
_WIDEST = 100
_LARGEST_COUNT = 1e12


def _normal(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    return np.maximum(mean + std * special.ndtri(levels), 0)


def _lognormal(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    log_variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(np.sqrt(log_variance) * special.ndtri(levels) - log_variance / 2)


def _gamma(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    return special.gammaincinv((mean / std) ** 2, levels) * std**2 / mean


def _uniform(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    return np.maximum(mean + np.sqrt(3) * std * (2 * levels - 1), 0)  # a lower end of 0 may round below it


def _count(levels: np.ndarray, mean: float, std: float) -> np.ndarray:
    """Negative binomial, of which Poisson is the case with variance equal to the mean."""
    from scipy import stats  # slow to import

    excess = std**2 - mean
    family, shape = (
        (stats.poisson, [mean]) if excess <= 1e-9 * mean else (stats.nbinom, [mean**2 / excess, mean / std**2])
    )
    # SciPy finds each quantile by a root search, so look them up in a table. Where the table would be
    # too wide, its steps are whole numbers that are tiny beside the spread.
    low, high = max(np.floor(mean - 8 * std), 0), np.ceil(mean + 8 * std)
    while family.cdf(high, *shape) < levels.max():
        high *= 2
    counts = np.arange(low, high + 1 + (high - low) // _WIDEST_TABLE, 1 + (high - low) // _WIDEST_TABLE)
    return counts[np.minimum(np.searchsorted(family.cdf(counts, *shape), levels), len(counts) - 1)]


_QUANTILES: dict[str, Callable[[np.ndarray, float, float], np.ndarray]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "uniform": _uniform,
    "poisson": _count,
    "negative-binomial": _count,
}


@dataclass(frozen=True, eq=False)
class Marginals:
    family: str
    mean: np.ndarray
    std: np.ndarray

    @property
    def counts(self) -> bool:
        return _QUANTILES[self.family] is _count

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mean",) if self.family == "poisson" else ("mean", "std")

    def around(self, parameter: str) -> tuple["Marginals", "Marginals", np.ndarray]:
        """These marginals with each product's "mean" or "std" a little lower and higher, and the distance between."""
        # Counts move in whole steps, so enough of the scenarios must take one.
        reach = 0.05 * self.std if self.counts else 1e-4 * np.maximum(self.std, 1e-3 * self.mean)
        value, reach = getattr(self, parameter), np.where(reach > 0, reach, 1e-4)
        low, high = np.maximum(value - reach, 0.5 * value), value + reach
        if self.family == "poisson":
            return replace(self, mean=low, std=np.sqrt(low)), replace(self, mean=high, std=np.sqrt(high)), high - low
        return replace(self, **{parameter: low}), replace(self, **{parameter: high}), high - low

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Demand at the probability `levels`, which are products × scenarios."""
        demand = np.empty(levels.shape)
        for row, row_levels, mean, std in zip(demand, levels, self.mean, self.std, strict=True):
            row[:] = (
                _QUANTILES[self.family](row_levels, mean, std)
                if std > 0 and (mean > 0 or self.family == "normal")
                else mean
            )
        return demand


def checked_marginals(family: str, mean: np.ndarray, std: np.ndarray, products: Products) -> Marginals:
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
    return Marginals(family, mean, std)
