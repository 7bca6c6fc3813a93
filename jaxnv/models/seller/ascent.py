"""The seller's orders. The problem is concave, so they ascend in step with the allocation and not around it.

The orders are further primal variables of Pock and Chambolle's iteration ("Diagonal preconditioning for first order
primal-dual algorithms in convex optimization", 2011), which `smooth.swept` runs in each scenario. A step moves them
along the mean multiplier of their stock, projects them onto the limits, and extrapolates. Each scenario's allocation
then takes one step against the extrapolated orders. The iterates circle the saddle point, so their mean is returned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.arrays import PerProduct, PerScenario, dot
from jaxnv.core.pytree import SmoothModel
from jaxnv.models.seller import smooth
from jaxnv.models.seller.smooth import Allocation
from jaxnv.smooth.objective import money_bandwidth, terms_of, unit_profits_of
from jaxnv.smooth.risk import scenario_weights
from jaxnv.solver.ascent.projection import Multipliers, Region
from jaxnv.solver.ascent.task import Ascent, Starts, Task, blank_scenarios, chunk_of, repeated
from jaxnv.solver.schedule import Schedule

_MEMORY = 10  # The mean of the iterates forgets all but about the last tenth of them.
_LEAST_TAIL = 0.2  # A thinner one is a kink, which only steps that shrink can settle on.
_STRETCHES = 5  # Progress is checked after each, and the last one holds the orders still.
_STILL = 3e-5  # The orders count as settled if a step moves them by less than this fraction of their total.
_PATIENCE = 20  # An ascent that is still moving stops at this multiple of the steps asked for.
_CHUNKS_OF_A_LAST_RUN = 32
_LIGHT_STEP = 16_384  # In cells. Smaller problems have sharper kinks, and can afford more steps.
_KEPT_BYTES = 48  # An allocation has two numbers for each pair of products, and its loops hold a few copies.


class _Iterate(NamedTuple):
    orders: PerProduct
    multipliers: Multipliers
    slopes: PerProduct  # of the objective in the orders, by the allocations' multipliers of stock
    mean_orders: PerProduct
    mean_multipliers: Multipliers
    allocations: Allocation  # with a leading axis of chunks


class _Progress(NamedTuple):
    steps: Array
    ascending: Array  # whether the orders move in the next stretch
    unfinished: Array  # whether there is a next stretch
    iterate: _Iterate


def _fitted(schedule: Schedule, chunks: int, cells: int, has_risk: bool) -> Schedule:
    """Its steps are many and light, each on all of its scenarios, and each run finds the allocation afresh."""
    last = schedule.chunks_per_step >= _CHUNKS_OF_A_LAST_RUN
    chunks, steps = (chunks, 400) if last else (min(schedule.chunks_evaluated, chunks), 30 + 8 * schedule.steps)
    if schedule.steps:
        steps *= (1 + has_risk) * max(min(_LIGHT_STEP // (chunks * cells), 8 if last else 2), 1)
    return Schedule(
        steps=steps,
        chunks_per_step=chunks,
        first_temperature=min(max(schedule.first_temperature, 0.02), 0.05),
        last_temperature=min(schedule.last_temperature, 0.003),
        chunks_evaluated=chunks,
    )


def _ascend(task: Task, start: Starts, schedule: Schedule) -> tuple[PerProduct, Multipliers, PerScenario]:
    """The orders, the resources' multipliers and the objective's terms, on the first `chunks_evaluated` chunks."""
    count, stocked, model = schedule.chunks_evaluated, start.stocked, task.model
    region = None if task.resources is None else Region(start.lower, start.upper, *task.resources)
    length = schedule.steps // _STRETCHES
    moving = (_STRETCHES - 1) * length
    preconditioner = _preconditioner(task, start, count)

    def step(number: Array, old: _Iterate, ascending: Array) -> _Iterate:
        progress = jnp.asarray(number, old.orders.dtype) / jnp.maximum(moving - 1, 1)
        cooling = (schedule.last_temperature / schedule.first_temperature) ** jnp.minimum(1.25 * progress, 1)
        bandwidth = schedule.first_temperature * cooling * start.demand_scale * ascending
        scale = preconditioner * (1 if model.risk is None else jnp.maximum(1 - progress, 0.02) ** 2)
        change, multipliers = scale * old.slopes, old.multipliers
        if region is not None:
            change, multipliers = region.around(old.orders).project(change, scale, multipliers, rounds=2)
        orders = jnp.clip(old.orders + change, start.lower, start.upper)
        weight = jnp.where(ascending, _MEMORY / (jnp.minimum(number, moving) + _MEMORY), 0).astype(orders.dtype)
        mean_orders = old.mean_orders + weight * (orders - old.mean_orders)
        mean_multipliers = old.mean_multipliers + weight * (multipliers - old.mean_multipliers)
        extrapolated = jnp.where(ascending, 2 * orders - old.orders, mean_orders)

        def sweep(at: Array, totals: tuple[PerProduct, Allocation]) -> tuple[PerProduct, Allocation]:
            (worth, allocations), chunk = totals, chunk_of(task, at)
            # A loop of one turn keeps XLA from fusing the reads with the writes, which would copy every chunk.
            allocation = repeated(
                1 if isinstance(count, int) else jnp.minimum(count, 1),
                lambda _, before: smooth.swept(chunk, before, extrapolated, bandwidth),
                _entry(allocations, at),
            )
            worth += dot(allocation.stock, _weights(chunk, allocation, orders, stocked, bandwidth)) / count
            return worth, _with_entry(allocations, at, allocation)

        worth, allocations = jax.lax.fori_loop(0, count, sweep, (jnp.zeros_like(orders), old.allocations))
        slopes = worth - model.cost + model.salvage
        return _Iterate(orders, multipliers, slopes, mean_orders, mean_multipliers, allocations)

    def stretch(so_far: _Progress) -> _Progress:
        """Take `length` more steps. The last stretch holds the orders at their mean, so the allocation is theirs."""
        done, ascending, before = so_far.steps, so_far.ascending, so_far.iterate.mean_orders
        iterate = repeated(length, lambda at, old: step(done + at, old, ascending), so_far.iterate)
        # Close substitutes at close prices make a long, gentle slope, which the orders are still sliding down.
        on_a_ridge = jnp.abs(iterate.mean_orders - before).sum() > _STILL * length * before.sum()
        more = ascending & ((done + length < moving) | (on_a_ridge & (done < _PATIENCE * moving)))
        return _Progress(done + length, ascending=more, unfinished=ascending, iterate=iterate)

    orders = jnp.clip(start.orders, start.lower, start.upper)
    # The first slope is the resources' charge, so that nothing moves before the allocation has had a step.
    slopes = jnp.zeros_like(orders) if region is None else region.charge(start.multipliers)
    first = _Iterate(orders, start.multipliers, slopes, orders, start.multipliers, _first_guesses(task, orders, count))
    moves = jnp.asarray(length > 0)
    begun = _Progress(jnp.zeros_like(length), ascending=moves, unfinished=moves, iterate=first)
    last = jax.lax.while_loop(lambda so_far: so_far.unfinished, stretch, begun).iterate
    orders = jnp.clip(
        last.mean_orders if region is None else region.pulled_in(last.mean_orders), start.lower, start.upper
    )

    def add_terms(at: Array, total: PerScenario) -> PerScenario:
        chunk = chunk_of(task, at)
        return total + terms_of(chunk, smooth.lagrangian(chunk, _entry(last.allocations, at), orders, stocked), None)

    return orders, last.mean_multipliers, jax.lax.fori_loop(0, count, add_terms, blank_scenarios(task))


def _preconditioner(task: Task, start: Starts, count: int) -> PerProduct:
    """Each order's step for a unit of slope: in proportion to all the customers whom it could be sold to."""
    model = task.model

    def add_reach(at: Array, total: PerProduct) -> PerProduct:
        chunk = chunk_of(task, at)
        return total + dot(smooth.reach(chunk), chunk.weights) / count

    reach = jax.lax.fori_loop(0, count, add_reach, jnp.zeros_like(start.stocked))
    steps = 0.5 * start.stocked * reach / smooth.multiplier_step(model)
    if model.risk is None:
        return steps
    # The tail's weights move with the orders, which the iteration's own step sizes do not allow for.
    tail = jnp.maximum(model.risk.tail, _LEAST_TAIL)
    return jnp.minimum(steps, 0.5 * tail * start.demand_scale / unit_profits_of(model))


