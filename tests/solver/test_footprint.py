"""A search that cannot fit in memory is refused before any is taken."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import study, thorough

import infimum as im
from infimum.base import checks


def cube(dim):
    return im.Problem(jnp.sum, im.Box(np.zeros(dim), 1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: im.minimize(cube(2), key=0, max_evals=10, batch=10**9),
        lambda: study(cube(2), im.SolisWets(), runs=2, max_evals=10, batch=10**9),
        lambda: im.minimize(cube(2), im.DifferentialEvolution(10**9), key=0, max_evals=10),
        lambda: im.minimum_interval(cube(2), key=0, tol=0.1, order=10**9),
        lambda: im.minimize(cube(10**5), im.QuasiNewton(), key=0, max_evals=10),
    ],
)
def test_a_search_beyond_memory_is_refused(call, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 2**34)
    with pytest.raises(ValueError, match="limit of memory is 16"):
        call()


@pytest.mark.parametrize("method", [im.SolisWets(), thorough(None)])
def test_a_method_with_no_matrix_serves_many_dimensions(method):
    found = im.minimize(cube(10**5), method, key=0, max_evals=200)
    assert found.nfev == 200 and found.fun == pytest.approx(np.sum(np.asarray(found.x, float)), rel=1e-4)
