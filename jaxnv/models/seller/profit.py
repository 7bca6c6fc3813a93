"""The seller's smooth profit, put together with its ascent."""

from jaxnv.core.pytree import SmoothProfit
from jaxnv.core.traits import Differentiation
from jaxnv.models.customer.smooth import PROFIT as WHEN_CUSTOMERS_CHOOSE
from jaxnv.models.seller.ascent import PRIMAL_DUAL
from jaxnv.models.seller.smooth import scenario_profit
from jaxnv.models.substituting import money_and_rates

PROFIT = SmoothProfit(
    "seller",
    key="seller",
    in_scenarios=scenario_profit,
    parameters=money_and_rates,
    first_guess=WHEN_CUSTOMERS_CHOOSE.first_guess,
    ascent=PRIMAL_DUAL,
    # Its profit is already smoothed over some bandwidths, and the secant smooths its curvature a second time.
    differentiation=Differentiation(secant_reach=1.0, cold_temperature=3e-3, smoothing=0.5, ambiguous_at_kinks=True),
)
