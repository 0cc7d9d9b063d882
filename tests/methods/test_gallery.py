"""A method written from the manual has the law of the same lines in NumPy."""

import functools

import jax
import numpy as np
import pytest
from gallery import GALLERY, bowl, in_numpy
from support import assert_mean, study

import infimum as im

pytestmark = pytest.mark.thorough
RUNS, BUDGET = 400, 70
# The bounds, whether the variables are whole, and the middle of the starts. The first box cuts off the minimum.
PLACES = {
    "near": (np.array([1.0, -9, -9, -9]), np.full(4, 9.0), False, 3),
    "far in a box": (np.full(4, -5.0), np.full(4, 105.0), False, 100),
    "near, unbounded": (np.full(4, -np.inf), np.full(4, np.inf), False, 3),
    "far, unbounded": (np.full(4, -np.inf), np.full(4, np.inf), False, 1000),
    "whole": (np.full(4, -9.0), np.full(4, 9.0), True, 5),
    "whole and far": (np.full(4, -np.inf), np.full(4, np.inf), True, 100),
}
# Each changes nothing within the budget, but for the evaluations that it adds.
WRAPPERS = [
    (lambda method: im.Multistart(method, patience=999), 0),
    (lambda method: im.Averaged(method, 1), 1),
    (lambda method: im.Alternating(method, im.SolisWets(), 999, 1), 0),
    (lambda method: im.MixedWithUniform(method, 0.0), 0),
]


def starts(place):
    offsets = np.random.default_rng(1).uniform(-2, 2, (RUNS, 4))
    return PLACES[place][3] + (offsets.round() if PLACES[place][2] else offsets)


def problem(place, fun=bowl):
    lower, upper, is_integer, _ = PLACES[place]
    return im.Problem(fun, im.Box(lower, upper, integer=is_integer))


@functools.cache
def expected(name, place):
    standing, least = in_numpy(GALLERY[name][1], starts(place), *PLACES[place][:3], BUDGET)
    return least if name == "swarm" else standing, least  # It stands at its best point, which a part block moves too.


def assert_same_law(found, wanted):
    """Run by run, since they share their starts. The 1e-3 is for a method that draws nothing, and only rounds."""
    assert_mean(np.log(found / wanted[: len(found)]), 0, 1e-3)
    assert_mean(1.0 * (found < np.median(wanted) * 0.99) - (wanted[: len(found)] < np.median(wanted) * 0.99), 0, 1e-3)


def places(name):
    return [place for place in PLACES if not (name == "Langevin" and PLACES[place][2])]


@pytest.mark.parametrize("name", GALLERY)
def test_where_it_stands_in_a_study(name):
    for place in places(name):
        done = study(problem(place), GALLERY[name][0], x0=im.PerRun(starts(place)), max_evals=BUDGET, judge=bowl)
        assert np.all(done.nfev == BUDGET)
        assert_same_law(done.fun, expected(name, place)[0])


@pytest.mark.parametrize("name", GALLERY)
def test_the_least_value_in_minimize(name):
    @jax.jit
    def least(problem, starts):
        def one(key, x0):
            return im.minimize(problem, GALLERY[name][0], key=key, x0=x0, max_evals=BUDGET).fun

        return jax.vmap(one)(np.arange(RUNS), starts)

    for place in places(name)[:4]:
        assert_same_law(np.asarray(least(problem(place), starts(place))), expected(name, place)[1])


@pytest.mark.parametrize("name", [name for name in GALLERY if name != "Langevin"])
def test_the_least_value_on_the_host(name):
    place, calls = ["far, unbounded", "whole"][len(name) % 2], []
    counted = problem(place, im.on_host(lambda x: calls.append(1) or bowl(x)))
    runs = enumerate(starts(place)[:100])
    found = [im.minimize(counted, GALLERY[name][0], key=key, x0=x0, max_evals=BUDGET).fun for key, x0 in runs]
    assert len(calls) == 100 * BUDGET
    assert_same_law(np.array(found), expected(name, place)[1])


@pytest.mark.parametrize(("number", "name"), list(enumerate(GALLERY)))
def test_where_it_stands_in_a_wrapper(number, name):
    wrap, more = WRAPPERS[number % len(WRAPPERS)]
    place = "whole" if number % 3 == 0 else "far in a box"
    method, x0 = wrap(GALLERY[name][0]), im.PerRun(starts(place))
    done = study(problem(place), method, x0=x0, max_evals=BUDGET + more, judge=bowl)
    assert_same_law(done.fun, expected(name, place)[0])
