"""How likely a period's demand is, given its sales. Arrays are series × periods, in each series' own mean sales.

Customers behave as in the solver's model: those who want a product are its own, and those that the sold-out ones
send it. Where a product did not sell out, that number is its sales. Where it did, the number is at least its sales.

A transform of demand, between its logarithm and demand itself, has a regression for its mean. Its errors share a few
factors within a store, and have Student's tails. Each cell has one unknown: the number who wanted the product if its
sales measure that, and otherwise its demand. The map from the unknowns to demand is then triangular with a Jacobian
of 1, as only sold-out products send customers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnv.matrices import Matrix

Cells = Float[Array, "series periods"]
Marks = Bool[Array, "series periods"]
PerSeries = Float[Array, "series 1"]

_BEND = 0.05  # of the mean: below this the logarithm straightens, so that a trial demand below zero is only unlikely
_SOFTNESS = 0.06  # of demand's spread: the width of a bound, which gives it a gradient


class Observed(NamedTuple):
    sales: Cells
    listed: Marks  # the product was in the range, and the shop open
    sold_out: Marks
    part: Cells  # of the period for which a sold-out product was on sale; 0 if that is not known
    unit: PerSeries  # the mean sales
    half_step: PerSeries  # half of the smallest difference that the sales can show
    counted: PerSeries  # 1 if customers buy whole units, else 0
    ceiling: PerSeries  # a demand beyond all belief, which keeps the mean of the heavy tails finite
    store: Int[Array, " series"]
    product: Int[Array, " series"]
    learn: Float[Array, "stores periods"]  # 1 where the parameters may learn from the period
    design: Float[Array, "series periods columns"]

    @property
    def measured(self) -> Marks:
        return self.listed & ~self.sold_out & (self.sales > 0)

    def by_store(self, values: Array) -> Array:
        if len(self.learn) == 1:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.store, len(self.learn), indices_are_sorted=True)

    def by_series(self, values: Array) -> Array:
        return values if len(self.learn) == 1 else values[self.store]


class Shares(NamedTuple):
    """Where customers go under the market-share rule and the rule "similar"."""

    listed: Cells  # each product's share, where it was in the range
    per_rival: Cells  # 1 over the sum of its rivals' shares, or 0 if it has no rival
    affordable: Matrix | None  # the part of those whom a peer's share draws that its price does not put off

    @classmethod
    def of(
        cls, share: PerSeries, peers: Matrix | None, affordable: Matrix | None, products: int, observed: Observed
    ) -> "Shares":
        """`peers` has 1 between two products of one group. Without it, all of a store's products are peers."""
        listed = share * observed.listed
        rivals = _from_others(peers, listed, products, observed)
        return cls(listed, jnp.where(rivals > 1e-5 * listed, 1 / jnp.maximum(rivals, 1e-20), 0), affordable)


class Customers(NamedTuple):
    staying: Float[Array, " products"]  # the part of those turned away who try another product
    destinations: Shares | Float[Array, "products products"]  # a matrix has rows that sum to 1

    def less(self, other: "Customers") -> "Customers":
        """Those whose arrivals are the difference between these customers' and the other's, at the same shares."""
        if isinstance(self.destinations, Shares) or isinstance(other.destinations, Shares):
            return self._replace(staying=self.staying - other.staying)
        difference = self.staying[:, None] * self.destinations - other.staying[:, None] * other.destinations
        return Customers(jnp.ones_like(self.staying), difference)


class Law(NamedTuple):
    """Of the transformed demand."""

    mean: Cells
    curvature: PerSeries  # 1 for a logarithm, and toward 0 for none
    precision: PerSeries  # of each series' own error
    common: Float[Array, "series factors"]  # the store's precision matrix is diag(precision) − common commonᵀ
    factor_root: Float[Array, "stores factors factors"]  # R, where the factors' covariance given the errors is Rᵀ R
    tail_weight: Float[Array, "stores periods"]  # Student's t multiplies that precision by this in each period.


def transformed(demand: Cells, curvature: PerSeries) -> tuple[Cells, Cells]:
    """And the log of the transform's slope. Demand of 1 gives 0, with a slope of about 1."""
    shifted = 1 + curvature * (demand - 1)
    root = jnp.sqrt(shifted**2 + _BEND**2)
    # For a negative argument the sum would cancel, and this form does not.
    rising = jnp.where(shifted > 0, shifted + root, _BEND**2 / (root + jnp.abs(shifted)))
    return jnp.log(rising / 2) / curvature, -jnp.log(root)


def untransformed(scores: Cells, curvature: PerSeries) -> Cells:
    rising = 2 * jnp.exp(jnp.clip(scores * curvature, -8, 8))
    return 1 + ((rising - _BEND**2 / rising) / 2 - 1) / curvature