def _weights(
    chunk: SmoothModel, allocation: Allocation, orders: PerProduct, stocked: PerProduct, bandwidth: PerProduct
) -> PerScenario:
    """The objective's derivative in each scenario's profit."""
    if chunk.risk is None:
        return chunk.weights
    profits = smooth.lagrangian(chunk, allocation, orders, stocked)
    return scenario_weights(chunk.risk, profits, chunk.weights, money_bandwidth(chunk, stocked, bandwidth))


def _first_guesses(task: Task, orders: PerProduct, count: int) -> Allocation:
    shapes = jax.eval_shape(smooth.first_guess, chunk_of(task, 0), orders)
    blank = jax.tree.map(lambda leaf: jnp.zeros((task.chunks.weights.shape[-2], *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(
        0, count, lambda at, every: _with_entry(every, at, smooth.first_guess(chunk_of(task, at), orders)), blank
    )


def _entry(every: Allocation, at: Array) -> Allocation:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, at, keepdims=False), every)


def _with_entry(every: Allocation, at: Array, new: Allocation) -> Allocation:
    return jax.tree.map(lambda leaf, entry: jax.lax.dynamic_update_index_in_dim(leaf, entry, at, 0), every, new)


PRIMAL_DUAL = Ascent(run=_ascend, fitted=_fitted, steps_to_converge=800, kept_bytes=_KEPT_BYTES)
