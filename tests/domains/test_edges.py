"""Starts on a boundary, constraints at the bounds, and sizes beyond memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import thorough

import infimum as im
from infimum.domains.constraints import Constraints

SQUARE = im.Box([0, 0], [1, 1])
EDGES = {
    "box": lambda: (SQUARE, [0.5, 1.000001], [0.5, 1.001]),
    "zero": lambda: (SQUARE, [-1e-7, 0.5], [-1e-3, 0.5]),
    "ball": lambda: (im.Ball([0, 0], 1), [0, 1.000001], [0, 1.001]),
    "ellipsoid": lambda: (im.Ellipsoid([0, 0], np.eye(2)), [0, 1.000001], [0, 1.001]),
    "region": lambda: (im.Region(SQUARE, lambda x: x @ x - 1), [0.6, 0.800001], [0.6, 0.801]),
}


@pytest.mark.parametrize("name", ["box", "zero", *map(thorough, list(EDGES)[2:])])
def test_a_start_that_is_outside_by_rounding_is_pulled_in(name):
    domain, near, far = EDGES[name]()
    problem = im.Problem(jnp.sum, domain)
    solve = jax.jit(lambda x0: im.minimize(problem, im.SolisWets(), key=0, max_evals=1, x0=x0))
    found = solve(jnp.array(near))
    assert found.nfev == 1 and domain.contains(domain.encode(found.x))
    np.testing.assert_allclose(found.x, near, atol=1e-5)
    assert solve(jnp.array(far)).status == im.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="outside"):
        domain.checked(far)


@pytest.mark.thorough
def test_a_constraint_is_called_within_the_bounds_alone():
    seen = []

    def constraint(x):
        seen.append(x)
        return 2 - 10 / (float(x[0]) * float(x[1]))

    options = {"bounds": [(1, 5)] * 2, "constraints": {"type": "ineq", "fun": constraint}}
    found = optimize.minimize(
        lambda x: x[0] + 9 * x[1], [3, 3], method=im.scipy_method(im.QuasiNewton(), max_evals=300), **options
    )
    assert found.fun == pytest.approx(14, abs=1e-4) and np.min(seen) >= 1 and np.max(seen) <= 5


@pytest.mark.thorough
def test_a_constraint_over_a_polytope_has_true_slopes_at_a_vertex_with_no_call_outside():
    seen = []

    def constraint(x):
        jax.debug.callback(seen.append, x)
        return x @ jnp.array([1.0, 2.0, 4.0]) - 3

    simplex = im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=0)
    linearised = jax.jit(Constraints(simplex, constraint, None, (), None).linearised)
    for vertex in np.eye(3):
        point = simplex.encode(vertex)
        normal = linearised(point).normals[0]
        np.testing.assert_allclose(normal, np.array([1, 2, 4]) @ simplex.jacobian(point), atol=0.01)
    jax.effects_barrier()
    assert np.min(seen) >= 0


@pytest.mark.parametrize(
    "call",
    [
        lambda box: im.sample(box, 0, 10**9),
        lambda box: im.HitAndRun(box).chains(0, 10**5, 10**5),
    ],
)
def test_points_beyond_memory_are_refused(call):
    with pytest.raises(ValueError, match="limit of memory"):
        call(im.Box(np.zeros(1000), 1))