def arriving(unknowns: Cells, customers: Customers, observed: Observed) -> Cells:
    """The customers that each product is sent by those that sold out."""
    turned_away = jnp.where(observed.sold_out, jnp.maximum(unknowns - observed.sales, 0), 0) * observed.unit
    leaving, products = turned_away * customers.staying[observed.product, None], len(customers.staying)
    if not isinstance(going := customers.destinations, Shares):
        return _through(going, leaving, products, observed) / observed.unit
    return going.listed * _from_others(going.affordable, leaving * going.per_rival, products, observed) / observed.unit


def _through(matrix: Matrix, amounts: Cells, products: int, observed: Observed) -> Cells:
    """From the rows' products to the columns', within each store."""
    shape = (len(observed.learn), products, amounts.shape[1])
    by_product = jnp.zeros(shape, amounts.dtype).at[observed.store, observed.product].set(amounts)
    with jax.default_matmul_precision("highest"):
        return (matrix.T @ by_product)[observed.store, observed.product]


def _from_others(matrix: Matrix | None, amounts: Cells, products: int, observed: Observed) -> Cells:
    if matrix is None:
        return observed.by_series(observed.by_store(amounts)) - amounts
    return _through(matrix, amounts, products, observed)


def demand_of(unknowns: Cells, sent: Cells, observed: Observed) -> Cells:
    return unknowns - sent * observed.measured


def spread_of(law: Law, observed: Observed) -> Cells:
    """Of each demand, given the others' in its period."""
    precision = law.precision - (law.common**2).sum(axis=1, keepdims=True)
    slope = jnp.exp(jnp.clip(law.curvature * law.mean, -3, 3))
    return slope * jax.lax.rsqrt(jnp.maximum(precision, 0.01 * law.precision) * observed.by_series(law.tail_weight))


class Evidence(NamedTuple):
    """What the sales say of the number who wanted each product. It is worked out once for all of a sweep's leaps."""

    reading: Cells  # that number, from a whole period or from a part of one
    precision: Cells  # of the reading; 0 if there is none
    bound: Cells
    sharpness: Cells  # 1 over the bound's width: positive for a least number, negative for a most, and 0 for none

    @classmethod
    def of(cls, spread: Cells, observed: Observed) -> "Evidence":
        part, sales, rounding = observed.part, observed.sales, observed.half_step**2 / 3
        # Customers come at random within a period, and more at some hours than at others.
        arrivals = (
            observed.counted * (1 - part) * jnp.maximum(sales, part) / observed.unit + (0.15 * (1 - part) * sales) ** 2
        )
        in_part = part**2 / (rounding + arrivals + (0.15 * spread * part) ** 2)
        side = 1.0 * (observed.sold_out & (sales > 0)) - (observed.listed & ~observed.sold_out & (sales == 0))
        return cls(
            jnp.where(observed.measured, sales, sales / jnp.maximum(part, 1e-3)),
            jnp.where(observed.measured, 1 / rounding, in_part),
            sales - side * observed.half_step,
            side / (_SOFTNESS * spread),
        )


def squared_errors(errors: Cells, law: Law, observed: Observed) -> Array:
    """Each store's in each period, in the metric of its precision matrix."""
    along = (observed.by_store(errors * law.common[:, [factor]]) for factor in range(law.common.shape[1]))
    return observed.by_store(errors**2 * law.precision) - sum(each**2 for each in along)


def log_normaliser(law: Law, observed: Observed) -> Float[Array, "stores 1"]:
    """Half of the log of the determinant of each store's precision matrix, by the matrix determinant lemma."""
    roots = jnp.diagonal(law.factor_root, axis1=1, axis2=2)
    return observed.by_store(jnp.log(law.precision)) / 2 + jnp.log(roots).sum(axis=1, keepdims=True)


def log_density(unknowns: Cells, customers: Customers, law: Law, evidence: Evidence, observed: Observed) -> Array:
    """Stores × periods, without `log_normaliser` and the terms that depend only on `tail_weight` and the evidence."""
    sent = arriving(unknowns, customers, observed)
    demand = demand_of(unknowns, sent, observed)
    scores, log_slope = transformed(demand, law.curvature)
    wanted = jnp.where(observed.measured, unknowns, unknowns + sent)
    cells = (
        log_slope
        - evidence.precision * (wanted - evidence.reading) ** 2 / 2
        + jax.nn.log_sigmoid((wanted - evidence.bound) * evidence.sharpness)
        - (jnp.maximum(demand / observed.ceiling - 1, 0) * 5) ** 2
    )
    return observed.by_store(cells) - law.tail_weight * squared_errors(scores - law.mean, law, observed) / 2
