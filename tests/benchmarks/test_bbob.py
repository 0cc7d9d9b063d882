"""COCO's functions against COCO's own code."""

import cocoex
import jax
import numpy as np
import pytest
from support import assert_same_runs, study, thorough

import infimum as im

FUNCTIONS = range(1, 25)


def points_for(problem, rng):
    """In the box, outside it, and ever nearer to the minimiser."""
    best, dim = problem.minimizers[0], problem.domain.dim
    near = best + rng.normal(size=(9, dim)) * 10.0 ** -np.arange(9)[:, None]
    return np.concatenate([rng.uniform(-5, 5, (8, dim)), rng.uniform(-7, 7, (3, dim)), near, [best]])


@pytest.mark.parametrize("dim", [2, thorough(3), thorough(10), thorough(40)])
def test_all_functions_agree_with_cocoex(dim, x64):
    rng = np.random.default_rng(dim)
    for function in FUNCTIONS:
        for instance in (1, 15, 1000):
            ours, theirs = (
                im.problems.bbob(function, dim, instance),
                cocoex.BareProblem("bbob", function, dim, instance),
            )
            points = points_for(ours, rng)
            values = [ours.fun(x, *ours.args) for x in points]
            np.testing.assert_allclose(values, list(map(theirs, points)), rtol=1e-8, err_msg=str(theirs))
            np.testing.assert_allclose([ours.minimum, values[-1]], theirs.best_value(), rtol=0, atol=1e-10)


def test_float32_is_as_near_as_its_rounding_of_the_minimum():
    """Near the minimiser no cancellation may bring a target nearer than it is."""
    rng = np.random.default_rng(0)
    for function in FUNCTIONS:
        ours, theirs = im.problems.bbob(function, 5, 2), cocoex.BareProblem("bbob", function, 5, 2)
        for x in points_for(ours, rng)[-7:].astype(np.float32):
            true, found = theirs(x.astype(float)), float(ours.fun(x, *ours.args))
            assert abs(found - true) < 1e-3 * abs(true - ours.minimum) + 2.4e-7 * abs(ours.minimum), function


@pytest.mark.thorough
def test_gradients_are_those_of_cocoex(x64):
    x, steps = np.array([0.31, -1.27, 2.03]), 1e-7 * np.eye(3)
    slope = jax.jit(jax.grad(im.problems.bbob(1, 3).fun))
    for function in set(FUNCTIONS) - {16, 23}:  # These two are rough at every scale.
        theirs = cocoex.BareProblem("bbob", function, 3, 1)
        expected = np.array([theirs(x + step) - theirs(x - step) for step in steps]) / 2e-7
        found = slope(x, *im.problems.bbob(function, 3).args)
        np.testing.assert_allclose(found, expected, atol=1e-5 * (1 + np.abs(expected).max()), err_msg=str(function))


@pytest.mark.thorough
def test_each_run_has_its_instance_and_the_suite_compiles_once(x64, compilations):
    numbers = np.arange(3, 73)
    for function in FUNCTIONS:
        problem = im.problems.bbob(function, 3, im.PerRun(numbers))
        done = study(problem, im.SolisWets(), max_evals=30)
        theirs = [cocoex.BareProblem("bbob", function, 3, number) for number in numbers]
        np.testing.assert_allclose(done.fun, [f(x) for f, x in zip(theirs, done.x, strict=True)], rtol=1e-8)
        np.testing.assert_allclose(problem.minimum, [f.best_value() for f in theirs], rtol=0, atol=1e-10)
        assert function == 1 or not compilations
        compilations.clear()
    assert problem.minimizers.shape == (70, 1, 3) and problem.domain.dim == 3
    assert_same_runs(done, study(problem, im.SolisWets(), max_evals=30, threads=5))


@pytest.mark.parametrize(
    "arguments, words",
    [
        ((25, 2), "1 to 24"),
        ((1, 1), "dim"),
        ((1, 2, 0), "instance"),
        ((1, 2, [1, 2]), "PerRun"),
        ((1, 2, im.PerRun([1.5, 2])), "whole"),
        ((1, 2, im.PerRun([[1], [2]])), "one number for each run"),
        ((im.PerRun([1, 2]), 2), "suite"),
        ((1, 10**6), "memory"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        im.problems.bbob(*arguments)
