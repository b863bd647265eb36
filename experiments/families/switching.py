"""Switching problems with random terms.

A mode's Y0 can be 0, as without any rights left, or near 0 because costs cancel income. So each
mode is judged against the larger of its own |Y0| and a tenth of the largest, and the worst counts.
"""

from __future__ import annotations

import math

import numpy as np

import jaxbsde as jb
from experiments import decisions
from experiments.families._case import (
    Case,
    log_uniform,
    merton_jumps,
    near_the_money,
    uneven_dates,
    uniform,
)


def _by_mode(problem: jb.BSDE, y0: np.ndarray, steps: int = 32) -> Case:
    scale = np.maximum(np.abs(y0), np.abs(y0).max() / 10)
    return Case(problem=problem, y0=y0, scale=scale, steps=steps)


def swing(rng: np.random.Generator) -> Case:
    """Up to eight rights to buy or to sell on sixteen uneven dates, whose volumes differ threefold.

    In half of them, rights that are not used cost a penalty, beyond a few spare ones.
    """
    dates = uneven_dates(rng, 16, 0.25, 3)
    market = uniform(rng, rate=(0, 0.08), dividend=(0, 0.12), sigma=(0.15, 0.7))
    deviation = market["sigma"] * math.sqrt(dates[-1])
    terms = dict(
        strike=near_the_money(rng, 0.5 * deviation),
        volumes=rng.choice([-1, 1]) * rng.uniform(0.5, 1.5, len(dates)),
        penalty=100 * deviation * log_uniform(rng, 0.05, 1) * (rng.uniform() < 0.5),
        spare=int(rng.integers(6)),
    )
    return _by_mode(*decisions.swing_put(8, spot=100.0, dates=dates, **terms, **market))


def gas_store(rng: np.random.Generator) -> Case:
    """Eight units and 24 dates over a year. A spike's half-life is from two weeks to four months.

    Two steps between dates keep the bias of the spikes' decay within a step below 0.05 %.
    """
    jump_mean = rng.uniform(0.1, 0.6)
    terms = uniform(
        rng,
        start=(-0.3, 0.3),
        sigma=(0.3, 1.2),
        jump_std=(0.2 * jump_mean, 0.6 * jump_mean),
        season=(0, 0.3),
        peak=(0, 1),
        fee=(0, 0.15),
        salvage=(0, 1),
        rate=(0, 0.08),
    )
    terms |= dict(reversion=log_uniform(rng, 2, 18), intensity=log_uniform(rng, 0.5, 8))
    terms |= dict(injection=int(rng.integers(1, 3)), withdrawal=int(rng.integers(1, 5)))
    return _by_mode(*decisions.gas_store(8, jump_mean=jump_mean, **terms), steps=48)


def plant(rng: np.random.Generator) -> Case:
    """Three modes and ten uneven dates over up to three years, under a driver that differs by mode.

    A start costs 1 to 30 % of what a price one standard deviation higher earns over the horizon.
    """
    dates = uneven_dates(rng, 10, 0.5, 3)
    horizon, market = dates[-1], uniform(rng, rate=(0, 0.08), sigma=(0.15, 0.6))
    deviation = market["sigma"] * math.sqrt(horizon)
    earnings = 100 * deviation * horizon
    outputs = np.array([0, rng.uniform(0.3, 0.7), 1])
    rises = outputs - outputs[:, None]
    start = earnings * log_uniform(rng, 0.01, 0.3)
    costs = np.where(rises > 0, start, start * rng.uniform(0, 0.6)) * np.sqrt(np.abs(rises))
    terms = dict(
        outputs=outputs,
        unit_costs=near_the_money(rng, 0.4 * deviation) * np.array([0, rng.uniform(0.85, 1.05), 1]),
        upkeep=earnings / len(dates) * np.sort(rng.uniform(0, 0.05, 3)),
        costs=costs,
        discounts=rng.uniform(0, 0.15, 3),
        z_charges=rng.uniform(0, 0.4, 3),
        # A charge below 1 keeps the comparison theorem, by which the best move is the largest.
        u_charges=rng.uniform(0, 0.6, 3),
        tolerance=earnings * log_uniform(rng, 0.03, 0.5),
    )
    market |= merton_jumps(rng, horizon)
    return _by_mode(*decisions.switching_nonlinear(plant=terms, dates=dates, **market))
