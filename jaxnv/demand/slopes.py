"""How scenarios move with the level and the spread of each product's demand."""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.scenarios import Scenarios


class CopulaSlopes(NamedTuple):
    """A copula is tuned to its marginals, so a change in one product's moves the others' scenarios too."""

    tuning: dict[str, np.ndarray]  # of the copula's correlations, in the row product's parameter
    factor: np.ndarray  # the symmetric root of those correlations
    independent: np.ndarray  # the normals that it mixes
    per_normal: np.ndarray  # of each demand, in its mixed normal


class DemandSlopes(NamedTuple):
    own: dict[str, np.ndarray]  # of each product's demand in its own "mean" or "std", products × scenarios
    # For counts: the scenarios with that parameter a little lower and higher, and the distance between.
    jumps: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None
    copula: CopulaSlopes | None = None


def shift_and_stretch(scenarios: Scenarios) -> DemandSlopes:
    """For demand that has no such parameters: add to every scenario, or move each away from the mean."""
    std = np.where(scenarios.std > 1e-9 * scenarios.mean, scenarios.std, np.inf)[:, None]
    return DemandSlopes(
        {"mean": np.ones_like(scenarios.demand), "std": (scenarios.demand - scenarios.mean[:, None]) / std}
    )
