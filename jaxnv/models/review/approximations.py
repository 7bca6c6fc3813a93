"""Helvacıoğlu's two closed-form approximations of periodic review."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxnv.core.instance import Instance
from jaxnv.models.review.streams import Flows, Streams


@dataclass(frozen=True, eq=False)
class Approximation:
    """One period. In `sales_matrix` the row is the product wanted and the column is the one bought."""

    sales_matrix: np.ndarray
    mean_stock: np.ndarray
    fill_rate: np.ndarray
    profit: float


def _fluid(streams: Streams, levels: np.ndarray) -> Flows:
    stock, now, runs_out, mean_stock = levels.copy(), 0.0, np.where(levels > 0, 1.0, 0.0), np.zeros(len(levels))
    while now < 1 and stock.any():
        rates = (stock > 0) * (streams.first + (streams.first * (stock == 0)) @ streams.alpha)
        lasts = np.divide(stock, rates, out=np.full(len(stock), np.inf), where=rates > 0)
        span = min(lasts.min(), 1 - now)
        mean_stock += span * (stock - rates * span / 2)
        now, stock = now + span if span < 1 - now else 1.0, np.where(lasts <= span, 0, stock - rates * span)
        runs_out[lasts <= span] = now
    return streams.flows(runs_out, np.maximum(runs_out - runs_out[:, None], 0), mean_stock)


def _normal(streams: Streams, levels: np.ndarray) -> Flows:
    """Rows are the product i that runs out, and columns its substitute j."""
    rates = np.maximum(streams.first, 1e-9)
    mean, variance = (levels / rates)[:, None], (levels / rates**2)[:, None]
    stages, joint_rate = levels - mean * rates, rates + rates[:, None] * streams.alpha
    gap, gap_variance = stages / joint_rate, stages / joint_rate**2
    # Where j runs out long before i, the stages are negative, and so can the thesis's variances be.
    std, later_std, gap_std = (
        np.sqrt(np.maximum(v, 1e-18)) for v in (variance, variance + gap_variance, 2 * variance + gap_variance)
    )
    # Equation C.5, as 3.24 has a wrong sign.
    between = gap_std * (_loss(-gap / gap_std) - _loss((1 - gap) / gap_std)) - special.ndtr((gap - 1) / gap_std)
    after = 1 - mean + std * _loss((1 - mean) / std)
    out, also_out = special.ndtr((1 - mean) / std), special.ndtr((1 - mean - gap) / later_std)
    standing_in = np.maximum(between * out * also_out + after * (1 - also_out), 0) * (levels > 0)
    own_stock = levels - (rates[:, None] * streams.alpha * standing_in).sum(axis=0)
    direct = np.clip(rates - np.sqrt(rates) * _loss((own_stock - rates) / np.sqrt(rates)), 0, levels)
    return streams.flows(direct / rates, standing_in, _fluid(streams, levels).mean_stock)


def _loss(z: np.ndarray) -> np.ndarray:
    """E[(Z − z)⁺] of a standard normal."""
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)


METHODS = {"fluid": _fluid, "normal": _normal}


def approximated(instance: Instance, levels: np.ndarray, method: str) -> Approximation:
    streams = Streams(instance, (levels > 0) | instance.products["required"])
    flows = METHODS[method](streams, levels)
    fill_rate = np.divide(flows.direct, streams.first, out=(streams.wanted == 0) * 1.0, where=streams.first > 0)
    return Approximation(flows.sales, flows.mean_stock, fill_rate, float(streams.profits(levels, flows).sum()))
