"""COCO's noiseless suite: the stages that each function uses, and the data of its instances."""

import math
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.per_run import PerRun
from infimum.problems import coco_draws as draws
from infimum.problems.classic import cube
from infimum.problems.coco_stages import FUNNEL, SCHWEFEL_PLACE, STAGES, Function, Instance, evaluate, ramp
from infimum.problems.known import KnownProblem

_USES = {
    1: "",
    2: "oscillated",
    3: "oscillated skewed ripples",
    4: "oscillated ripples",
    5: "slope",
    6: "warped",
    7: "rounded steps",
    8: "rosenbrock",
    9: "rosenbrock",
    10: "oscillated",
    11: "oscillated",
    12: "skewed",
    13: "ridge",
    14: "powers",
    15: "oscillated skewed ripples",
    16: "oscillated weierstrass",
    17: "skewed schaffer",
    18: "skewed schaffer",
    19: "griewank",
    20: "schwefel",
    21: "gallagher warped",
    22: "gallagher warped",
    23: "katsuura",
    24: "funnels ripples",
}
# Every function has room for the most peaks, so that all have the same shapes.
_MOST_PEAKS = 101
_PEAKS = {21: _MOST_PEAKS, 22: 21}
# These two take the instances of the function before them.
_SEEDED_AS = {4: 3, 18: 17}
# COCO's seeds are this far apart from one instance to the next,
_NEXT_INSTANCE = 10_000
# from an instance's first rotation to its second,
_NEXT_ROTATION = 1_000_000
# and from one peak to the next.
_NEXT_PEAK = 1000


def bbob(function: int, dim: int, instance: Any = 1) -> KnownProblem:
    """Function 1 to 24 of COCO's noiseless suite on [-5, 5]^dim, with COCO's own instance.

    With ``instance=PerRun(numbers)`` each run of a study has its own, and ``minimum`` and ``minimizers`` have the
    run as first axis. All 24 functions share one compilation. A minimum may be as large as 1,000, beside which
    float32 shows no gap below 1e-4: enable x64 for COCO's finer targets. ``tail_index`` is NaN.
    From Hansen, Finck, Ros and Auger (2009).

    >>> im.problems.bbob(1, 5).minimum
    79.48
    >>> im.problems.bbob(1, 5, im.PerRun([1, 2, 3])).minimum.tolist()
    [79.48, 394.48, -247.11]
    """
    if isinstance(function, PerRun):
        raise TypeError("function cannot be a PerRun, since runs that are batched share it. Give benchmark a suite.")
    if checks.size("function", function, 0) not in _USES:
        raise ValueError(f"function must be one of COCO's numbers from 1 to 24, not {function}.")
    function, dim, numbers = int(function), checks.size("dim", dim, 2), _numbers(instance)
    checks.fits_memory("These instances", 4 * len(numbers) * dim * (dim + _MOST_PEAKS), "Ask for fewer, or lower dim.")
    rows = _instances(function, dim, numbers)

    def taken(column: Any) -> Any:
        return PerRun(column) if isinstance(instance, PerRun) else column[0]

    return KnownProblem(
        evaluate,
        cube(dim, -5, 5),
        (_function(function, dim), Instance(*map(taken, rows))),
        minimum=taken(rows.minimum) if isinstance(instance, PerRun) else float(rows.minimum[0]),
        minimizers=taken((rows.centre + rows.remainder)[:, None]),
        tail_index=math.nan,
    )


def _numbers(instance: Any) -> Any:
    if not isinstance(instance, PerRun):
        if checks.is_traced(instance) or np.ndim(instance):
            raise TypeError("instance must be one plain number. To give each run its own, pass a PerRun.")
        return np.array([checks.count("instance", instance)])
    if np.ndim(instance.values) != 1:
        raise ValueError("instance must have one number for each run, as in im.PerRun(np.arange(1, 16)).")
    checks.require("instance", instance.values, lambda v: (v >= 1) & (v < 2**31) & (v % 1 == 0), "whole, from 1 up")
    return np.asarray(instance.values, np.int64)


def _function(number: int, dim: int) -> Function:
    heights = np.append(10, np.linspace(1.1, 9.1, _PEAKS.get(number, _MOST_PEAKS) - 1))
    return Function(
        number=np.int32(number),
        uses={name: np.bool_(name in _USES[number].split()) for name in STAGES},
        asymmetry=0.2 if number in (3, 15) else 0.5,
        steeper={4: 10.0, 6: 100.0}.get(number, 1.0),
        power=0.9 if number == 6 else 2.0,
        penalty=float({4: 100, 7: 1, 16: 10 / dim, 17: 10, 18: 10, 21: 1, 22: 1, 23: 1, 24: 1e4}.get(number, 0)),
        log_heights=_padded(np.log(heights / 10)),
    )


def _padded(peaks: Any) -> Any:
    """With the last peak repeated, which changes no maximum."""
    return peaks[..., np.minimum(np.arange(_MOST_PEAKS), peaks.shape[-1] - 1)]


