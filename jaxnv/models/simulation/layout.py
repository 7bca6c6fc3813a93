"""How a simulation's state and actions, which are arrays by name, are laid out for a network.

The code is written once for NumPy and for JAX, which is `xp`. Arrays end in an axis of runs.

The network works on *units*. With few products there is one, which sees the whole state and sets every action. With
many, each product is a unit, and all share the network's weights. A unit then sees its own part of the state, the
totals over all products, and whatever belongs to no product. An action of no product is the mean of the units' outputs.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

Array = Any  # of NumPy or of JAX
Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # by name

_EVERY_PERIOD = 24  # In a horizon no longer than this, each period has a feature of its own.
_FIRST_PERIODS, _LAST_PERIODS, _KNOTS = 4, 12, 16  # In a longer one, these have, and evenly spaced ones between.


class Block(NamedTuple):
    """The proposals for one action, or for its gates. A gate that is shut keeps its entry at the lower bound."""

    action: str | None  # None for the one gate that all gated entries share
    is_gate: bool
    shape: tuple[int, ...]
    axis: int | None  # that of the products, if each unit has its own entries
    outputs: slice  # of each unit
    rows: slice  # of the proposals


@dataclass(frozen=True)
class Layout:
    """Which numbers go where.

    Attributes:
        state: the entries that the rule reads.
        units: 1, or the number of products.
        separable: whether the products do not affect one another, so that none needs the totals.
        gated: the actions that have a fixed cost, and so a gate for each entry.
    """

    state: Shapes
    actions: Shapes
    units: int = 1
    separable: bool = False
    gated: tuple[str, ...] = ()
    horizon: int | None = None

    def product_axes(self, shape: tuple[int, ...]) -> list[int]:
        """Where two axes have the products' length, as in a matrix, a unit sees both its row and its column."""
        return [axis for axis, size in enumerate(shape) if size == self.units > 1]

    @cached_property
    def blocks(self) -> list[Block]:
        kinds: list[tuple[str | None, bool, tuple[int, ...]]] = [(name, False, shape) for name, shape in self.actions]
        gates = [(name, True, shape) for name, shape in self.actions if name in self.gated]
        kinds += gates
        if sum(math.prod(shape) for *_, shape in gates) > 1 and not self.separable:
            kinds.append((None, True, ()))
        blocks, output, row = [], 0, 0
        for name, is_gate, shape in kinds:
            axis, size = next(iter(self.product_axes(shape)), None), math.prod(shape)
            each = size if axis is None else size // self.units
            blocks.append(Block(name, is_gate, shape, axis, slice(output, output + each), slice(row, row + size)))
            output, row = output + each, row + size
        return blocks

    @property
    def outputs(self) -> int:
        return self.blocks[-1].outputs.stop

    @property
    def rows(self) -> int:
        return self.blocks[-1].rows.stop

    @cached_property
    def inputs(self) -> int:
        nothing = {name: np.zeros((*shape, 0)) for name, shape in self.state}
        return len(self.features(np, nothing, np.zeros(0, int)))

    @cached_property
    def period_features(self) -> np.ndarray:
        """Features × periods. Each is 1 in its own period, and falls in a straight line to 0 in its neighbours'."""
        periods = knots = np.arange(self.horizon or 0)
        if len(periods) > _EVERY_PERIOD:
            between = np.linspace(0, periods[-1], _KNOTS).round()
            knots = np.unique([*periods[:_FIRST_PERIODS], *between, *periods[-_LAST_PERIODS:]])
        return np.reshape([np.interp(periods, knots, each) for each in np.eye(len(knots))], (len(knots), len(periods)))

    def features(self, xp: Any, state: Mapping[str, Array], period: Array) -> Array:
        """Inputs × units × runs. The period's come last."""
        runs = len(period)

        def parts() -> Iterator[Array]:
            for name, shape in self.state:
                size, axes = math.prod(shape), self.product_axes(shape)
                if not axes:
                    yield state[name].reshape(size, 1, runs)
                for axis in axes:
                    yield (own := xp.moveaxis(state[name], axis, -2).reshape(size // self.units, self.units, runs))
                    if not self.separable:
                        yield own.sum(axis=1, keepdims=True)
            if self.horizon is not None:
                yield xp.asarray(self.period_features)[:, None, period]

        every = [xp.broadcast_to(each, (len(each), self.units, runs)) for each in parts()]
        return xp.concatenate(every) if every else xp.zeros((0, self.units, runs))

    def as_rows(self, xp: Any, outputs: Array) -> Array:
        """From outputs × units × runs."""
        own = ((block, outputs[block.outputs]) for block in self.blocks)
        return xp.concatenate(
            [
                each.mean(axis=1) if block.axis is None else each.reshape(len(each) * self.units, each.shape[2])
                for block, each in own
            ]
        )

    def as_outputs(self, rows: np.ndarray) -> np.ndarray:
        """The reverse, for one run."""
        own = (rows[block.rows].reshape(-1, 1 if block.axis is None else self.units, 1) for block in self.blocks)
        return np.concatenate([np.broadcast_to(each, (len(each), self.units, 1)) for each in own])

    def actions_of(self, xp: Any, rows: Array) -> dict[str, Array]:
        actions = {}
        for (name, shape), block in zip(self.actions, self.blocks, strict=False):
            others = shape if block.axis is None else (*shape[: block.axis], *shape[block.axis + 1 :], self.units)
            action = rows[block.rows].reshape(*others, rows.shape[1])
            actions[name] = action if block.axis is None else xp.moveaxis(action, -2, block.axis)
        return actions

    def rows_of(self, xp: Any, actions: Mapping[str, Array], gates: float = 1.0) -> Array:
        """The reverse, with one value for all the gates."""
        runs, rows = next(iter(actions.values())).shape[-1], []
        for block in self.blocks:
            size = math.prod(block.shape)
            if block.action is None or block.is_gate:
                rows.append(xp.full((size, runs), gates))
            else:
                action = actions[block.action]
                rows.append((action if block.axis is None else xp.moveaxis(action, block.axis, -2)).reshape(size, runs))
        return xp.concatenate(rows)

    def rows_in(self, outputs: Any) -> np.ndarray:
        """Rows × 1: 1 for those that come from this output, or from this slice of them, and 0 for the rest."""
        chosen = np.zeros((self.outputs, self.units, 1))
        chosen[outputs] = 1
        return self.as_rows(np, chosen)

    @cached_property
    def amounts(self) -> np.ndarray:
        """Rows × 1: 1 for all but the gates."""
        return self.rows_in(slice(self.blocks[len(self.actions) - 1].outputs.stop))

    @cached_property
    def gates(self) -> np.ndarray | None:
        """For each row, the rows of its own gate and of the shared one. A row's own number stands for none."""
        if not self.gated:
            return None
        gates = np.tile(np.arange(self.rows, dtype=np.int32), (2, 1))
        amounts = {block.action: block.rows for block in self.blocks if not block.is_gate}
        for block in (block for block in self.blocks if block.is_gate and block.action is not None):
            gates[0, amounts[block.action]] = gates[0, block.rows]
            if self.blocks[-1].action is None:
                gates[1, amounts[block.action]] = gates[1, block.rows] = self.rows - 1
        return gates

    @cached_property
    def is_gated(self) -> np.ndarray:
        """Rows × 1: the amounts that have a gate."""
        own = np.arange(self.rows)
        return (own != (own if self.gates is None else self.gates[0]))[:, None]
