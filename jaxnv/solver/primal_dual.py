"""The seller's orders. The problem is concave, so they ascend in step with the allocation and not around it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.smooth import seller
from jaxnv.smooth.flow import PerProduct, PerScenario, dot
from jaxnv.smooth.model import SmoothModel
from jaxnv.smooth.objective import money_width, terms_of, unit_stakes
from jaxnv.solver.projection import Prices, Region
from jaxnv.solver.task import Schedule, Starts, Task, blank_scenarios, chunk_of

_MEMORY = 10  # the mean of the iterates forgets all but about the last tenth of them
_LEAST_TAIL = 0.2  # a thinner one is a kink, which only steps that shrink can settle on
_STRETCHES = 5
_STILL = 3e-5  # of the total order, in a step
_PATIENCE = 20  # times the steps asked for
_CHUNKS_OF_A_LAST_RUN = 32
_LIGHT_STEP = 16_384  # cells; smaller problems have sharper kinks, and can afford more steps


def for_primal_dual(schedule: Schedule, chunks: int, cells: int, has_risk: bool) -> Schedule:
    """Its steps are many and light, each on all of its scenarios, and each run finds the allocation afresh."""
    last = schedule.chunks_per_step >= _CHUNKS_OF_A_LAST_RUN
    chunks, steps = (chunks, 400) if last else (min(schedule.chunks_priced, chunks), 30 + 8 * schedule.steps)
    if schedule.steps:
        steps *= (1 + has_risk) * max(min(_LIGHT_STEP // (chunks * cells), 8 if last else 2), 1)
    warm, cold = min(max(schedule.first_temperature, 0.02), 0.05), min(schedule.last_temperature, 0.003)
    return Schedule(steps, chunks, 1.0, 1.0, warm, cold, chunks)


def allocate_and_climb(task: Task, start: Starts, schedule: Schedule) -> tuple[PerProduct, Prices, PerScenario]:
    """The orders, the resources' prices and the objective's terms, all on the first `chunks_priced` chunks."""
    count, stocked, model = schedule.chunks_priced, start.stocked, task.model
    region = None if task.resources is None else Region(start.lower, start.upper, *task.resources)
    length = jnp.asarray(schedule.steps // _STRETCHES)
    moving = (_STRETCHES - 1) * length

    def mean_reach(at: Array, total: PerProduct) -> PerProduct:
        chunk = chunk_of(task, at)
        return total + dot(seller.reach(chunk), chunk.weights) / count

    ease = 0.5 * stocked * jax.lax.fori_loop(0, count, mean_reach, jnp.zeros_like(stocked)) / seller.price_step(model)
    if model.risk is not None:
        # The tail's weights move with the orders, which the iteration's own step sizes do not allow for.
        ease = jnp.minimum(ease, 0.5 * jnp.maximum(model.risk.tail, _LEAST_TAIL) * start.spread / unit_stakes(model))

    def weights_of(
        chunk: SmoothModel, allocation: seller.Allocation, orders: PerProduct, width: PerProduct
    ) -> PerScenario:
        if chunk.risk is None:
            return chunk.weights
        profits = seller.lagrangian(chunk, allocation, orders, stocked)
        return chunk.risk.weights(profits, chunk.weights, money_width(chunk, stocked, width))

    def step(number: Array, state: tuple, ascending: Array) -> tuple:
        orders, prices, slopes, means, allocations = state
        progress = jnp.asarray(number, orders.dtype) / jnp.maximum(moving - 1, 1)
        cooling = (schedule.last_temperature / schedule.first_temperature) ** jnp.minimum(1.25 * progress, 1)
        width = schedule.first_temperature * cooling * start.spread
        scale = ease * (1 if model.risk is None else jnp.maximum(1 - progress, 0.02) ** 2)
        change = scale * slopes
        if region is not None:
            change, prices = region.around(orders).project(change, scale, prices, rounds=2)
        new = jnp.clip(orders + change, start.lower, start.upper)
        weight = jnp.where(ascending, _MEMORY / (jnp.minimum(number, moving) + _MEMORY), 0).astype(orders.dtype)
        means = jax.tree.map(lambda mean, now: mean + weight * (now - mean), means, (new, prices))
        ahead, width = jnp.where(ascending, 2 * new - orders, means[0]), width * ascending

        def sweep(at: Array, totals: tuple[PerProduct, seller.Allocation]) -> tuple[PerProduct, seller.Allocation]:
            (worth, allocations), chunk = totals, chunk_of(task, at)
            # A loop of one turn keeps XLA from fusing the reads with the writes, which would copy every chunk.
            allocation = jax.lax.fori_loop(
                0, jnp.minimum(count, 1), lambda _, old: seller.swept(chunk, old, ahead, width), _entry(allocations, at)
            )
            worth += dot(allocation.stock, weights_of(chunk, allocation, new, width)) / count
            return worth, _with_entry(allocations, at, allocation)

        worth, allocations = jax.lax.fori_loop(0, count, sweep, (jnp.zeros_like(orders), allocations))
        return new, prices, worth - model.cost + model.salvage, means, allocations

    orders = jnp.clip(start.orders, start.lower, start.upper)
    shapes = jax.eval_shape(seller.first_guess, chunk_of(task, 0), orders)
    allocations = jax.lax.fori_loop(
        0,
        count,
        lambda at, every: _with_entry(every, at, seller.first_guess(chunk_of(task, at), orders)),
        jax.tree.map(lambda leaf: jnp.zeros((task.chunks.weights.shape[-2], *leaf.shape), leaf.dtype), shapes),
    )
    # The first slope is the resources' charge, so that nothing moves before the allocation has had a step.
    slopes = jnp.zeros_like(orders) if region is None else region.charge(start.prices)
    state = (orders, start.prices, slopes, (orders, start.prices), allocations)

    def stretch(progress: tuple) -> tuple:
        """So many more steps. The last stretch holds the orders at their mean, so that the allocation is theirs."""
        done, ascending, _, state = progress
        before, state = (
            state[3][0],
            jax.lax.fori_loop(done, done + length, lambda number, state: step(number, state, ascending), state),
        )
        # Close substitutes at close prices make a long, gentle slope, which the orders are still sliding down.
        sliding = jnp.abs(state[3][0] - before).sum() > _STILL * length * before.sum()
        more = ascending & ((done + length < moving) | (sliding & (done < _PATIENCE * moving)))
        return done + length, more, ascending, state

    progress = (jnp.zeros_like(length), length > 0, length > 0, state)
    *_, (orders, prices), allocations = jax.lax.while_loop(lambda progress: progress[2], stretch, progress)[3]
    orders = jnp.clip(orders if region is None else region.pulled_in(orders), start.lower, start.upper)

    def price(at: Array, total: PerScenario) -> PerScenario:
        chunk = chunk_of(task, at)
        return total + terms_of(chunk, seller.lagrangian(chunk, _entry(allocations, at), orders, stocked), None)

    return orders, prices, jax.lax.fori_loop(0, count, price, blank_scenarios(task))


def _entry(every: seller.Allocation, at: Array) -> seller.Allocation:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, at, keepdims=False), every)


def _with_entry(every: seller.Allocation, at: Array, new: seller.Allocation) -> seller.Allocation:
    return jax.tree.map(lambda leaf, entry: jax.lax.dynamic_update_index_in_dim(leaf, entry, at, 0), every, new)