def _instances(function: int, dim: int, numbers: Any) -> Instance:
    """Each field with a row for each instance. Rows that are all alike take the memory of one."""
    seeds = _SEEDED_AS.get(function, function) + _NEXT_INSTANCE * numbers
    best = _minimizer(function, dim, seeds)
    centre = best.astype(np.float32).astype(np.float64)
    inner, outer = _matrices(function, dim, seeds, np.sign(best))
    peaks, sharpness = _peaks(function, dim, seeds, inner) if function in _PEAKS else (0.0, 0.0)

    def rows(values: Any, *shape: int) -> Any:
        return np.broadcast_to(values, (len(seeds), *shape))

    return Instance(
        number=numbers.astype(np.int32),
        minimum=draws.level(seeds),
        centre=centre,
        remainder=best - centre,
        inner=rows(inner.reshape(-1, dim**2), dim**2),
        outer=rows(outer.reshape(-1, dim**2), dim**2),
        side=rows(1.0 - np.arange(dim) % 2 if function == 4 else np.sign(best), dim),
        peaks=rows(peaks, dim, _MOST_PEAKS),
        sharpness=rows(sharpness, dim, _MOST_PEAKS),
    )


def _valley_scale(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _peak_places(function: int, dim: int, seeds: Any, count: int) -> Any:
    """The first is the highest, and is drawn nearer to the middle."""
    reach = 5 if function == 21 else 4.9
    places = 2 * reach * draws.uniform(seeds, count * dim).reshape(-1, count, dim) - reach
    places[:, 0] *= 0.8
    return places


def _minimizer(function: int, dim: int, seeds: Any) -> Any:
    match function:
        case 4:
            point = draws.location(seeds, dim)
            return np.where(np.arange(dim) % 2, point, np.abs(point))
        case 5:
            return 5 * np.sign(draws.location(seeds, dim))
        case 8:
            return 0.75 * draws.location(seeds, dim)
        case 9 | 19:
            return draws.rotation(seeds, dim).sum(axis=1) / (2 * _valley_scale(dim))
        case 12:
            return draws.location(seeds + _NEXT_ROTATION, dim)
        case 20:
            return np.where(draws.uniform(seeds, dim) < 0.5, -1, 1) * SCHWEFEL_PLACE / 200
        case 21 | 22:
            return _peak_places(function, dim, seeds, 1)[:, 0]
        case 24:
            return np.where(draws.normal(seeds, dim) < 0, -1, 1) * FUNNEL / 2
    return draws.location(seeds, dim)


def _matrices(function: int, dim: int, seeds: Any, signs: Any) -> tuple[Any, Any]:
    """The matrices before and after the bends."""
    one, is_first = np.eye(dim), np.arange(dim) == 0

    def stretch(condition: float) -> Any:
        return np.diag(math.sqrt(condition) ** ramp(dim))

    match function:
        case 1 | 2 | 3 | 4:
            return one, stretch({1: 1, 2: 1e6}.get(function, 10))
        case 5:
            return -signs[:, None] * stretch(100), one
        case 8:
            return _valley_scale(dim) * one, one
        case 20:
            return 200 * signs[:, None] * (stretch(10) @ (one + np.eye(dim, k=-1) / 4)), one
    q, r = draws.rotation(seeds, dim), draws.rotation(seeds + _NEXT_ROTATION, dim)
    match function:
        case 6 | 13:
            return r @ stretch(10) @ q, one
        case 7:
            return stretch(10) @ q, stretch(100) @ r
        case 9 | 19:
            return _valley_scale(dim) * q, one
        case 10 | 14:
            return r, stretch(1e6 if function == 10 else 1)
        case 11:
            return r, np.diag(np.where(is_first, 1e3, 1))
        case 12:
            return r, np.diag(np.where(is_first, 1, 1e3)) @ r
        case 15 | 16:
            return r, r @ stretch(10 if function == 15 else 0.01) @ q
        case 17 | 18:
            return r, stretch(10 if function == 17 else 1000) @ q
        case 23 | 24:
            return r @ stretch(100) @ q * (1 if function == 23 else 2 * signs[:, None]), one
    return q, one


def _peaks(function: int, dim: int, seeds: Any, rotation: Any) -> tuple[Any, Any]:
    """Gallagher's peaks as seen from the highest, and how fast each falls along each axis."""
    count = _PEAKS[function]
    places = _peak_places(function, dim, seeds, count)
    exponents = np.argsort(draws.uniform(seeds, count - 1)) / (count - 2)
    conditions = 1000.0 ** np.insert(exponents, 0, 0.5 if function == 21 else 1, axis=1)
    axes = np.argsort(draws.uniform(seeds[:, None] + _NEXT_PEAK * np.arange(count), dim))
    sharpness = conditions[..., None] ** (ramp(dim)[axes] - 0.5) / (2 * dim)
    return _padded(rotation @ (places - places[:, :1]).mT), _padded(sharpness.mT)
