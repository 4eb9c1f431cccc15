"""Made-up fleets that wear in ways the model does and does not assume. Each function gives whole lives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_iohmm as bi


def pumps(units: int, seed: int) -> bi.Fleet:
    """The demo's: twenty stages, three wear classes and three speeds."""
    return bi.simulate_fleet(units, seed=seed).fleet


def five_stages(units: int, seed: int) -> bi.Fleet:
    """A small chain that can skip a stage, with lives of some 60 rows."""
    rates = np.array([0.05, 0.08, 0.14])[:, None, None]
    leaving = 0.85 * np.eye(6, k=1) + 0.15 * np.eye(6, k=2)
    leaving[4, 5] = 1
    transitions = np.eye(6) + rates * (leaving - np.diag(leaving.sum(axis=1)))
    means = np.outer(np.arange(5), [1.0, -0.6, 0.3])
    return bi.simulate_fleet(
        units, bi.Parameters.from_matrices(transitions, means, 0.5 * np.eye(3)), seed=seed
    ).fleet


def six_stages(units: int, seed: int) -> bi.Fleet:
    """Six stages that read far apart, under two loads, with lives of some 60 rows."""
    leaving = np.eye(7, k=1) - np.diag(np.arange(7) < 6)
    transitions = np.eye(7) + np.array([0.07, 0.13])[:, None, None] * leaving
    means = np.outer(np.arange(6), [1.0, -0.6, 0.3])
    truth = bi.Parameters.from_matrices(transitions, means, 0.1 * np.eye(3))
    return bi.simulate_fleet(units, truth, seed=seed).fleet


def long_lives(units: int, seed: int) -> bi.Fleet:
    """Gamma wear under changing loads for some 1,000 quarter-hour rows, with drifting noise and spikes."""
    rng, lives = np.random.default_rng(seed), []
    for _ in range(units):
        load = np.repeat(rng.integers(3, size=100), 60)
        rate = np.exp(0.25 * rng.normal()) * np.array([0.5, 1.0, 1.8])[load] / 1100
        wear = np.cumsum(rng.gamma(rate * 80, 1 / 80))
        wear, load = wear[wear < 1], load[wear < 1]
        noise = lfilter([0.44], [1, -0.9], rng.normal(size=(len(wear), 4)), axis=0)
        noise += 20 * rng.normal(size=noise.shape) * (rng.random(noise.shape) < 0.003)
        readings = (
            np.outer(wear**2, [5, -3, 2, 0]) + np.outer(load, [2, 1, -3, 1]) + noise + rng.normal(size=4)
        )
        lives.append(pd.DataFrame(readings).assign(action=load))
    return _fleet(lives, step=0.25)


def two_faults(units: int, seed: int) -> bi.Fleet:
    """Exponential wear that shows in one of two patterns, which move some sensors in opposite ways."""
    rng, lives = np.random.default_rng(seed), []
    patterns = np.array([[4, 4, -3, 3, 0, 0, 2, 0], [-4, 1, 4, 0, 5, -3, 2, 0]])
    for _ in range(units):
        fault = rng.integers(2)
        length = int(rng.lognormal(np.log([190, 280][fault]), 0.22))
        wear = np.expm1(4 * np.arange(1, length + 1) / length) / np.expm1(4) * rng.normal(1, 0.05)
        lives.append(
            pd.DataFrame(np.outer(wear, patterns[fault]) + rng.normal(size=(length, 8)) + rng.normal(size=8))
        )
    return _fleet(lives)


def late_onset(units: int, seed: int) -> bi.Fleet:
    """Nothing shows for a random time; then amplitudes grow tenfold at the unit's own rate."""
    rng, lives = np.random.default_rng(seed), []
    for _ in range(units):
        quiet, growth = int(20 + 250 * rng.weibull(1.5)), int(rng.lognormal(np.log(60), 0.4)) + 2
        level = np.append(np.zeros(quiet), np.linspace(0, 2.3, growth))
        noise = 0.12 * rng.normal(size=(len(level), 3)) + 0.2 * rng.normal(size=3)
        lives.append(pd.DataFrame(np.exp(np.outer(level, [1, 0.8, 0.3]) + noise)))
    return _fleet(lives)


def _fleet(lives: list[pd.DataFrame], step: float = 1.0) -> bi.Fleet:
    table = pd.concat(life.assign(unit=unit, time=step * (life.index + 1)) for unit, life in enumerate(lives))
    return bi.read_fleet(
        table.rename(columns=lambda c: f"s{c}" if isinstance(c, int) else c), all_failed=True
    )


FLEETS: dict[str, Callable[[int, int], bi.Fleet]] = {
    make.__name__: make for make in (pumps, five_stages, six_stages, long_lives, two_faults, late_onset)
}
