"""A problem as pure JAX functions, for a user's own `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxnv.arrays import PerProduct, Scalar
from jaxnv.core.pytree import SmoothModel, as_fields, in_default_precision
from jaxnv.errors import InputError, warn
from jaxnv.models.own.pinning import pinned_again
from jaxnv.options import check_keys
from jaxnv.problem.instances import instance_of, refuse_a_rule, refuse_a_whole_shop
from jaxnv.problem.problem import Problem
from jaxnv.smooth.limits import on_hand
from jaxnv.smooth.objective import expected_profit
from jaxnv.smooth.tracing import Closure
from jaxnv.smooth.variables import as_variables, split_variables
from jaxnv.solver.ascent.implicit import optimum

Extra = Callable[[PerProduct], Array]


def smooth_model(problem: Problem) -> SmoothModel:
    """The problem as a pytree for `smooth_profit` and `optimal_orders`, in JAX's default precision."""
    refuse_a_rule(problem, "a smooth model", "simulate plan.rule instead")
    refuse_a_whole_shop(problem, "a smooth model")
    instance = instance_of(problem)
    products, constraints = problem.products, problem.constraints
    on_hand, others = instance.on_hand, {resource.name: resource.limit for resource in constraints.shared}
    budget, space = others.pop("budget", None), others.pop("space", None)
    if on_hand is not None:
        # The instance folds the cost of stock on hand into its fixed costs. Undo that, so costs stay differentiable.
        instance = dataclasses.replace(
            instance, products=instance.products.with_columns(fixed_cost=products["fixed_cost"])
        )
    elif space is not None and problem.review is None:
        space -= products["space"] @ products["on_hand"]
    limits: dict[str, Any] = {
        "on_hand": on_hand,
        "min_order": products["min_order"] * (1 if on_hand is None else on_hand == 0),
        "max_order": products["max_order"] if np.isfinite(products["max_order"]).any() else None,
        "min_fill_rate": products["min_fill_rate"] if products["min_fill_rate"].any() else None,
        "budget": budget,
        "resources": others,
        "decision_bounds": {name: (each.low, each.high) for name, each in problem.variables.items()},
        "space": space,
        "unit_space": None if space is None else products["space"],
    }
    model = dataclasses.replace(instance.model.pytree(dataclasses.replace(instance, risk=problem.risk)), **limits)
    model = dataclasses.replace(model, spread_as_built=model.spread)
    uses = {name: products[name] for name in others if name not in model.products}
    return in_default_precision(dataclasses.replace(model, **as_fields(model.products | uses)))


def smooth_profit(
    model: SmoothModel | Problem,
    orders: ArrayLike,
    stocked: ArrayLike | None = None,
    temperature: ArrayLike = 0.05,
    decisions: Mapping[str, ArrayLike] | None = None,
) -> Scalar:
    """Expected profit, with τ·softplus(x / τ) for each (x)⁺. When customers substitute, those are in

        wanted_j = first_j + Σ_i α_ij (first_i − Q_i)⁺        sold_j = Q_j − (Q_j − wanted_j)⁺

    It is pure, so it works under `jit`, `vmap` and `grad`, and tends to the exact profit as τ → 0. When the seller
    allocates, it solves for that allocation.

    Args:
        model: a problem, or `smooth_model(problem)` to vary or differentiate its numbers.
        orders: one for each product, on top of any stock on hand.
        stocked: true or 1 for each product in the assortment; all of them by default.
        temperature: τ, in standard deviations of each product's demand.
        decisions: values for a user's other decisions. By default they are `model.decisions`, which are their starts.

    >>> problem = Problem({"name": "bread", "price": 3, "cost": 1}, demand=[[10], [20]])
    >>> round(float(jax.grad(smooth_profit, argnums=1)(problem, jnp.array([15.0]))[0]), 4)
    0.5
    """
    model = smooth_model(model) if isinstance(model, Problem) else model.rescaled()
    check_keys(decisions or {}, model.decisions, "decisions")
    given = {name: jnp.asarray(value) + 0 * model.decisions[name] for name, value in (decisions or {}).items()}
    model = dataclasses.replace(model, decisions=model.decisions | given)
    mask = jnp.ones_like(model.price) if stocked is None else per_product(model, stocked)
    return expected_profit(
        model, (per_product(model, orders) + on_hand(model)) * mask, mask, model.spread * temperature
    )


def optimal_orders(
    model: SmoothModel | Problem,
    stocked: ArrayLike | None = None,
    *,
    temperature: ArrayLike = 0.05,
    extra: Extra | None = None,
    start: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    return_decisions: bool = False,
) -> Any:
    """The orders that maximise an assortment's smooth objective, within its resources, limits and fill rates.

    It is pure, so it works under `jit`, `vmap` and `grad`. Derivatives come from the implicit function theorem
    and not from the steps taken. Packs are ignored, and so is the `min_order` of a product that has stock on hand.
    If the limits cannot all be met, the orders are NaN. It warns if it ends at a point that is not stationary.

    A user's other decisions are chosen together with the orders, and need not be whole here.

    Args:
        model: a problem, or `smooth_model(problem)` to vary or differentiate its numbers.
        stocked: true or 1 for each product in the assortment; all of them by default.
        temperature: as for `smooth_profit`.
        extra: a smooth function from the orders to a further profit. What it closes over is differentiable too.
        start: orders near the optimum that is wanted, as profit can have several. The default is the model's own.
        optimizer: as for `solve`.
        return_decisions: return a pair, of the orders and a dict of the other decisions.

    >>> import jaxnv
    >>> bread = {"name": "bread", "price": 3, "cost": 1, "mean": 50, "std": 10}
    >>> model = smooth_model(Problem(bread, jaxnv.Distribution("normal")))
    >>> round(float(jax.grad(lambda model: optimal_orders(model)[0])(model).price[0]), 1)
    3.1
    """
    model = smooth_model(model) if isinstance(model, Problem) else pinned_again(in_default_precision(model).rescaled())
    mask = jnp.ones_like(model.price) if stocked is None else per_product(model, stocked)
    there = mask * on_hand(model)
    start = None if start is None else as_variables(per_product(model, start) + there, model.decisions)
    if extra is not None and model.on_hand is not None:
        extra = functools.partial(_of_what_is_bought, extra, there)
    term = None if extra is None else Closure(extra, mask)
    if optimizer is not None and model.decisions:
        raise InputError("moves only orders, and this model has other decisions; leave it out", place="optimizer")
    best = optimum(model, mask, temperature, start, extra=term, optimizer=optimizer)
    if isinstance(best.is_stationary, jax.core.Tracer):
        jax.debug.callback(_warn_unless, best.is_stationary)
    else:
        _warn_unless(best.is_stationary)
    orders, decisions = split_variables(best.variables, model.decisions)
    return (orders - there, decisions) if return_decisions else orders - there


def _warn_unless(is_stationary: Array) -> None:
    if not is_stationary:
        cause = "optimal_orders ended at a point that is not stationary, so better orders lie nearby"
        warn(f"{cause}; give another start or a higher temperature, or a bound if profit rises without end")


def _of_what_is_bought(extra: Extra, there: PerProduct, orders: PerProduct) -> Array:
    return extra(orders - there)


def per_product(model: SmoothModel, values: ArrayLike) -> PerProduct:
    array = jnp.asarray(values, dtype=model.demand.dtype)
    if array.shape != model.price.shape:
        raise ValueError(f"orders and stocked need the shape {model.price.shape}; use jax.vmap for a batch")
    return array
