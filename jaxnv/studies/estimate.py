"""What the sell-outs in a history show of demand and of substitution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.core.plan import CONFIDENCE, FORMAT
from jaxnv.core.runtime import Progress
from jaxnv.demand.estimation.estimator import Findings
from jaxnv.demand.estimation.stacked import Rates
from jaxnv.demand.similar import similar_matrix
from jaxnv.errors import InputError, blaming
from jaxnv.problem.problem import Problem
from jaxnv.problem.sources import WHOLE
from jaxnv.studies.parts import split_history

_INTERVALS = ("mean_demand", "walk_away")
_EFFECTIVE_SIZES = tuple(f"{key}_effective_size" for key in _INTERVALS)


@dataclass(frozen=True, eq=False, repr=False)
class DemandEstimate:
    """First-choice demand and substitution, as estimated from sales that sold out. Amounts are means for a period.

    Attributes:
        products: a row for each product, and for each store if they were taken apart. `mean_demand` and `walk_away`
            have 95% intervals, in the columns that end in `_low` and `_high`. `turned_away` counts the customers who
            found their first choice sold out, and `lost_margin` is what they would have brought, less what their
            substitutes did. The columns that end in `_effective_size` say how many independent draws the sampler's are
            worth, and are NaN for a figure that was not drawn.
        flows: for each store, the substitutes that were sold, with a row for the product wanted.
        matrix: under the matrix rule, its low end, the estimate and the high end, one above another.
        notes: where the data could not tell, or the fit did not converge.
    """

    products: pd.DataFrame
    flows: dict[str, np.ndarray]
    matrix: np.ndarray | None
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return self.products

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        products = self.products.to_dict("records")
        for product in products:
            product |= {
                f"{key}_interval": [product.pop(f"{key}_low"), product.pop(f"{key}_high")] for key in _INTERVALS
            }
            product |= {key: None if np.isnan(product[key]) else int(product[key]) for key in _EFFECTIVE_SIZES}
        matrix = {}
        if self.matrix is not None:
            matrix = {
                "matrix": self.matrix[1].tolist(),
                "matrix_interval": self.matrix[::2].transpose(1, 2, 0).tolist(),
            }
        return {"format": FORMAT, "confidence": CONFIDENCE, "products": products, **matrix, "notes": list(self.notes)}

    def __repr__(self) -> str:
        sales, demand = self.products[["mean_sales", "mean_demand"]].sum()
        return f"<DemandEstimate: sales of {sales:.6g} a period, and demand of {demand:.6g}>"


def estimate(problem: Problem, by: str | None = None, *, progress: Progress | None = None) -> DemandEstimate:
    """The estimate that every other call plans on.

    Args:
        problem: one whose history has a column of `stock`, `left_over`, `sold_out` or `in_stock`.
        by: a column of the history, to show each store that it names. They share their rates.
        progress: as for `solve`.
    """
    estimator = split_history(problem, by).estimator
    if estimator is None:
        cause = "needs a history that says when each product ran out; name its stock, left_over, sold_out or in_stock"
        raise InputError(cause, problem.source, "[demand] columns")
    with blaming(problem.source):
        stores = estimator.findings(progress)
    margin, frames, flows = problem.products["price"] - problem.products["cost"], [], {}
    for store, found in stores.items():
        flows[store] = _flows(found, estimator.rates)
        columns = {"name": problem.names, "sold_out_share": found.sold_out_share, "mean_sales": found.sales}
        for key, (low, middle, high) in zip(_INTERVALS, (found.demand, found.walk_away), strict=True):
            columns |= {key: middle, f"{key}_low": low, f"{key}_high": high}
        columns |= {"turned_away": found.turned_away, "lost_margin": margin * found.turned_away - flows[store] @ margin}
        columns |= dict(zip(_EFFECTIVE_SIZES, found.effective_sizes.round(), strict=True))
        frames.append(pd.DataFrame(columns if store == WHOLE else {"group": store} | columns))
    return DemandEstimate(pd.concat(frames, ignore_index=True), flows, found.matrix, tuple(estimator.notes))


def _flows(found: Findings, rates: Rates) -> np.ndarray:
    """Each product's sales as a substitute, shared out among those who tried it."""
    if found.matrix is None:
        share, price = found.demand[1] if rates.share is None else rates.share, rates.price
        price = np.ones(len(share)) if price is None else price  # At one price, the two rules send them alike.
        fractions = np.asarray(similar_matrix(np, rates.groups, price, share, found.walk_away[1]))
    else:
        fractions = found.matrix[1]
    tried = found.turned_away[:, None] * fractions
    return tried * np.minimum(found.substitute_sales / np.maximum(tried.sum(axis=0), 1e-300), 1)
