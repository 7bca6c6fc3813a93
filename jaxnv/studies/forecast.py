"""A forecast as a table."""

import numpy as np
import pandas as pd

from jaxnv.core.runtime import Progress
from jaxnv.problem.problem import Problem
from jaxnv.studies.parts import predictions_by_store

LEVELS = (0.05, 0.1, 0.25, 0.5, 0.7, 0.75, 0.9, 0.95)


def forecast(problem: Problem, by: str | None = None, *, progress: Progress | None = None) -> pd.DataFrame:
    """A row for each period and product, with its demand's `mean` and its quantiles, from `q05` to `q95`.

    Args:
        problem: one with a `Forecast`.
        by: a column of the history, for a forecast of each store that it names.
        progress: as for `solve`.
    """
    frames, levels = [], np.broadcast_to(LEVELS, (len(problem.names), len(LEVELS)))
    for store, predictions in predictions_by_store(problem, by, progress).items():
        for prediction in (each for first in predictions for each in first.with_following):
            quantiles = prediction.scenarios.quantiles(levels).T
            columns = {"period": prediction.period, "name": problem.names, "mean": prediction.scenarios.mean}
            columns |= {f"q{100 * level:02.0f}": each for level, each in zip(LEVELS, quantiles, strict=True)}
            frames.append(pd.DataFrame(columns if by is None else {"group" if by in columns else by: store} | columns))
    return pd.concat(frames, ignore_index=True)
