"""Compiled trials of plans near a given one, on the profit without smoothing. They need no slope."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import PerProduct, dot
from jaxnv.core.pytree import SmoothModel
from jaxnv.smooth.objective import unsmoothed
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Task, blank_scenarios, sum_over_chunks

OPTIONS = np.array([-1, 1, -2, 2])  # the steps by which an order may move
_OVERSPENT = 1e4  # A plan that breaks a limit ranks below any other by this much, in the ascent's units of money.
_ROUNDING = 1e-6  # of the room in a resource, which is counted in about what a step of every order uses


class Filler(NamedTuple):
    """The product that takes up what each combination leaves of the resources, however many packs that is."""

    marked: Any  # 1 for it, and 0 for the rest
    moves: Any  # some that it may make, in rising order, between which its gain is interpolated
    pack: Any  # 0 for any amount


class Around(NamedTuple):
    """A plan and its possible moves, in the ascent's units. The search fills it in NumPy, with a row for each plan."""

    orders: Any
    stocked: Any
    moves: Any  # options × products: what each adds to the order, or 0 where it is not allowed
    usage: Any  # resources × products
    room: Any  # what the plan leaves of each resource
    filler: Filler | None  # None if there is no resource


class Moved(NamedTuple):
    changes: PerProduct
    gain: Array
    profit: Array  # after the move


@functools.cache
def combinations(products: int, most: int) -> np.ndarray:
    """For each number of products that can move, a table of products × combinations, with their options from 1.

    A table has all the combinations up to some total of steps, and no more than `most`. It is filled up with an option
    that does not exist.
    """
    sizes = np.abs([0, *OPTIONS])
    tables = np.zeros((products + 1, products, min(most, len(sizes) ** products)), np.float32)
    rows, tables[:, 0] = np.zeros((1, 0), int), len(sizes)
    for count, table in enumerate(tables):
        totals = sizes[rows].sum(axis=1)
        rows = rows[totals < np.searchsorted(np.bincount(totals).cumsum(), most, "right")]
        table[:, : len(rows)] = np.pad(rows, ((0, 0), (0, products - count))).T
        rows = np.column_stack([rows.repeat(len(sizes), 0), np.tile(np.arange(len(sizes)), len(rows))])
    return tables


def profits_of(task: Task, plans: Array, stocked: PerProduct, chunks: Any) -> tuple[Array, Array]:
    """The first plan's objective, and each plan's gain over it."""

    def on_chunk(model: SmoothModel) -> tuple[Array, Array]:
        def terms(numbers: SmoothModel, orders: PerProduct, stocked: PerProduct) -> Array:
            numbers = dataclasses.replace(numbers, demand=model.demand, weights=model.weights, random=model.random)
            return unsmoothed(numbers, orders, stocked)[0]

        # Each plan gets its own copy of the numbers. If they shared one, vmap would transpose the scenarios.
        numbers, each_stocked = jax.tree.map(
            lambda each: jnp.broadcast_to(each, (len(plans), *each.shape)), (task.model, stocked)
        )
        return jax.vmap(terms)(numbers, plans, each_stocked), model.weights

    blank = blank_scenarios(task)
    terms, weights = sum_over_chunks(on_chunk, task, 0, chunks, (jnp.tile(blank, (len(plans), 1)), blank))
    # Differences are taken before the last sum, which keeps their digits.
    return terms[0].sum() / weights.sum(), dot(terms - terms[0], jnp.ones_like(blank)) / weights.sum()


