"""The random numbers that COCO makes its instances from. Each function takes many seeds, and gives a row for each."""

from typing import Any

import numpy as np

# Park and Miller's generator.
_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
# Bays and Durham's shuffle has a table of this many numbers,
_TABLE = 32
# filled after this many have been dropped.
_DROPPED = 8


def uniform(seeds: Any, count: int) -> Any:
    """The first ``count`` numbers of each seed's stream, along a new last axis."""
    state = np.array(seeds, np.int64).reshape(-1)
    table, numbers = np.empty((_TABLE, len(state)), np.int64), np.empty((count, len(state)))
    for row in reversed(range(_TABLE + _DROPPED)):
        state = state * _MULTIPLIER % _MODULUS
        table[min(row, _TABLE - 1)] = state
    last, streams = state, np.arange(len(state))
    for row in range(count):
        state = state * _MULTIPLIER % _MODULUS
        place = last // (2**31 // _TABLE + 1), streams
        last, table[place] = table[place], state
        numbers[row] = last
    return np.maximum(numbers.T / _MODULUS, 1e-99).reshape(*np.shape(seeds), count)


def normal(seeds: Any, count: int) -> Any:
    """Standard normal numbers, by Box and Muller."""
    radius, angle = np.split(uniform(seeds, 2 * count), 2, axis=-1)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def rotation(seeds: Any, dim: int) -> Any:
    """What Gram and Schmidt's process makes of normal columns."""
    q, r = np.linalg.qr(normal(seeds, dim * dim).reshape(-1, dim, dim).mT)
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]


def location(seeds: Any, dim: int) -> Any:
    """A point of a grid on [-4, 4], with no coordinate 0."""
    point = 8 * np.floor(1e4 * uniform(seeds, dim)) / 1e4 - 4
    return np.where(point == 0, -1e-5, point)


def level(seeds: Any) -> Any:
    """A Cauchy number of scale 100, rounded to two decimals and cut at 1,000."""
    hundredths = 100.0 * 100.0 * normal(seeds, 1)[:, 0] / normal(seeds + 1, 1)[:, 0]
    return np.clip(np.floor(hundredths + 0.5) / 100, -1000, 1000)
