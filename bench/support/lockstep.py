"""The default on many outside objectives at once: one ``vmap`` of ask and tell, with the values from Python."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from infimum.base.draws import Draws, as_key_pair
from infimum.search.protocol import initial_point
from infimum.search.run import Trial


class Case(NamedTuple):
    """``rows`` takes points along a first axis."""

    name: str
    rows: Callable[[Any], Any]
    lower: Any
    upper: Any


def trajectory(name):
    from fcmaes import astro

    problem = getattr(astro, name)()
    lower, upper = np.array([problem.bounds.lb, problem.bounds.ub], float)
    return Case(name, lambda points: np.array([problem.fun(x) for x in points]), lower, upper)


def cec(year, number):
    import minionpy

    function, side = getattr(minionpy, f"CEC{year}Functions")(number, 10), np.full(10, 100.0)
    return Case(f"CEC {year}, {number}", lambda points: np.array(function(points.tolist())), -side, side)


def _search(lower, upper):
    return im.DefaultSearch().bind(im.Problem(None, im.Box(lower, upper)), batch=len(lower) + 1)


@jax.jit
def _turn(constants, lower, upper, keys, runs, points, values):
    """Tell the values, if there are any, and ask. ``constants`` replace the library's, with no new compilation."""

    def one(lower, upper, key, run, points, values):
        search, key_pair = _search(lower, upper), as_key_pair(key)
        if run is None:
            run = search.first_run(key_pair, None)
            return run, initial_point(search.method, search.problem, run, Draws(key_pair, 0))
        return search.asked(search.told(run, Trial(points, values, counted=jnp.ones(len(values), bool))), key_pair)

    patches = [mock.patch(f"infimum.methods.{name}", value) for name, value in constants.items()]
    for patch in patches:
        patch.start()
    try:
        return jax.vmap(one)(lower, upper, keys, runs, points, values)
    finally:
        mock.patch.stopall()


def best_values(cases, seeds, evals, constants=None):
    """For each case, seed and count of evaluations, the least value so far. The cases have one dimension."""
    lower, upper = (jnp.array(np.repeat([case[side] for case in cases], len(seeds), 0)) for side in (2, 3))
    fixed, dim, found = jax.device_put((constants or {}, lower, upper, np.tile(seeds, len(cases)))), lower.shape[1], []
    runs, points = _turn(*fixed, None, None, None)
    while len(found) * (dim + 1) < evals:
        blocks = np.asarray(points).reshape(len(cases), -1, dim)
        with np.errstate(all="ignore"):
            values = np.concatenate([case.rows(block) for case, block in zip(cases, blocks, strict=True)])
        found.append(np.fmin(values, np.inf).reshape(-1, dim + 1))
        runs, points = _turn(*fixed, runs, points, found[-1])
    return np.minimum.accumulate(np.concatenate(found, 1), 1)[:, :evals].reshape(len(cases), len(seeds), evals)


def chance_below(ours, theirs):
    """That one of our runs ends below one of theirs. Values within 1e-8 tie, and count half."""
    is_tied = np.isclose(ours[:, None], theirs, rtol=0, atol=1e-8)
    return float(np.mean(np.where(is_tied, 0.5, ours[:, None] < theirs)))