def best_move(task: Task, around: Around, tables: Array, chunks: Any) -> Moved:
    """The best combination of moves that fits the resources, or else the one that overspends least.

    Every single move is tried, and one move of every pair. Their gains, with a bilinear term for each pair, predict
    those of all the combinations in a table. The best few of those are then tried too.
    """
    orders, stocked, moves, usage, room, filler = around
    count, (first, second) = len(orders), np.triu_indices(len(orders), 1)
    one_each = np.eye(count, dtype=np.float32)

    def summed(values: Array) -> Array:
        """Over the products. XLA does a matrix product several times as fast as a sum."""
        return dot(jnp.ones_like(orders), values.astype(orders.dtype))

    def ranked(changes: Array, gains: Array) -> Array:
        excess = sum(jnp.maximum(each, 0) for each in dot(usage, changes) - room[:, None] - _ROUNDING)
        return jnp.where(excess > 0, -_OVERSPENT * (1 + excess), gains)

    # In its pairs, each product takes a step up, or down where it cannot go up.
    goes_up = moves[1] != 0
    paired = jnp.where(goes_up, moves[1], moves[0])
    probes = [
        0 * one_each[:, :1],
        *(moves[:, None] * one_each),
        (one_each[:, first] + one_each[:, second]) * paired[:, None],
    ]
    changes = jnp.hstack(probes + ([] if filler is None else [filler.marked[:, None] * filler.moves]))
    profit, gains = profits_of(task, orders + changes.T, stocked, chunks)
    _, alone, together, of_filler = jnp.split(gains, np.cumsum([1, moves.size, len(first)]))
    alone, area = alone.reshape(moves.shape), paired[first] * paired[second]
    together -= (own := jnp.where(goes_up, alone[1], alone[0]))[first] + own[second]
    slopes = jnp.where(area != 0, together / jnp.where(area != 0, area, 1), 0)
    bilinear = jnp.zeros((count, count), slopes.dtype).at[first, second].set(slopes)

    can_move = (paired != 0) & (True if filler is None else filler.marked == 0)
    options = tables[can_move.sum()][jnp.argsort(jnp.argsort(~can_move))]
    combined, predicted = (
        functools.reduce(jnp.add, (jnp.where(options == at, each[:, None], 0) for at, each in enumerate(values, 1)))
        for values in (moves, alone)
    )
    is_allowed, filling = summed((options != 0) & (combined == 0)) == 0, jnp.zeros((), moves.dtype)
    if filler is not None:
        filled = _filled(filler, of_filler, dot(usage, filler.marked), room[:, None] - dot(usage, combined))
        combined, filling = combined + filler.marked[:, None] * filled, _between(filled, filler.moves, of_filler)
    predicted = ranked(combined, summed(predicted + combined * dot(bilinear, combined)) + filling)
    finalists = min(tuning.COMBINATIONS_TRIED, len(predicted))
    best = jax.lax.top_k(jnp.where(is_allowed, predicted, -jnp.inf), finalists)[1]
    more = jnp.hstack([changes[:, :1], combined[:, best]])
    changes = jnp.hstack([changes, more])
    gains = jnp.append(gains, profits_of(task, orders + more.T, stocked, chunks)[1])
    scores = ranked(changes, gains)
    winner = scores.argmax()
    return Moved(changes[:, winner], scores[winner] - scores[0], profit + gains[winner])


def _filled(filler: Filler, gains: Array, usage: Array, room: Array) -> Array:
    """For each column of `room`, its largest move that fits, up to its best one."""
    most = filler.moves[gains.argmax()]
    for use, left in zip(usage, room, strict=True):
        fitting = left / jnp.where(use > 0, use, 1)
        in_packs = jnp.floor((left + _ROUNDING) / jnp.where(use * filler.pack > 0, use * filler.pack, 1)) * filler.pack
        most = jnp.minimum(most, jnp.where(use > 0, jnp.where(filler.pack > 0, in_packs, fitting), jnp.inf))
    return jnp.maximum(most, filler.moves[0])


def _between(x: Array, points: Array, values: Array) -> Array:
    """As `jnp.interp`, which would search for each entry."""
    widths = jnp.diff(points)
    slopes = jnp.where(widths > 0, jnp.diff(values) / jnp.where(widths > 0, widths, 1), 0)
    return values[0] + sum(slopes[at] * jnp.clip(x - points[at], 0, widths[at]) for at in range(len(widths)))


def single_gains(task: Task, plan: tuple[PerProduct, PerProduct, Array], _: None, chunks: Any) -> Array:
    """Levels × products: what a plan gains if one product is stocked at one of its levels, and the rest are held."""
    orders, stocked, levels = plan

    def of_one(own: PerProduct) -> Array:
        plans = jnp.vstack([orders, jnp.where(own, levels, orders)])
        return profits_of(task, plans, jnp.maximum(stocked, own), chunks)[1][1:]

    return jax.lax.map(of_one, jnp.eye(len(orders), dtype=bool)).T
